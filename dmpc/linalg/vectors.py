"""Operations on long vectors and sparse matrices, with little overhead a call."""

import numpy as np
from scipy import sparse

from dmpc._jit.kernel import Unsigned, kernel
from dmpc._jit.simd import WIDTH, fill, largest, load, magnitude, maximum, total
from dmpc._types import Array, Index, Mask


def padded(size: int) -> int:
    """The next whole number of packs."""
    return -(-size // WIDTH) * WIDTH


def entry_rows(matrix: sparse.csr_array) -> Index:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def add_up(index: Index, values: Array | Mask, size: int) -> Array:
    """The sum of the values at each index."""
    return np.bincount(index, values, size).astype(float, copy=False)


class Product:
    """Multiplication by a sparse matrix."""

    def __init__(self, matrix: sparse.sparray) -> None:
        rows = sparse.csr_array(matrix)
        self._starts, self._columns = rows.indptr.astype(np.uint32), rows.indices.astype(np.uint32)
        self.entries: Array = rows.data

    def __call__(self, x: Array, out: Array | None = None) -> Array:
        out = np.empty(len(self._starts) - 1) if out is None else out
        _multiply(self._starts, self._columns, self.entries, x, out)
        return out


@kernel
def _multiply(starts: Unsigned, columns: Unsigned, entries: Array, x: Array, out: Array) -> None:
    """out = A x, for A in compressed rows."""
    k, one = np.uint64(0), np.uint64(1)
    for row in range(len(out)):
        even, odd, stop = 0.0, 0.0, np.uint64(starts[row + 1])
        while k + one < stop:
            even += entries[k] * x[columns[k]]
            odd += entries[k + one] * x[columns[k + one]]
            k += one + one
        if k < stop:
            even += entries[k] * x[columns[k]]
            k += one
        out[row] = even + odd


@kernel
def dot(a: Array, b: Array) -> float:
    """aᵀb. BLAS would wake its threads for this, which then spin and slow the solve down."""
    sums, whole = fill(0.0), len(a) // WIDTH * WIDTH
    for at in range(0, whole, WIDTH):
        sums += load(a, at) * load(b, at)
    result = total(sums)
    for at in range(whole, len(a)):
        result += a[at] * b[at]
    return result


@kernel
def peak(values: Array) -> float:
    """The largest magnitude: 0 if there is none, and NaN if any is NaN."""
    peaks, sums, whole = fill(0.0), fill(0.0), len(values) // WIDTH * WIDTH
    for at in range(0, whole, WIDTH):
        size = magnitude(load(values, at))
        peaks, sums = maximum(peaks, size), sums + size
    result, check = largest(peaks), total(sums)
    for at in range(whole, len(values)):
        result, check = max(result, abs(values[at])), check + abs(values[at])
    return result if check == check else check
