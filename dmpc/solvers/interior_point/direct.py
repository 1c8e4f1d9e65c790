"""Exact factorisations of the quasi-definite matrix [H Gᵀ; G −E], with a diagonal E."""

from typing import NamedTuple, Protocol

import numpy as np
import qdldl
from scipy import sparse

from dmpc._types import Array, Index
from dmpc.comm.partition import partition
from dmpc.linalg.envelope import Envelope
from dmpc.solvers.interior_point.form import Product, entry_rows

_LARGEST_ENVELOPE = 120_000_000  # numbers
_VECTOR_GAIN = 20  # multiplications in tiles that take as long as one in a general sparse factor


class Effort(NamedTuple):
    """An iterative solve may end at the deadline, or once ‖weights · residual‖ ≤ tolerance."""

    deadline: float
    weights: Array | float = 1.0
    tolerance: float = 0.0


class Factorisation(Protocol):
    """A way to solve H a + Gᵀb = f, G a − E b = g."""

    def factor(self, h: Array, e: Array, curved: bool) -> None:
        """Take h and e as the diagonals of H and E. H has P's other entries if `curved`."""

    def solve(self, f: Array, g: Array, effort: Effort) -> tuple[Array, Array]:
        """The solution (a, b), exact or as good as `effort` asks."""


def factorise(off_diagonal: sparse.csr_array, G: sparse.csr_array) -> Factorisation:
    """The cheaper exact factorisation for this pattern."""
    products = np.square(np.bincount(G.indices).astype(float)).sum()
    if off_diagonal.nnz or products > 25 * G.nnz:
        return Augmented(off_diagonal, G)
    return Normal(G)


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

    def solve(self, right: Array) -> Array:
        return self._solver.solve(right) if self._solver else right


class Augmented:
    """The whole matrix, in the order that keeps its factor sparse."""

    def __init__(self, off_diagonal: sparse.csr_array, G: sparse.csr_array) -> None:
        m, n = G.shape
        P = sparse.triu(off_diagonal, format="coo")
        rows = np.concatenate([np.arange(n + m), P.row, G.indices])
        columns = np.concatenate([np.arange(n + m), P.col, n + entry_rows(G)])
        self._P, self._G = P.data, G.data
        self._ldl = SparseLDL(rows, columns, n + m)

    def factor(self, h: Array, e: Array, curved: bool) -> None:
        self._ldl.factor(np.concatenate([h, -e, self._P * curved, self._G])[self._ldl.sequence])

    def solve(self, f: Array, g: Array, effort: Effort) -> tuple[Array, Array]:
        both = self._ldl.solve(np.concatenate([f, g]))
        return both[: len(f)], both[len(f) :]


class Normal:
    """For a diagonal H: the smaller, positive definite matrix G H⁻¹ Gᵀ + E."""

    def __init__(self, G: sparse.csr_array) -> None:
        m, n = G.shape
        self._times, self._transposed = Product(G), Product(G.T)
        rows, columns, variables, products = _pairs(sparse.csr_array(G.T).sorted_indices())
        keys = np.concatenate([columns * m + rows, np.arange(m) * (m + 1)])
        places, entry = np.unique(keys, return_inverse=True)
        sources = np.concatenate([variables, n + np.arange(m)])
        weights = np.concatenate([products, np.ones(m)])
        self._ldl = _cholesky(places % max(m, 1), places // max(m, 1), m)
        assembly = sparse.csr_array((weights, (entry, sources)), (len(places), n + m))
        self._assemble = Product(assembly[self._ldl.sequence])
        self._inverse = np.zeros(n)

    def factor(self, h: Array, e: Array, curved: bool) -> None:
        self._inverse = 1 / h
        self._ldl.factor(self._assemble(np.concatenate([self._inverse, e])))

    def solve(self, f: Array, g: Array, effort: Effort) -> tuple[Array, Array]:
        b = self._ldl.solve(self._times(self._inverse * f) - g)
        return self._inverse * (f - self._transposed(b)), b


def _cholesky(rows: Index, columns: Index, size: int) -> SparseLDL | Envelope:
    """The quicker factorisation of a positive definite matrix with this upper triangle."""
    if size < 100 or len(rows) < 4 * size:
        return SparseLDL(rows, columns, size)
    envelope = Envelope(rows, columns, size)
    if envelope.numbers > _LARGEST_ENVELOPE:
        return SparseLDL(rows, columns, size)
    if (
        envelope.numbers < 16 * len(rows)
        or 3 * _waist(rows, columns, size) > envelope.numbers / size
    ):
        return envelope
    general = SparseLDL(rows, columns, size)
    heights = general.column_heights()
    fewer = envelope.multiplications < _VECTOR_GAIN * (heights @ heights) / 2
    return envelope if fewer and envelope.numbers < 6 * heights.sum() else general


def _waist(rows: Index, columns: Index, size: int) -> int:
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


def _pairs(transpose: sparse.csr_array) -> tuple[Index, Index, Index, Array]:
    """Every (i, j, v, G_iv G_jv) with i ≤ j."""
    variable = entry_rows(transpose)
    partners = transpose.indptr[variable + 1] - np.arange(transpose.nnz)
    left = np.repeat(np.arange(transpose.nnz), partners)
    right = left + np.arange(len(left)) - np.repeat(np.cumsum(partners) - partners, partners)
    row = transpose.indices.astype(np.int64)
    return row[left], row[right], variable[left], transpose.data[left] * transpose.data[right]
