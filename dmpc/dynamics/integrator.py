"""One sample period of x′ = f(x, w) with w held, and its derivatives by x(0) and w.

Each point has its own step sizes and its own method: Dormand–Prince 5(4), or Radau IIA of order 5
where it is stiff (Hairer and Wanner, Solving Ordinary Differential Equations I and II). No test
compares one signal with another, so the steps are the same in any units.

Arrays of shape (n, 1 + width, points) hold a vector in column 0 and its Jacobian in the others.
"""

from typing import Any

import numpy as np

from dmpc._types import Array
from dmpc.dynamics.group import Points

# At rest the error estimate is zero, so the derivatives need a bound of their own: an explicit
# step times the spectral radius of ∂f/∂x. This one leaves them an error below 1e-4.
_LONGEST_EXPLICIT = 0.8
_STIFF = 25.0  # period · spectral radius. Beyond it, implicit steps are cheaper.
_MOST_EXPLICIT = 100  # steps. A point that needs more has become stiff on the way.
_MOST_STEPS = 1_000
_SHORTEST = 1e-13  # of the period. The solution has no continuation, or it leaves f's domain.
_SHORTEST_IN_DOMAIN = 1e-4  # the same, for explicit steps that meet NaN
_ROUNDING = 1e-14  # relative to the terms that f sums up
_IMPLICIT_JACOBIAN_ERROR = 1e-3  # between one step and two half steps, which are far better
_JACOBIAN_STEPS = 40  # enough for any fast mode to decay. Later gaps come from a kink or a root.
_NEWTON_ITERATIONS = 8

_DORMAND_PRINCE = [
    np.array(row)
    for row in (
        [1 / 5],
        [3 / 40, 9 / 40],
        [44 / 45, -56 / 15, 32 / 9],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    )
]
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
_NODES = np.array([4 - 6**0.5, 4 + 6**0.5, 10])[:, None] / 10
_POWERS = np.arange(1, 4)
_RADAU = (_NODES**_POWERS / _POWERS) @ np.linalg.inv(_NODES ** (_POWERS - 1))  # by collocation


def integrate(points: Points, period: float, width: int, tolerance: float, usual: Array) -> Array:
    """[x(period), its derivatives by the first `width` signals], or NaN where there is none.

    `usual` (2, n, points) holds each state's size and range along the plan that it is part of.
    """
    n, count = points.group.n, points.z.shape[1]
    x = points.z[:n]
    first = points(x, max(width, n))
    terms = np.einsum("ijp,jp->ip", abs(first[:, 1:]), abs(points.z[: max(width, n)]))
    noise = _ROUNDING * (abs(x) + period * terms) + np.finfo(float).tiny
    negligible = 0.01 * tolerance * _scale(usual, x, x, x, 1.0)
    floors = np.array([noise / _STIFF, negligible])
    speed = period * _spectral_radius(first[:, 1 : 1 + n])
    stiff = speed > _STIFF
    longest = np.where(stiff, period, period / np.maximum(np.ceil(speed / _LONGEST_EXPLICIT), 1))
    h, left = longest.copy(), np.full(count, period)
    result = _start(x, width)
    result[:, :, ~np.isfinite(speed + first[:, 0].sum(axis=0))] = np.nan
    left[np.isnan(result[0, 0])] = 0.0

    for number in range(_MOST_STEPS):
        if number == _MOST_EXPLICIT:
            stiff[:], longest[:] = True, period
        for implicit in (False, True):
            chosen = np.flatnonzero((left > 0) & (stiff == implicit))
            if not len(chosen):
                continue
            these = slice(None) if len(chosen) == count else chosen
            some = points if len(chosen) == count else points.take(chosen)
            before, pieces = result[:, :, these], np.ceil(left[these] / h[these] - 1e-9).clip(1)
            step = left[these] / pieces
            if implicit:
                after, error, excess = _radau_twice(some, before, step, floors[:, :, these])
                excess *= number < _JACOBIAN_STEPS
            else:
                slope = first[:, : 1 + width, these] if number == 0 else some(before[:, 0], width)
                after, error, excess = *_dormand_prince(some, before, slope, step), 0.0
            allowed = tolerance * _scale(
                usual[:, :, these], x[:, these], before[:, 0], after[:, 0], period / step
            )
            excess = np.maximum(excess, (abs(error) / (allowed + noise[:, these])).max(axis=0))
            accepted = excess <= 1
            if number == 0 and len(chosen) == count and (accepted & (pieces == 1)).all():
                return after
            result[:, :, these] = np.where(accepted, after, before)
            left[these] = np.where(accepted, step * (pieces - 1), left[these])
            factor = np.nan_to_num(0.9 * excess**-0.2, nan=0.25).clip(0.1, 5)
            h[these] = np.minimum(step * factor, longest[these])
            shortest = np.where(np.isnan(excess) & (not implicit), _SHORTEST_IN_DOMAIN, _SHORTEST)
            failed = chosen[~accepted & (step < shortest * period)]
            result[:, :, failed], left[failed] = np.nan, 0.0
        if not left.any():
            break
    result[:, :, left > 0] = np.nan
    return result


