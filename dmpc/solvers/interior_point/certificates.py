"""Farkas certificates of infeasibility and rays of unboundedness, cleaned and then checked.

The check goes entry by entry. A test in norms would pass vectors whose small entries are wrong,
and those are the ones that matter when signals grow over the horizon.
"""

from typing import NamedTuple

import numpy as np

from dmpc._types import Array, Mask
from dmpc.linalg.vectors import peak
from dmpc.solvers.interior_point.kkt import KKT
from dmpc.solvers.interior_point.matrices import Vectors, anywhere
from dmpc.solvers.interior_point.passes import RIGID

_CANCELLATION = 1e-11  # a sum counts as zero at this share of its terms
_LEAST_MARGIN = 10 * _CANCELLATION  # of its terms, so that what counts as zero cannot explain it
_COMPLETIONS = 3  # least-squares solves, each of which removes the last one's regularisation
_SOFTNESS = 1e-10  # regularises the least-squares corrections, which the next round repeats
_ROUNDS = 12  # of correction; two or three suffice where a proof exists
_NEGLIGIBLE = 1e-30  # as a share of the largest entry
_LEAST_RAY = 1e-12  # likewise, for a ray
_LEAST_SLOPE = 1e-9  # of its terms, for the cost's fall along a ray to be more than rounding
_RAY_WEIGHT = 1e-6  # of a ray's relative change, beside the cost's curvature
_CANCELLED = 1e-4  # a correction that leaves less of an entry was meant to remove it


class Farkas(NamedTuple):
    """Weights of the limits on v that add up to 0 ≤ −margin."""

    weights: Array
    margin: float


def prove_infeasible(kkt: KKT, vectors: Vectors, y: Array, absorbing: Mask) -> Farkas | None:
    """The conflict near the row weights y that uses the bounds of `absorbing` variables only.

    Where no bound may take up (Gᵀy)_v, the least relative change of y brings it to zero.
    """
    matrices, n = kkt.matrices, kkt.matrices.n
    link, (_, lower, upper, _) = matrices.link, vectors
    y = y / (link.largest(peak(y)) or 1.0)
    may_absorb = absorbing.copy()
    for _ in range(_ROUNDS):
        y[np.isinf(np.where(y > 0, upper[n:], lower[n:])) | (np.abs(y) < _NEGLIGIBLE)] = 0.0
        left = matrices.columns(y)
        settled = np.abs(left) <= _CANCELLATION * matrices.magnitudes.columns(np.abs(y))
        may_absorb &= settled | np.isfinite(np.where(left < 0, upper[:n], lower[:n]))
        if not anywhere(link, ~settled & ~may_absorb):
            weights = np.concatenate([np.where(settled, 0.0, -left), y])
            terms = weights * np.where(weights > 0, upper, np.where(weights < 0, lower, 0.0))
            total, gross = link.reduce([terms.sum(), np.abs(terms).sum()])[0]
            return Farkas(weights, -total) if -total > _LEAST_MARGIN * gross else None
        h = _SOFTNESS * matrices.squares.columns(y * y)
        h[may_absorb | (h == 0)] = RIGID
        kkt.factorisation.factor(np.append(h, np.where(y != 0, 1 / (y * y), RIGID**2)), False)
        y = _changed(y, _row_correction(kkt, left * ~may_absorb))
    return None


def completed(kkt: KKT, y: Array, equalities: Mask, absorbing: Mask) -> Array:
    """y with the least change on `equalities` that cancels all but the `absorbing` variables.

    This finds weights too small for any iterate to show, such as those behind a weak coupling.
    """
    matrices = kkt.matrices
    h = _SOFTNESS * matrices.squares.columns(equalities.astype(float))
    h[absorbing | (h == 0)] = RIGID
    kkt.factorisation.factor(np.append(h, np.where(equalities, 1.0, RIGID**2)), False)
    for _ in range(_COMPLETIONS):
        left = matrices.columns(y) * (h < RIGID)
        y = y + _row_correction(kkt, left) * equalities
    return y


def prove_unbounded(kkt: KKT, vectors: Vectors, direction: Array) -> Array | None:
    """A ray near `direction` along which the cost falls and no limit comes closer, if any."""
    matrices, magnitudes, n = kkt.matrices, kkt.matrices.magnitudes, kkt.matrices.n
    link, (q, lower, upper, _) = matrices.link, vectors
    ray = direction / (link.largest(peak(direction)) or 1.0)
    ray[(matrices.diagonal > 0) & ~matrices.coupled] = 0.0
    held = np.zeros(matrices.m, bool)
    for _ in range(_ROUNDS):
        ray[np.isfinite(np.where(ray > 0, upper[:n], lower[:n])) | (np.abs(ray) < _LEAST_RAY)] = 0.0
        moves, bends = matrices.rows(ray), matrices.curvature(ray)
        blocked = np.isfinite(np.where(moves > 0, upper[n:], lower[n:]))
        blocked &= np.abs(moves) > _CANCELLATION * magnitudes.rows(np.abs(ray))
        bent = np.abs(bends) > _CANCELLATION * magnitudes.curvature(np.abs(ray))
        (slope, gross), (flawed,) = link.reduce(
            [q @ ray, np.abs(q) @ np.abs(ray)], [blocked.any() or bent.any()]
        )
        if not slope < -_LEAST_SLOPE * gross:
            return None
        if not flawed:
            return ray
        held |= blocked
        h = np.where(ray != 0, matrices.diagonal + _RAY_WEIGHT / (ray * ray), RIGID)
        e = _SOFTNESS * matrices.squares.rows(1 / h)
        kkt.factorisation.factor(np.append(h, np.where(held & (e > 0), e, RIGID)), True)
        ray = _changed(ray, kkt.solve_as_factorised(-np.append(bends, moves * held))[:n])
    return None


def _row_correction(kkt: KKT, left: Array) -> Array:
    """The change of y that cancels `left` in Gᵀy, in the norm of the last factorisation."""
    return kkt.solve_as_factorised(np.append(-left, np.zeros(kkt.matrices.m)))[len(left) :]


def _changed(values: Array, change: Array) -> Array:
    """The sum, with exact zeros where the values were zero or the change all but cancels them."""
    result = values + change
    return np.where((values != 0) & (np.abs(result) > _CANCELLED * np.abs(values)), result, 0.0)
