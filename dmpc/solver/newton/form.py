"""The problem as the iteration sees it: merged, scaled, and split into matrices and vectors."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from dmpc._types import Array, Index
from dmpc.distributed.halo import Halo


class Vectors(NamedTuple):
    """What changes between solves. Limits hold on v = [z; w], where w = G z − e y."""

    q: Array
    lower: Array
    upper: Array
    constant: float = 0.0


class Sides(NamedTuple):
    """The finite limits, one side at a time: sign · v[index] ≤ limit."""

    index: Index
    sign: Array
    limit: Array

    @classmethod
    def of(cls, lower: Array, upper: Array) -> "Sides":
        below, above = np.flatnonzero(lower > -np.inf), np.flatnonzero(upper < np.inf)
        return cls(
            np.concatenate([below, above]),
            np.repeat([-1.0, 1.0], [len(below), len(above)]),
            np.concatenate([-lower[below], upper[above]]),
        )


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
        self._transpose = sparse.csr_array(G.T)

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
        return self.G @ self.with_ghosts(z)

    def columns(self, y: Array) -> Array:
        """Gᵀy."""
        whole = self._transpose @ y
        self.halo.collect(whole)
        return whole[: self.n]

    def curvature(self, z: Array) -> Array:
        """P z."""
        product = self.diagonal * z
        return product + self.off_diagonal @ z if self.off_diagonal.nnz else product


def peak(values: Array) -> float:
    """The largest magnitude, or 0 if there is none."""
    return float(np.abs(values).max()) if len(values) else 0.0


def entry_rows(matrix: sparse.csr_array) -> Index:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def add_up(index: Index, values: Array, size: int) -> Array:
    """The sum of the values at each index."""
    return np.bincount(index, values, size).astype(float, copy=False)
