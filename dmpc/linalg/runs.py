"""Products with a sparse matrix of dense blocks, whose rows are long runs of adjacent entries."""

from typing import Any

import numpy as np
from numba import njit
from scipy import sparse

from dmpc._jit.cache import cached
from dmpc._types import Array, Index

# Sums may be reordered, so that they vectorise; NaN still spreads.
_kernel: Any = cached(njit, nogil=True, fastmath={"reassoc", "contract"})


class Runs:
    """Run k of the matrix has the entries `starts[k]` up to `starts[k + 1]`."""

    def __init__(self, matrix: sparse.csr_array, starts: Index) -> None:
        self._shape = matrix.shape
        rows = np.searchsorted(matrix.indptr, starts, side="right") - 1
        table = np.append(starts, matrix.nnz), rows, matrix.indices[starts]
        # Unsigned indices spare the kernels a test for negative ones, which prevents vectorising.
        self._parts: list[Any] = [matrix.data, *(part.astype(np.uint64) for part in table)]

    def dot(self, x: Array) -> Array:
        """G x."""
        return _dot(*self._parts, x, np.zeros(self._shape[0]))

    def transposed_dot(self, x: Array) -> Array:
        """Gᵀx."""
        return _transposed_dot(*self._parts, x, np.zeros(self._shape[1]))


@_kernel
def _dot(data: Array, starts: Index, rows: Index, columns: Index, x: Array, out: Array) -> Array:
    for k in range(len(rows)):
        start, column, total = starts[k], columns[k], 0.0
        for i in range(starts[k + 1] - start):
            total += data[start + i] * x[column + i]
        out[rows[k]] += total
    return out


@_kernel
def _transposed_dot(
    data: Array, starts: Index, rows: Index, columns: Index, x: Array, out: Array
) -> Array:
    for k in range(len(rows)):
        start, column, weight = starts[k], columns[k], x[rows[k]]
        if weight != 0:  # most inequalities are inactive
            for i in range(starts[k + 1] - start):
                out[column + i] += weight * data[start + i]
    return out
