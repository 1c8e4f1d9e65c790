"""The scaled problem as the iteration sees it: products with P and G, and vectors.

    minimise ½ zᵀPz + qᵀz + ½ yᵀe y   subject to   w = G z − e y,   lower ≤ [z; w] ≤ upper

The numbers n of variables and m of rows are whole packs.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dmpc._jit.cores import ONE_CORE
from dmpc._jit.kernel import kernel
from dmpc._jit.simd import WIDTH, fill, load, magnitude, maximum
from dmpc._jit.simd import largest as largest_lane
from dmpc._types import Array, Mask
from dmpc.comm.halo import Halo
from dmpc.comm.link import Link
from dmpc.linalg.vectors import Product, dot


class Vectors(NamedTuple):
    """What changes between solves. Limits hold on v = [z; w]."""

    q: Array
    lower: Array
    upper: Array
    constant: float = 0.0


class Matrices(ABC):
    """One rank's share of P, G and e. A subclass stores G in its own way.

    `barrier_weight` says for each pack of v of how many subsystems its entries are a sum. A site's
    flow is that much larger than a car's, and its limit's barrier must weigh as much as theirs
    together, or the central path hugs that limit and allows only short steps.
    """

    cores = ONE_CORE
    cross_terms: Product | None = None  # multiplies by P without its diagonal, if there is any

    def __init__(self, diagonals: Array, n: int, link: Link) -> None:
        self.n, self.m, self.link = n, len(diagonals) - n, link
        self.diagonals, self.diagonal, self.compliance = diagonals, diagonals[:n], diagonals[n:]
        self.barrier_weight = np.ones(len(diagonals) // WIDTH)

    @abstractmethod
    def rows(self, z: Array, out: Array | None = None) -> Array:
        """G z."""

    @abstractmethod
    def columns(self, y: Array, out: Array | None = None) -> Array:
        """Gᵀy."""

    @abstractmethod
    def mapped(self, function: np.ufunc) -> "Matrices":
        """The matrices with `function` applied to the entries of G and of P off its diagonal."""

    @cached_property
    def magnitudes(self) -> "Matrices":
        return self.mapped(np.abs)

    @cached_property
    def squares(self) -> "Matrices":
        return self.mapped(np.square)

    @cached_property
    def coupled(self) -> Mask:
        """The variables that P joins to others."""
        crossing = self.magnitudes.cross_terms
        return crossing(np.ones(self.n)) > 0 if crossing else np.zeros(self.n, bool)

    def run(self, kernel: Callable[..., Any], *arguments: Any, sums: int = 0) -> Any:
        """Run a kernel on all packs of v, as `Cores.run` does."""
        if self.cores.count == 1:  # a small problem's time is mostly such calls
            return kernel(0, len(self.barrier_weight), *arguments)
        return self.cores.run(kernel, len(self.barrier_weight), *arguments, sums=sums)

    def both(self, z: Array, y: Array, out: Array) -> None:
        """out = [Gᵀy; G z]."""
        self.columns(y, out[: self.n])
        self.rows(z, out[self.n :])

    def size(self, v: Array) -> float:
        """The largest magnitude over its barrier_weight, of v or of z alone."""
        return _size(v, self.barrier_weight)

    def curvature(self, z: Array) -> Array:
        """P z."""
        return self.diagonal * z + self.cross_terms(z) if self.cross_terms else self.diagonal * z

    def around(self, sizes: Array, scratch: Array | None = None) -> Array:
        """Raise each of the sizes of [z; w], in place, to that of the terms of its rows."""
        z, w = sizes[: self.n], sizes[self.n :]
        scratch = np.empty(len(sizes)) if scratch is None else scratch
        w += self.magnitudes.rows(z, scratch[self.n :])
        terms = self.magnitudes.columns(w, scratch[: self.n])
        norms = self._column_norms  # all ranks compute them, also one without variables
        if self.n:
            by_column = terms.reshape(len(norms), -1)
            by_column /= norms
        np.maximum(z, terms, out=z)
        return sizes

    @cached_property
    def _column_norms(self) -> Array:
        return np.maximum(self.squares.columns(np.ones(self.m)), 1.0)[:, None]


class SparseMatrices(Matrices):
    """P and G in compressed rows. Columns of G past n are ghosts, which the halo fills."""

    def __init__(
        self, diagonals: Array, off_diagonal: sparse.csr_array, G: sparse.csr_array, halo: Halo
    ) -> None:
        super().__init__(diagonals, off_diagonal.shape[0], halo.link)
        self.G, self.off_diagonal, self.halo = G, off_diagonal, halo
        self.cross_terms = Product(off_diagonal) if off_diagonal.nnz else None
        self._times, self._transposed = Product(G), Product(G.T)

    def mapped(self, function: np.ufunc) -> "SparseMatrices":
        P, G = self.off_diagonal.copy(), self.G.copy()
        P.data, G.data = function(P.data), function(G.data)
        return SparseMatrices(self.diagonals, P, G, self.halo)

    def with_ghosts(self, z: Array) -> Array:
        """The own entries `z`, followed by the neighbours' values for the ghosts."""
        if not self.halo.exports:
            return z
        whole = np.concatenate([z, np.zeros(self.G.shape[1] - self.n)])
        self.halo.share(whole)
        return whole

    def rows(self, z: Array, out: Array | None = None) -> Array:
        return self._times(self.with_ghosts(z), out)

    def columns(self, y: Array, out: Array | None = None) -> Array:
        if not self.halo.exports:
            return self._transposed(y, out)
        whole = self._transposed(y)
        self.halo.collect(whole)
        return np.positive(whole[: self.n], out=out)


@kernel
def _size(v: Array, barrier_weight: Array) -> float:
    size = fill(0.0)
    for p in range(len(v) // WIDTH):
        size = maximum(size, magnitude(load(v, p * WIDTH)) * (1 / barrier_weight[p]))
    return largest_lane(size)


def inner(link: Link, a: Array, b: Array) -> float:
    """aᵀb over all ranks."""
    return link.total(dot(a, b))


def largest(link: Link, values: Sequence[float]) -> Sequence[float]:
    """The maximum of each value over all ranks."""
    return values if link.size == 1 else link.reduce(maxima=values)[1].tolist()


def anywhere(link: Link, *masks: Mask) -> bool:
    """Whether any entry of any mask is set, on any rank."""
    return link.largest(any(mask.any() for mask in masks)) > 0
