"""Exact factorisations of the quasi-definite matrix [H Gᵀ; G −E], with a diagonal E."""

import numpy as np
import qdldl
from scipy import sparse

from dmpc._types import Array, Index
from dmpc.comm.partition import partition
from dmpc.linalg.envelope import Envelope
from dmpc.linalg.vectors import Product, entry_rows
from dmpc.solvers.interior_point.kkt import Effort
from dmpc.solvers.interior_point.matrices import Matrices

_LARGEST_ENVELOPE = 120_000_000  # numbers
_SMALL, _TREE_LIKE = 100, 4  # rows, and entries a row, below which tiles are mostly empty
# An envelope wins without a trial if it has at most so many numbers for each entry, or rows at most
# so many times as long as any factor's. It never takes more than the last multiple of the memory.
_LITTLE_FILL, _NEAR_SEPARATOR, _MOST_MEMORY = 16, 3, 6
_DENSE_COLUMNS = 25  # entries in a typical column of G, from which G H⁻¹ Gᵀ fills in too much
_VECTOR_GAIN = 20  # multiplications in tiles that take as long as one in a general sparse factor


def factorise(
    off_diagonal: sparse.csr_array, G: sparse.csr_array, matrices: Matrices | None = None
) -> "Augmented | Normal":
    """The cheaper exact factorisation for this pattern. `matrices` may multiply by G faster."""
    products = np.square(np.bincount(G.indices).astype(float)).sum()
    if off_diagonal.nnz or products > _DENSE_COLUMNS * G.nnz:
        return Augmented(off_diagonal, G)
    return Normal(G, matrices)


class SparseLDL:
    """LDLᵀ of a matrix whose upper triangle has entries at the given distinct places.

    The places include the whole diagonal. `factor` takes entry `sequence[k]` in position k.
    """

    def __init__(self, rows: Index, columns: Index, size: int) -> None:
        self.sequence = np.lexsort((rows, columns))
        rows, columns = rows[self.sequence], columns[self.sequence]
        starts = np.searchsorted(columns, np.arange(size + 1))
        self._upper = sparse.csc_matrix(((rows == columns) * 1.0, rows, starts), (size, size))
        self._solver = qdldl.Solver(self._upper, upper=True) if size else None

    def column_heights(self) -> Array:
        """The number of entries in each column of L."""
        assert self._solver
        return np.diff(self._solver.factors()[0].indptr).astype(float)

    def factor(self, entries: Array) -> None:
        if self._solver:
            self._upper.data = entries
            self._solver.update(self._upper, upper=True)

    def solve(self, right: Array, out: Array) -> None:
        out[:] = self._solver.solve(right) if self._solver else right


class Augmented:
    """The whole matrix, in the order that keeps its factor sparse."""

    regularised = exact = True

    def __init__(self, off_diagonal: sparse.csr_array, G: sparse.csr_array) -> None:
        m, n = G.shape
        P = sparse.triu(off_diagonal, format="coo")
        rows = np.concatenate([np.arange(n + m), P.row, G.indices])
        columns = np.concatenate([np.arange(n + m), P.col, n + entry_rows(G)])
        self._n, self._P, self._G = n, P.data, G.data
        self._ldl = SparseLDL(rows, columns, n + m)

    def set_entries(self, entries: Array) -> None:
        """Take new values for the stored entries of G."""
        self._G = entries

    def factor(self, diagonal: Array, with_cost: bool, balance: float = 1.0) -> None:
        entries = diagonal[: self._n], -diagonal[self._n :], self._P * with_cost, self._G
        self._ldl.factor(np.concatenate(entries)[self._ldl.sequence])

    def solve(self, right: Array, out: Array, effort: Effort) -> None:
        self._ldl.solve(right, out)


