"""The problem as the iteration sees it: merged, scaled, and split into matrices and vectors."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from dmpc._types import Array, Index, Mask
from dmpc.comm.halo import Halo
from dmpc.comm.link import Link
from dmpc.linalg.kernels import Places, dot, multiply


class Vectors(NamedTuple):
    """What changes between solves. Limits hold on v = [z; w], where w = G z − e y."""

    q: Array
    lower: Array
    upper: Array
    constant: float = 0.0


class Sides(NamedTuple):
    """The finite limits, one side at a time: sign · v[entry] ≤ limit."""

    entry: Places
    sign: Array
    limit: Array

    @classmethod
    def of(cls, lower: Array, upper: Array, chosen: Mask) -> "Sides":
        below = np.flatnonzero(chosen & (lower > -np.inf))
        above = np.flatnonzero(chosen & (upper < np.inf))
        return cls(
            np.concatenate([below, above]).astype(np.uint32),
            np.repeat([-1.0, 1.0], [len(below), len(above)]),
            np.concatenate([-lower[below], upper[above]]),
        )

    def at(self, v: Array) -> Array:
        """sign · v[entry]."""
        return self.sign * v[self.entry]

    def add_up(self, values: Array, size: int) -> Array:
        """The transpose of `at`."""
        return add_up(self.entry, self.sign * values, size)


class Product:
    """Multiplication by a sparse matrix, with little overhead a call."""

    def __init__(self, matrix: sparse.sparray) -> None:
        rows = sparse.csr_array(matrix)
        self._parts = rows.indptr.astype(np.uint32), rows.indices.astype(np.uint32), rows.data
        self._height = rows.shape[0]

    def __call__(self, x: Array) -> Array:
        out = np.empty(self._height)
        multiply(*self._parts, x, out)
        return out


class Matrices:
    """Products with one rank's share of P and G, through its halo."""

    def __init__(
        self, P: sparse.csr_array, G: sparse.csr_array, compliance: Array, halo: Halo
    ) -> None:
        self.n, self.m = P.shape[0], G.shape[0]
        self.G, self.compliance, self.halo, self.link = G, compliance, halo, halo.link
        self.diagonal = P.diagonal()
        self.off_diagonal = sparse.csr_array(P - sparse.diags_array(self.diagonal, shape=P.shape))
        self.off_diagonal.eliminate_zeros()
        self.coupled = np.diff(self.off_diagonal.indptr) > 0
        self.cross_terms = Product(self.off_diagonal)
        self._times, self._transposed = Product(G), Product(G.T)

    def mapped(self, function: np.ufunc) -> "Matrices":
        """The matrices with `function` applied to every stored entry."""
        P = sparse.csr_array(self.off_diagonal + sparse.diags_array(self.diagonal))
        G = self.G.copy()
        P.data, G.data = function(P.data), function(G.data)
        return Matrices(P, G, function(self.compliance), self.halo)

    def with_ghosts(self, z: Array) -> Array:
        """The own entries `z`, followed by the neighbours' values for the ghosts."""
        if not self.halo.exports:
            return z
        whole = np.concatenate([z, np.zeros(self.G.shape[1] - self.n)])
        self.halo.share(whole)
        return whole

    def rows(self, z: Array) -> Array:
        """G z."""
        return self._times(self.with_ghosts(z))

    def columns(self, y: Array) -> Array:
        """Gᵀy."""
        whole = self._transposed(y)
        self.halo.collect(whole)
        return whole[: self.n]

    def curvature(self, z: Array) -> Array:
        """P z."""
        product = self.diagonal * z
        return product + self.cross_terms(z) if self.off_diagonal.nnz else product


def peak(values: Array) -> float:
    """The largest magnitude, or 0 if there is none."""
    return float(np.abs(values).max()) if len(values) else 0.0


def inner(link: Link, a: Array, b: Array) -> float:
    """aᵀb over all ranks."""
    return link.total(dot(a, b))


def anywhere(link: Link, *masks: Mask) -> bool:
    """Whether any entry of any mask is set, on any rank."""
    return link.largest(any(mask.any() for mask in masks)) > 0


def entry_rows(matrix: sparse.csr_array) -> Index:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def add_up(index: Index | Places, values: Array | Mask, size: int) -> Array:
    """The sum of the values at each index."""
    return np.bincount(index, values, size).astype(float, copy=False)
