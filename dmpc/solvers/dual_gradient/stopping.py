"""When a dual gradient method may call a problem solved.

Let r be the residual, measured so that each row's own curvature in the dual function is 1. If the
flattest direction of the dual has the curvature θ, then z is within |r| / √θ of its optimum in the
norm of the Hessian H, and the dual value within |r|² / 2θ of its own. θ is not known, and a small
step or a quick fall of r says nothing of it. So the test assumes the worst that matters.
"""

import math

import numpy as np

from dmpc._types import Array
from dmpc.qp.general import Monitored
from dmpc.solvers.dual_gradient.lagrangian import Lagrangian

_FLAT = 1e-8  # z is accurate down to this θ, past which no first-order method gets anywhere
_FLATTEST = 1e-14  # the cost is accurate down to this θ, which rounding cannot tell from zero
_ROUNDING = 1e-12  # the residual that can be reached, relative to z with or without the rows
_LEAST_MARGIN = 0.1  # of the tolerance; a residual above it is never put down to rounding


class StopRule:
    """The residual that a tolerance admits. It is free of the units of rows and variables.

    `unconstrained` says that λ = 0 is optimal, which another start would only approach.
    """

    def __init__(
        self, lagrangian: Lagrangian, tol: float, monitored: Monitored | None = None
    ) -> None:
        self._lagrangian, self._tol, self._monitored = lagrangian, tol, monitored
        qp, self._inverse = lagrangian.qp, lagrangian.minimise.inverse.diagonal()
        curvature = qp.G.power(2) @ lagrangian.widen(self._inverse)
        self._weights = 1 / np.where(curvature > 0, curvature, 1.0)
        self._norms = np.where(curvature > 0, abs(qp.G).sum(axis=1), np.finfo(float).eps)
        self._offset = qp.upper != 0
        z = lagrangian.minimise(np.zeros(lagrangian.size))
        violations = np.count_nonzero(np.maximum(lagrangian.residual(z), lagrangian.floor))
        square, violations = lagrangian.link.reduce([z @ (qp.P @ z), violations])[0]
        self._free, self.unconstrained = math.sqrt(abs(square)), not violations

    def measure(self, z: Array, lam: Array, residual: Array) -> tuple[float, float]:
        """The size of the residual, and the size allowed. Every rank gets the same answer."""
        lagrangian, tol = self._lagrangian, self._tol
        # An inequality with room to spare counts only as far as its multiplier is above zero.
        r = np.maximum(residual, (lagrangian.floor - lam) / self._weights)
        misses = np.abs(r) / self._norms
        sums, (peak, miss, offset_miss, strictness) = lagrangian.link.reduce(
            sums=[r @ (self._weights * r), z @ (lagrangian.qp.P @ z)],
            maxima=[
                np.abs(z).max(initial=0.0),
                misses.max(initial=0.0),
                misses.max(initial=0.0, where=self._offset),
                self._strictness(z),
            ],
        )
        size, scale = math.sqrt(sums[0]), math.sqrt(abs(sums[1]))
        if not math.isfinite(size + scale):
            return math.nan, 0.0
        reachable = _ROUNDING * max(self._free, scale)
        if scale <= reachable:  # z is zero up to rounding, which suits rows whose limit is zero
            allowed, miss = reachable, offset_miss
        else:
            wanted = scale * min(tol * math.sqrt(_FLAT), math.sqrt(tol * _FLATTEST))
            if strictness > 0:
                wanted = min(tol * math.sqrt(_FLAT) / strictness, tol * scale)
            allowed = max(wanted, min(reachable, _LEAST_MARGIN * tol * scale))
        # The norm of H overlooks variables that cost almost nothing, so each row must hold too.
        if miss > tol * peak:
            allowed = min(allowed, size * tol * peak / miss)
        return size, allowed

    def _strictness(self, z: Array) -> float:
        """The most spans by which an error of size 1 can move a monitored variable."""
        if self._monitored is None:
            return 0.0
        units = np.sqrt(self._inverse)
        span = self._monitored.spans(z, np.where(units > 0, units, 1.0), self._lagrangian.link)
        moves = units[self._monitored.index[:, 0]]
        return float((moves / np.maximum(span, 1e-100)).max(initial=0.0))
