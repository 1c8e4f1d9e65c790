"""Derivatives by finite differences, with steps that are found for each point and variable."""

from collections.abc import Callable

import numpy as np

from dmpc._types import Array, Index

# The steps to try, in order, as multiples of the variable's size and of max(size, 1). The first
# suits most. The second reveals a slope that rounding hid, and suits a function in single
# precision. The others are for a variable whose size says nothing of its unit.
_STEPS = ((3e-5, 0), (0, 1e-2), (1e-7, 0), (0, 3e-5), (1e-10, 0), (0, 1e-8), (0, 1e-11), (0, 1e-14))
_ZERO = 1e-11  # a smaller size is more likely a solver's residue than a unit
_BACKWARD = 0.618  # of the forward step. Equal steps would not show an odd function's curvature.

# An estimate's error is the relative gap between its two one-sided slopes.
_GOOD = 2e-4  # the estimate is of second order, so it is far better than this
_ROUNDING = 1e-14  # of a value, weighted because it enters the estimate in first order
_SMOOTH = 0.03
_ONE_SIDED = 0.05  # at the edge of the function's domain
_UNCHANGED = 0.1  # below the gap across a kink, so that a flat piece keeps its zero


def differences(
    function: Callable[[Array, Index], Array], z: Array, value: Array, column: int
) -> Array:
    """∂ value / ∂ z[column], for z (arguments, points) and value (outputs, points).

    `function(z, points)` evaluates some of the points, with NaN outside its domain.
    """
    best, least = np.full_like(value, np.nan), np.full_like(value, np.inf)
    points = np.flatnonzero(np.isfinite(value).all(axis=0))
    sizes = np.maximum(abs(z[column]), np.median(abs(z[column, points])) if len(points) else 0)
    sizes[sizes < _ZERO] = 1.0
    for attempt, (relative, absolute) in enumerate(_STEPS):
        if not len(points):
            break
        at, middle, size = z[column, points], value[:, points], sizes[points]
        step = relative * size + absolute * np.maximum(size, 1)
        widths, slopes = [], []
        for side in (1.0, -_BACKWARD):
            moved = z[:, points]
            moved[column] = at + side * step
            widths.append(moved[column] - at)
            slopes.append((function(moved, points) - middle) / widths[-1])
        (ahead, behind), (forward, backward) = widths, slopes
        slope = (forward * behind - backward * ahead) / (behind - ahead)
        gap = abs(forward - backward) + _ROUNDING * abs(middle) / ahead
        error = np.minimum(gap / abs(slope), 1 / _GOOD)
        unchanged = (forward == 0) & (backward == 0)
        error[unchanged] = _UNCHANGED
        one_sided = np.isfinite(forward) != np.isfinite(backward)
        slope[one_sided] = np.where(np.isfinite(forward), forward, backward)[one_sided]
        error[one_sided] = _ONE_SIDED
        better = error < 0.5 * least[:, points]
        if attempt == 1:  # where this long step is smooth, shorter ones would only add noise
            typical = np.median(np.nan_to_num(abs(slope)), axis=1, keepdims=True)
            smooth = (gap < _SMOOTH * (abs(slope) + typical)) & ~unchanged
            noisy = ~(least[:, points] <= np.maximum(_GOOD, _SMOOTH * error))
            better = np.where(smooth, noisy, better)
            error[smooth] = 0.0
            least[:, points] = np.where(smooth, 0.0, least[:, points])
        best[:, points] = np.where(better, slope, best[:, points])
        least[:, points] = np.where(better, error, least[:, points])
        settled = (least[:, points] <= _GOOD) | (unchanged & (best[:, points] == 0) & (attempt > 0))
        points = points[~settled.all(axis=0)]
    return best
