"""The one scalar equation behind the minimiser of a logistic cost."""

import math

import numpy as np
from numba import njit

from dmpc._jit.cache import cached
from dmpc._types import Array

_SETTLED = 1e-9  # a Newton step this small leaves an error of its square
_ITERATIONS = 800  # in the tails a step gains about 1, and exp underflows at −745


@cached(njit, nogil=True)
def solve_logistic(free: Array, gain: Array, t: Array) -> Array:
    """Solve t + gain · sigmoid(t) = free in place, from the guess t, and return sigmoid(t).

    The left side is convex below zero and concave above, so Newton's method is monotone from any
    point between zero and the root. One step from elsewhere on that side of zero lands on such a
    point, or crosses zero and is cut back.
    """
    sigmoids = np.empty(len(t))
    for i in range(len(t)):
        low, high = free[i] - gain[i], free[i]
        low, high = (max(low, 0.0), high) if high > gain[i] / 2 else (low, min(high, 0.0))
        root = min(max(t[i], low), high) if math.isfinite(t[i]) else high
        for _ in range(_ITERATIONS):
            sigmoid = _sigmoid(root)
            step = (root + gain[i] * sigmoid - free[i]) / (1 + gain[i] * sigmoid * _sigmoid(-root))
            root = min(max(root - step, low), high)
            if not abs(step) > _SETTLED * (1 + abs(root)):
                break
        t[i], sigmoids[i] = root, _sigmoid(root)
    return sigmoids


@cached(njit, nogil=True)
def _sigmoid(t: float) -> float:
    return math.exp(min(t, 0.0)) / (1 + math.exp(-abs(t)))
