"""Proofs of infeasibility and unboundedness, cleaned and then checked entry by entry.

A test in norms would pass vectors whose small entries are wrong, and those are the ones that
matter when signals grow over the horizon.
"""

from typing import NamedTuple

import numpy as np

from dmpc._types import Array, Mask
from dmpc.solvers.interior_point.form import Vectors, anywhere, peak
from dmpc.solvers.interior_point.system import RIGID, System

_CANCELLATION = 1e-11  # a sum counts as zero at this share of its terms
_SOFTNESS = 1e-10
_ROUNDS = 12
_NEGLIGIBLE = 1e-30  # as a share of the largest entry


class Conflict(NamedTuple):
    """Weights of the limits on v that add up to 0 ≤ −margin."""

    weights: Array
    margin: float


def prove_conflict(system: System, vectors: Vectors, y: Array, absorbing: Mask) -> Conflict | None:
    """The conflict near the row weights y that uses the bounds of `absorbing` variables only.

    Where no bound may take up (Gᵀy)_v, the least relative change of y brings it to zero.
    """
    matrices, n = system.matrices, system.matrices.n
    link, (_, lower, upper, _) = matrices.link, vectors
    y = y / (link.largest(peak(y)) or 1.0)
    may_absorb = absorbing.copy()
    for _ in range(_ROUNDS):
        y[np.isinf(np.where(y > 0, upper[n:], lower[n:])) | (np.abs(y) < _NEGLIGIBLE)] = 0.0
        left = matrices.columns(y)
        settled = np.abs(left) <= _CANCELLATION * system.magnitudes.columns(np.abs(y))
        may_absorb &= settled | np.isfinite(np.where(left < 0, upper[:n], lower[:n]))
        if not anywhere(link, ~settled & ~may_absorb):
            weights = np.concatenate([np.where(settled, 0.0, -left), y])
            terms = weights * np.where(weights > 0, upper, np.where(weights < 0, lower, 0.0))
            total, turnover = link.reduce([terms.sum(), np.abs(terms).sum()])[0]
            return Conflict(weights, -total) if -total > 10 * _CANCELLATION * turnover else None
        h = _SOFTNESS * system.squares.columns(y * y)
        h[may_absorb | (h == 0)] = RIGID
        system.factorisation.factor(h, np.where(y != 0, 1 / (y * y), RIGID**2), False)
        change = system.solve_as_factorised(-left * ~may_absorb, np.zeros(len(y)))
        y = _changed(y, change[1])
    return None


def completed(system: System, y: Array, equalities: Mask, absorbing: Mask) -> Array:
    """y with the least change on `equalities` that cancels all but the `absorbing` variables.

    This finds weights too small for any iterate to show, such as those behind a weak coupling.
    """
    h = _SOFTNESS * system.squares.columns(equalities.astype(float))
    h[absorbing | (h == 0)] = RIGID
    system.factorisation.factor(h, np.where(equalities, 1.0, RIGID**2), False)
    for _ in range(3):
        left = system.matrices.columns(y) * (h < RIGID)
        y = y + system.solve_as_factorised(-left, np.zeros(len(y)))[1] * equalities
    return y


def prove_ray(system: System, vectors: Vectors, direction: Array) -> Array | None:
    """A ray near `direction` along which the cost falls and no limit comes closer, if any."""
    matrices, magnitudes, n = system.matrices, system.magnitudes, system.matrices.n
    link, (q, lower, upper, _) = matrices.link, vectors
    ray = direction / (link.largest(peak(direction)) or 1.0)
    ray[(matrices.diagonal > 0) & ~matrices.coupled] = 0.0
    held = np.zeros(matrices.m, bool)
    for _ in range(_ROUNDS):
        ray[np.isfinite(np.where(ray > 0, upper[:n], lower[:n])) | (np.abs(ray) < 1e-12)] = 0.0
        moves, bends = matrices.rows(ray), matrices.curvature(ray)
        blocked = np.isfinite(np.where(moves > 0, upper[n:], lower[n:]))
        blocked &= np.abs(moves) > _CANCELLATION * magnitudes.rows(np.abs(ray))
        bent = np.abs(bends) > _CANCELLATION * magnitudes.curvature(np.abs(ray))
        (slope, turnover), (flawed,) = link.reduce(
            [q @ ray, np.abs(q) @ np.abs(ray)], [blocked.any() or bent.any()]
        )
        if not slope < -1e-9 * turnover:
            return None
        if not flawed:
            return ray
        held |= blocked
        h = np.where(ray != 0, matrices.diagonal + 1e-6 / (ray * ray), RIGID)
        e = _SOFTNESS * system.squares.rows(1 / h)
        system.factorisation.factor(h, np.where(held & (e > 0), e, RIGID), True)
        ray = _changed(ray, system.solve_as_factorised(-bends, -moves * held)[0])
    return None


def _changed(values: Array, change: Array) -> Array:
    """The sum, with exact zeros where the values were zero or the change all but cancels them."""
    result = values + change
    return np.where((values != 0) & (np.abs(result) > 1e-4 * np.abs(values)), result, 0.0)