class Normal:
    """For a diagonal H: the smaller, positive definite matrix G H⁻¹ Gᵀ + E."""

    regularised = exact = True

    def __init__(self, G: sparse.csr_array, matrices: Matrices | None) -> None:
        m, n = G.shape
        self._times = matrices.rows if matrices else Product(G)
        self._transposed = matrices.columns if matrices else Product(G.T)
        left, right = _pairs(G)
        row = entry_rows(G)
        keys = np.concatenate([row[right] * m + row[left], np.arange(m) * (m + 1)])
        places, entry = np.unique(keys, return_inverse=True)
        self._ldl = _cholesky(places % max(m, 1), places // max(m, 1), m)
        # One sparse product assembles the matrix from [1/h; e], in the order of the factorisation.
        entry = np.argsort(self._ldl.sequence)[entry]
        order = np.argsort(entry, kind="stable")
        self._left, self._right = (np.append(k, np.full(m, G.nnz))[order] for k in (left, right))
        sources = np.append(G.indices[left], n + np.arange(m))[order]
        starts = np.searchsorted(entry[order], np.arange(len(places) + 1))
        assembly = sparse.csr_array((np.zeros(len(order)), sources, starts), (len(places), n + m))
        self._assemble, self._diagonal = Product(assembly), np.zeros(n + m)
        self._inverse = self._diagonal[:n]
        self.set_entries(G.data)

    def set_entries(self, entries: Array) -> None:
        """Take new values for the stored entries of G, which `matrices` must have too."""
        entries = np.append(entries, 1.0)
        self._assemble.entries = entries[self._left] * entries[self._right]

    def factor(self, diagonal: Array, with_cost: bool, balance: float = 1.0) -> None:
        n = len(self._inverse)
        np.reciprocal(diagonal[:n], out=self._inverse)
        self._diagonal[n:] = diagonal[n:]
        self._ldl.factor(self._assemble(self._diagonal))

    def solve(self, right: Array, out: Array, effort: Effort) -> None:
        n = len(self._inverse)
        f, a, b = right[:n], out[:n], out[n:]
        self._times(np.multiply(self._inverse, f, out=a), b)
        b -= right[n:]
        self._ldl.solve(b, b)
        np.subtract(f, self._transposed(b, a), out=a)
        a *= self._inverse


def _cholesky(rows: Index, columns: Index, size: int) -> SparseLDL | Envelope:
    """The quicker factorisation of a positive definite matrix with this upper triangle."""
    if size < _SMALL or len(rows) < _TREE_LIKE * size:
        return SparseLDL(rows, columns, size)
    envelope = Envelope(rows, columns, size)
    if envelope.numbers > _LARGEST_ENVELOPE:
        return SparseLDL(rows, columns, size)
    if (
        envelope.numbers < _LITTLE_FILL * len(rows)
        or _NEAR_SEPARATOR * _separator(rows, columns, size) > envelope.numbers / size
    ):
        return envelope
    general = SparseLDL(rows, columns, size)
    heights = general.column_heights()
    fewer = envelope.multiplications < _VECTOR_GAIN * (heights @ heights) / 2
    return envelope if fewer and envelope.numbers < _MOST_MEMORY * heights.sum() else general


def _separator(rows: Index, columns: Index, size: int) -> int:
    """How many rows cut the largest connected part in two. Any factor is dense in as many."""
    from scipy.sparse.csgraph import connected_components

    graph = sparse.coo_array((np.ones(len(rows)), (rows, columns)), (size, size))
    labels = connected_components(graph, directed=False)[1]
    inside = labels == np.bincount(labels).argmax()
    number = np.cumsum(inside) - 1
    rows, columns = number[rows[inside[rows]]], number[columns[inside[rows]]]
    half = partition(rows, columns, np.ones(inside.sum(), np.int64), 2)
    cut = half[rows] != half[columns]
    border = np.union1d(rows[cut], columns[cut])
    return int(np.bincount(half[border], minlength=2).min())


def _pairs(G: sparse.csr_array) -> tuple[Index, Index]:
    """Every pair of stored entries in one column, the first in a row no later than the second's."""
    order = np.argsort(G.indices, kind="stable")
    column = G.indices[order]
    partners = np.searchsorted(column, column, side="right") - np.arange(G.nnz)
    left = np.repeat(np.arange(G.nnz), partners)
    right = left + np.arange(len(left)) - np.repeat(np.cumsum(partners) - partners, partners)
    return order[left], order[right]