def _scale(usual: Array, first: Array, before: Array, after: Array, steps: Array | float) -> Array:
    """What each state's error is relative to, in a step of which `steps` make a period.

    That is the state's size, but at most a hundred times its motion, as a temperature in kelvin
    needs. Its speed counts a little in the size, so that it can leave zero.
    """
    motion = np.maximum(abs(after - before) * steps, abs(after - first))
    size = np.maximum(np.maximum(abs(before), abs(after)), usual[0]) + 1e-3 * motion
    return np.minimum(size, 100 * np.maximum(motion, usual[1]) + 1e-3 * size)


def _start(x: Array, width: int) -> Array:
    """[x, ∂x/∂(x, w)]."""
    start = np.zeros((len(x), 1 + width, x.shape[1]))
    start[:, 0], start[:, 1:] = x, np.eye(len(x), width)[:, :, None]
    return start


def _chain(outer: Array, inner: Array) -> Array:
    """[g, ∂g/∂(x, w)] at x = inner[:, 0], as a function of what `inner` depends on."""
    n = len(outer)
    if outer.shape[1] == 1:
        return outer
    chained = np.einsum("ijp,jkp->ikp", outer[:, 1 : 1 + n], inner)
    chained[:, 0] = outer[:, 0]
    chained[:, 1 + n :] += outer[:, 1 + n :]
    return chained


def _dormand_prince(points: Points, start: Array, slope: Array, h: Array) -> tuple[Array, Array]:
    """The end of a step from `start`, where f is `slope`, and the estimate of its error."""
    slopes, at = np.empty((6, *start.shape)), start
    for stage, row in enumerate(_DORMAND_PRINCE):
        slopes[stage] = _chain(points(at[:, 0], start.shape[1] - 1) if stage else slope, at)
        at = (row @ slopes[: stage + 1].reshape(stage + 1, -1)).reshape(start.shape)
        at *= h
        at += start
    error = np.einsum("s,sip->ip", _ERROR[:6], slopes[:, :, 0])
    return at, h * (error + _ERROR[6] * points(at[:, 0], 0)[:, 0])


def _radau_twice(points: Points, start: Array, h: Array, floors: Array) -> tuple[Array, Array, Any]:
    """Two half steps from `start`, their error, and their Jacobian's error over the one allowed."""
    n, columns, count = start.shape
    both, width = np.tile(np.arange(count), 2), max(columns - 1, n)
    steps = _radau(
        points.take(both), start[:, 0, both], np.append(h, h / 2), width, floors[:, :, both]
    )
    whole, half = steps[:, :, :count], steps[:, :, count:]
    halves = _chain(_radau(points, half[:, 0], h / 2, width, floors), half)
    end, rough = (_chain(step[:, :columns], start) for step in (halves, whole))
    gap = end - rough
    excess = _spectral_radius(gap[:, 1 : 1 + n]) / _IMPLICIT_JACOBIAN_ERROR if columns > 1 else 0.0
    return end, gap[:, 0] / 7, excess  # stiffness lowers the order to 3


def _radau(points: Points, x: Array, h: Array, width: int, floors: Array) -> Array:
    """One step, or NaN where Newton's method does not find its three stages.

    `floors` are a correction and a residual that count as zero.
    """
    n, count = x.shape
    stages = points.take(np.tile(np.arange(count), 3))
    change = np.zeros((n, 3, count))
    for _ in range(_NEWTON_ITERATIONS):
        slopes = stages((x[:, None] + change).reshape(n, -1), width).reshape(n, -1, 3, count) * h
        matrix = np.einsum("st,ijtp->pisjt", _RADAU, slopes[:, 1 : 1 + n]).reshape(count, 3 * n, -1)
        right = np.einsum("st,iktp->pisk", _RADAU, slopes)
        right[..., 0] -= change.transpose(2, 0, 1)
        try:
            solved = np.linalg.solve(np.eye(3 * n) - matrix, right.reshape(count, 3 * n, -1))
        except np.linalg.LinAlgError:  # other step sizes will not be singular
            return np.full((n, 1 + width, count), np.nan)
        solved = solved.reshape(count, n, 3, -1).transpose(1, 3, 2, 0)
        change += solved[:, 0]
        # Convergence is quadratic, so the error left is far below the last correction.
        bound = 1e-6 * abs(change).max(axis=1) + 1e-12 * abs(x) + floors[0]
        unsettled = (abs(solved[:, 0]).max(axis=1) > bound).any(axis=0)
        unsettled &= ~(floors[1] >= abs(right[..., 0]).max(axis=2).T).all(axis=0)
        if not unsettled.any():
            break
    end = _start(x + change[:, 2], width)
    end[:, 1:] += solved[:, 1:, 2]
    end[:, :, unsettled] = np.nan
    return end


def _spectral_radius(matrices: Array) -> Array:
    """An estimate of that of |M|, which bounds M's and is the same in any units. M is (n, n, P).

    It is the growth from the sixth power to the twelfth, since cycles of 1, 2 or 3 are common.
    """
    cube = size = abs(matrices)
    for _ in range(2):
        cube = np.einsum("ijp,jkp->ikp", cube, size)
    sixth = np.einsum("ijp,jp->ip", cube, cube.sum(axis=1))
    twelfth = np.einsum("ijp,jp->ip", cube, np.einsum("ijp,jp->ip", cube, sixth))
    return (twelfth.sum(axis=0) / (sixth.sum(axis=0) + np.finfo(float).tiny)) ** (1 / 6)
