"""`dg-fast` for a general problem: the `Dual` that `ascend` climbs, in NumPy and SciPy."""

import math

import numpy as np
from scipy import sparse

from dmpc._types import Array, Index
from dmpc.linalg import block_diagonal as blocks
from dmpc.solvers.dual_gradient.accuracy import Accuracy
from dmpc.solvers.dual_gradient.history import Recorder
from dmpc.solvers.dual_gradient.lagrangian import Lagrangian

_LARGEST = 128  # rows in one block of the metric
_SHIFT = 1e-6  # makes a block with redundant rows invertible
_REFRESH = 32  # iterations after which Gᵀλ is formed anew, so that rounding errors do not add up


class GeneralDual:
    """The dual function of a `Lagrangian`, at the multipliers `lam` with the minimiser `z`.

    The metric W is G_j H⁻¹ G_jᵀ on the equalities of each row block j, and the diagonal of
    G H⁻¹ Gᵀ on the inequalities. The methods are those of `ascent.Dual`.
    """

    def __init__(
        self, lagrangian: Lagrangian, lam: Array, tol: float, record: Recorder | None = None
    ) -> None:
        self._lagrangian, self._link, self._record = lagrangian, lagrangian.link, record
        self._accuracy = Accuracy(lagrangian)
        lam = self._accuracy.begin(lam, tol)
        self._split = int(np.count_nonzero(lagrangian.floor))
        self._inverse, self._diagonal = _metric(lagrangian, self._split)
        self.lam, self._y = lam, lagrangian.prices(lam)
        self.z = lagrangian.minimise(self._y)
        self._s, self._p = np.zeros(len(lam)), np.zeros(len(lam))
        # Of a user's cost only the least curvature is known, so the line search measures it.
        self._secant = self._link.largest(len(lagrangian.form.custom)) > 0
        self._moves, self._taken, self._unseen = 0, 0.0, True

    def gradient(self, step: float) -> tuple[float, float, float]:
        lagrangian, k = self._lagrangian, self._split
        if step:
            before, self.lam = self.lam, self.lam + step * self._p
            self.lam[k:][self.lam[k:] <= 1e-14 * before[k:]] = 0.0
            self._moves, self._taken = self._moves + 1, 0.0
            if self._moves % _REFRESH == 0:
                self._y = lagrangian.prices(self.lam)
                self.z = lagrangian.minimise(self._y)
        self._r = lagrangian.residual(self.z)
        if self._record and self._unseen:
            self._record(self.z, self.lam, self._r)
        self._unseen = False
        r, s = self._r.copy(), self._inverse @ self._r
        s[k:] = np.maximum(s[k:], -self.lam[k:])
        r[k:] = self._diagonal[k:] * s[k:]
        energy, overlap = self._link.reduce(sums=[r @ s, r @ self._s])[0].tolist()
        self._s = s
        size, self._allowed = self._accuracy.measure(self.z, self.lam, self._r)
        # `Accuracy` has allowed for a flat dual already; a size of 0 stops `ascend` doing so again.
        size = 0.0 if size <= self._allowed else size
        return math.nan if math.isnan(size) else energy, overlap, size

    def allowance(self) -> float:
        return self._allowed

    def turn(self, beta: float, reach: float) -> tuple[float, float, float]:
        p, k = self._s + beta * self._p, self._split
        mu = self.lam[k:]
        p[k:] = np.maximum(p[k:], -mu / reach)
        self._p, self._v, self._unseen = p, self._lagrangian.prices(p), True
        fastest = (-p[k:] / np.where(mu > 0, mu, 1.0)).max(initial=0.0)
        curvature = self._lagrangian.minimise.curvature(self._v)
        (slope, curvature), (fastest,) = self._link.reduce(
            [float(self._r @ p), curvature], [fastest]
        )
        return float(slope), float(curvature), 1 / float(fastest) if fastest > 0 else math.inf

    def move(self, step: float) -> tuple[float, float]:
        minimise, before = self._lagrangian.minimise, self.z
        self._taken += step
        self._y = self._y + step * self._v
        self.z = minimise(self._y)
        sums = [float(self._v @ (before - self.z)), minimise.curvature(self._v)]
        fall, curvature = self._link.reduce(sums)[0].tolist()
        return fall, fall / step if self._secant and step else curvature

    def recentre(self) -> float:
        return 0.0

    def finish(self) -> bool:
        """Bring `lam` up to the last move. Returns whether z is accurate there."""
        accurate = self.gradient(self._taken)[2] == 0
        if accurate:  # what is left of an inactive row's multiplier is below the tolerance
            mu = self.lam[self._split :]
            mu[self._s[self._split :] == -mu] = 0.0
        return accurate


def _metric(lagrangian: Lagrangian, split: int) -> tuple[sparse.csr_array, Array]:
    """W⁻¹ and the diagonal of W. Of a ghost's block in H⁻¹, a rank knows only the diagonal."""
    qp, inverse, n = lagrangian.qp, lagrangian.minimise.inverse, lagrangian.size
    ghosts = sparse.diags_array(lagrangian.widen(inverse.diagonal())[n:])
    weighted = qp.G @ sparse.csr_array(sparse.block_diag([inverse, ghosts]))
    labels = _metric_blocks(qp.row_block, split)
    # Giving each block its own copy of the columns leaves only the products within a block.
    pair = sparse.hstack([sparse.csr_array(weighted.T), sparse.csr_array(qp.G.T)], format="csr")
    apart, m = blocks.split_rows(pair, np.tile(labels, 2)), len(labels)
    W = sparse.csr_array(apart[:, :m].T @ apart[:, m:])
    W = sparse.csr_array(W + sparse.diags_array(1.0 * (W.diagonal() <= 0)))
    return blocks.inverse(W, labels, _SHIFT), (1 + _SHIFT) * W.diagonal()


def _metric_blocks(row_block: Index, split: int) -> Index:
    """A label for each row: equalities by row block, in pieces, and inequalities alone."""
    order = np.argsort(row_block[:split], kind="stable")
    ordered = row_block[order]
    place = np.arange(split) - np.searchsorted(ordered, ordered)
    labels = np.arange(len(row_block))
    labels[order] = np.cumsum(place % _LARGEST == 0) - 1
    return labels
