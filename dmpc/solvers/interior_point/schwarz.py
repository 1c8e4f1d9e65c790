"""Conjugate gradients on S = G H⁻¹ Gᵀ + E, preconditioned by overlapping blocks of S."""

import time

import numpy as np
from scipy import sparse

from dmpc._types import Array, Index
from dmpc.linalg.vectors import add_up, entry_rows
from dmpc.solvers.interior_point.direct import factorise
from dmpc.solvers.interior_point.kkt import Effort
from dmpc.solvers.interior_point.matrices import SparseMatrices
from dmpc.solvers.interior_point.overlap import borrow, subdomains

_REDUCTION = 1e-10  # of the residual, in the preconditioner's norm
_ITERATIONS = 600
_KEPT_DIRECTIONS, _KEPT_NUMBERS = 200, 2_000_000


class Schwarz:
    """A `Factorisation` that needs only neighbours' data and no dense factor.

    What the blocks miss is of low rank, but can be very ill-conditioned. So directions are kept
    while memory allows: they hold later ones conjugate, and serve the next right-hand sides too.
    """

    regularised, exact = True, False

    def __init__(self, matrices: SparseMatrices, parts: Index | None) -> None:
        self._matrices, self._near = matrices, borrow(matrices)
        self._hessian = factorise(matrices.off_diagonal, sparse.csr_array((0, matrices.n)))

        # The subdomains, each with its own copy of the variables, make one block-diagonal system.
        members, width = subdomains(self._near.G, parts), self._near.G.shape[1]
        self._rows = members.indices
        G = sparse.csr_array(self._near.G[self._rows])
        keys = entry_rows(members)[entry_rows(G)] * width + G.indices
        copies, columns = np.unique(keys, return_inverse=True)
        G = sparse.csr_array((G.data, columns, G.indptr), (len(self._rows), len(copies)))
        variables = copies % max(width, 1)
        self._values = self._near.value_of[variables]
        off_diagonal = self._near.off_diagonal[variables][:, variables]
        if parts is not None:
            off_diagonal = sparse.csr_array(off_diagonal.shape)
        self._blocks = factorise(off_diagonal, G)

        longest = max(matrices.link.largest(matrices.m), 1)
        capacity = int(np.clip(_KEPT_NUMBERS / longest, 1, _KEPT_DIRECTIONS))
        self._directions, self._images = np.zeros((2, capacity, matrices.m))
        self._kept, self._e = 0, np.zeros(matrices.m)

    def factor(self, diagonal: Array, with_cost: bool, balance: float = 1.0) -> None:
        h, e = np.split(diagonal.copy(), [self._matrices.n])
        near, self._e, self._kept = self._near, e, 0
        self._hessian.factor(h, with_cost)
        values = _filled(self._matrices.with_ghosts(h), near.value_count)
        near.value_halo.share(values)
        self._blocks.factor(np.append(values[self._values], self._on_subdomains(e)), with_cost)

    def solve(self, right: Array, out: Array, effort: Effort) -> None:
        matrices, (f, g) = self._matrices, np.split(right, [self._matrices.n])
        b = self._conjugate_gradients(matrices.rows(self._divide(f, effort)) - g, effort)
        out[: len(f)], out[len(f) :] = self._divide(f - matrices.columns(b), effort), b

    def _conjugate_gradients(self, right: Array, effort: Effort) -> Array:
        link, directions, images = self._matrices.link, self._directions, self._images
        shares = link.reduce(directions[: self._kept] @ right)[0]
        b, residual = shares @ directions[: self._kept], right - shares @ images[: self._kept]
        enough = _REDUCTION**2 * (shares @ shares)
        for iteration in range(_ITERATIONS):
            kept = self._kept
            direction = self._precondition(residual, effort)
            weighted = effort.weights * residual
            late = time.perf_counter() >= effort.deadline
            sums = link.reduce(
                np.append(
                    [late, residual @ direction, weighted @ weighted], images[:kept] @ direction
                )
            )[0]
            if not iteration:
                enough += _REDUCTION**2 * sums[1]
            if sums[0] or not sums[1] > enough or sums[2] < (effort.tolerance / 2) ** 2:
                break
            direction -= sums[3:] @ directions[:kept]
            image = self._product(direction, effort)
            curvature, slope = link.reduce([direction @ image, direction @ residual])[0]
            if not 0 < curvature < np.inf or slope < sums[1] / 10:
                break  # rounding has the upper hand
            b += slope / curvature * direction
            residual -= slope / curvature * image
            self._kept = min(kept + 1, len(directions))
            directions[self._kept - 1] = direction / np.sqrt(curvature)
            images[self._kept - 1] = image / np.sqrt(curvature)
        return b

    def _divide(self, f: Array, effort: Effort) -> Array:
        """H⁻¹f."""
        out = np.empty(len(f))
        self._hessian.solve(f, out, effort)
        return out

    def _product(self, b: Array, effort: Effort) -> Array:
        """S b."""
        return self._matrices.rows(self._divide(self._matrices.columns(b), effort)) + self._e * b

    def _precondition(self, residual: Array, effort: Effort) -> Array:
        """The sum of the subdomains' solutions."""
        right = np.append(np.zeros(len(self._values)), self._on_subdomains(-residual))
        pieces = np.empty(len(right))
        self._blocks.solve(right, pieces, effort)
        total = add_up(self._rows, pieces[len(self._values) :], self._near.G.shape[0])
        self._near.row_halo.collect(total)
        return total[: len(residual)]

    def _on_subdomains(self, own: Array) -> Array:
        values = _filled(own, self._near.G.shape[0])
        self._near.row_halo.share(values)
        return values[self._rows]


def _filled(values: Array, length: int) -> Array:
    return np.concatenate([values, np.zeros(length - len(values))])
