"""The `Dual` of a general problem, in NumPy and SciPy."""

import math

import numpy as np
from scipy import sparse

from dmpc._types import Array, Index
from dmpc.linalg import block_diagonal as blocks
from dmpc.solvers.dual_cg.dual import State
from dmpc.solvers.dual_gradient.history import Recorder
from dmpc.solvers.dual_gradient.lagrangian import Lagrangian
from dmpc.solvers.dual_gradient.stopping import StopRule

_LARGEST = 128  # rows in one block of the preconditioner
_SHIFT = 1e-6  # makes a block with redundant rows invertible
_REFRESH = 32  # iterations after which Gᵀλ is formed anew, so that rounding errors do not add up
_CANCELLED = 1e-14  # a multiplier that a step shrinks to this part of itself was meant to be zero


class GeneralDual:
    """The dual function of a `Lagrangian`, at the multipliers `lam` with the minimiser `z`.

    The preconditioner W is G_j H⁻¹ G_jᵀ on the equalities of each row block j, and the diagonal of
    G H⁻¹ Gᵀ on the inequalities.
    """

    def __init__(
        self, lagrangian: Lagrangian, lam: Array, tol: float, record: Recorder | None = None
    ) -> None:
        self._lagrangian, self._link, self._record = lagrangian, lagrangian.link, record
        self._stop = StopRule(lagrangian, tol)
        lam = np.zeros(len(lam)) if self._stop.unconstrained else lam
        self._split = int(np.count_nonzero(lagrangian.floor))
        self._inverse, self._diagonal = _preconditioner(lagrangian, self._split)
        self.lam, self._Gt_lam = lam, lagrangian.transposed_product(lam)
        self.z = lagrangian.minimise(self._Gt_lam)
        self._s, self._p = np.zeros(len(lam)), np.zeros(len(lam))
        # Of a user's cost only the least curvature is known, so the line search measures it.
        self._secant = self._link.largest(len(lagrangian.qp.custom)) > 0
        self._moves, self._taken, self._unrecorded = 0, 0.0, True

    def preconditioned_gradient(self, step: float) -> tuple[float, float, float]:
        lagrangian, k = self._lagrangian, self._split
        if step:
            before, self.lam = self.lam, self.lam + step * self._p
            self.lam[k:][self.lam[k:] <= _CANCELLED * before[k:]] = 0.0
            self._moves, self._taken = self._moves + 1, 0.0
            if self._moves % _REFRESH == 0:
                self._Gt_lam = lagrangian.transposed_product(self.lam)
                self.z = lagrangian.minimise(self._Gt_lam)
        self._r = lagrangian.residual(self.z)
        if self._record and self._unrecorded:
            self._record(lagrangian, self.z, self.lam, self._r)
        self._unrecorded = False
        r, s = self._r.copy(), self._inverse @ self._r
        s[k:] = np.maximum(s[k:], -self.lam[k:])
        r[k:] = self._diagonal[k:] * s[k:]
        rs, rs_before = self._link.reduce(sums=[r @ s, r @ self._s])[0].tolist()
        self._s = s
        size, self._allowed = self._stop.measure(self.z, self.lam, self._r)
        return math.nan if math.isnan(size) else rs, rs_before, size

    def estimate_error(self, state: State) -> None:
        state.error, state.tolerance = state.residual, self._allowed

    def new_direction(self, beta: float, expected_step: float) -> tuple[float, float, float]:
        p, k = self._s + beta * self._p, self._split
        mu = self.lam[k:]
        p[k:] = np.maximum(p[k:], -mu / expected_step)
        self._p, self._Gt_p, self._unrecorded = p, self._lagrangian.transposed_product(p), True
        fastest = (-p[k:] / np.where(mu > 0, mu, 1.0)).max(initial=0.0)
        curvature = self._lagrangian.minimise.curvature(self._Gt_p)
        (slope, curvature), (fastest,) = self._link.reduce(
            [float(self._r @ p), curvature], [fastest]
        )
        return float(slope), float(curvature), 1 / float(fastest) if fastest > 0 else math.inf

    def move(self, step: float) -> tuple[float, float]:
        minimise, before = self._lagrangian.minimise, self.z
        self._taken += step
        self._Gt_lam = self._Gt_lam + step * self._Gt_p
        self.z = minimise(self._Gt_lam)
        sums = [float(self._Gt_p @ (before - self.z)), minimise.curvature(self._Gt_p)]
        fall, curvature = self._link.reduce(sums)[0].tolist()
        return fall, fall / step if self._secant and step else curvature

    def recentre(self) -> float:
        return 0.0

    def finish(self) -> bool:
        """Bring `lam` up to the last move. Returns whether z is accurate there."""
        accurate = self.preconditioned_gradient(self._taken)[2] <= self._allowed
        if accurate:  # what is left of an inactive row's multiplier is below the tolerance
            mu = self.lam[self._split :]
            mu[self._s[self._split :] == -mu] = 0.0
        return accurate


def _preconditioner(lagrangian: Lagrangian, split: int) -> tuple[sparse.csr_array, Array]:
    """W⁻¹ and the diagonal of W. Of a ghost's block in H⁻¹, a rank knows only the diagonal."""
    qp, inverse, n = lagrangian.qp, lagrangian.minimise.inverse, lagrangian.size
    ghosts = sparse.diags_array(lagrangian.widen(inverse.diagonal())[n:])
    weighted = qp.G @ sparse.csr_array(sparse.block_diag([inverse, ghosts]))
    labels = _blocks(qp.row_block, split)
    # Giving each block its own copy of the columns leaves only the products within a block.
    pair = sparse.hstack([sparse.csr_array(weighted.T), sparse.csr_array(qp.G.T)], format="csr")
    apart, m = blocks.split_rows(pair, np.tile(labels, 2)), len(labels)
    W = sparse.csr_array(apart[:, :m].T @ apart[:, m:])
    W = sparse.csr_array(W + sparse.diags_array(1.0 * (W.diagonal() <= 0)))
    return blocks.inverse(W, labels, _SHIFT), (1 + _SHIFT) * W.diagonal()


def _blocks(row_block: Index, split: int) -> Index:
    """A label for each row: equalities by row block, in pieces, and inequalities alone."""
    order = np.argsort(row_block[:split], kind="stable")
    ordered = row_block[order]
    place = np.arange(split) - np.searchsorted(ordered, ordered)
    labels = np.arange(len(row_block))
    labels[order] = np.cumsum(place % _LARGEST == 0) - 1
    return labels
