"""Derivatives by finite differences, with steps that are found for each point and variable."""

from collections.abc import Callable

import numpy as np

from dmpc._types import Array, Index

# The steps to try, in order, as multiples of |z| and of max(|z|, 1). The first suits a variable
# that is of its usual size. The second reveals a slope that rounding hid, as it does when z is
# almost zero, and suits a function in single precision. The others are for other units.
_STEPS = ((1e-6, 0), (0, 1e-2), (1e-9, 0), (0, 1e-6), (0, 1e-4), (1e-12, 0), (1e-15, 0))
_BACKWARD = 0.618  # of the forward step. Equal steps would not show an odd function's curvature.

# An estimate's error is the relative gap between its two one-sided slopes.
_GOOD = 1e-4  # the estimate is of second order, so it is far better than this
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
    for attempt, (relative, absolute) in enumerate(_STEPS):
        if not len(points):
            break
        at, middle = z[column, points], value[:, points]
        size = np.where(at == 0, 1.0, abs(at))
        step = relative * size + absolute * np.maximum(size, 1)
        widths, slopes = [], []
        for side in (1.0, -_BACKWARD):
            moved = z[:, points]
            moved[column] = at + side * step
            widths.append(moved[column] - at)
            slopes.append((function(moved, points) - middle) / widths[-1])
        (ahead, behind), (forward, backward) = widths, slopes
        slope = (forward * behind - backward * ahead) / (behind - ahead)
        error = (abs(forward - backward) + np.finfo(float).eps * abs(middle) / ahead) / abs(slope)
        error = np.minimum(error, 1 / _GOOD)
        unchanged = (forward == 0) & (backward == 0)
        error[unchanged] = _UNCHANGED
        one_sided = np.isfinite(forward) != np.isfinite(backward)
        slope[one_sided] = np.where(np.isfinite(forward), forward, backward)[one_sided]
        error[one_sided] = _ONE_SIDED
        better = error < 0.5 * least[:, points]
        best[:, points] = np.where(better, slope, best[:, points])
        least[:, points] = np.where(better, error, least[:, points])
        settled = (least[:, points] <= _GOOD) | (unchanged & (best[:, points] == 0) & (attempt > 0))
        points = points[~settled.all(axis=0)]
    return best
