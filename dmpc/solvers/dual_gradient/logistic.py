"""The one scalar equation behind the minimiser of a logistic cost."""

import math

import numpy as np
from numba import njit

from dmpc._jit.cache import cached
from dmpc._types import Array


@cached(njit, nogil=True)
def logistic_shares(free: Array, reach: Array, t: Array) -> Array:
    """Solve t + reach · sigmoid(t) = free in place, from the guess t, and return sigmoid(t).

    The left side is convex below zero and concave above, so Newton's method is monotone from any
    point between zero and the root. One step from elsewhere on that side of zero lands on such a
    point, or crosses zero and is cut back.
    """
    shares = np.empty(len(t))
    for i in range(len(t)):
        low, high = free[i] - reach[i], free[i]
        low, high = (max(low, 0.0), high) if high > reach[i] / 2 else (low, min(high, 0.0))
        root = min(max(t[i], low), high) if math.isfinite(t[i]) else high
        for _ in range(800):
            share = _sigmoid(root)
            step = (root + reach[i] * share - free[i]) / (1 + reach[i] * share * _sigmoid(-root))
            root = min(max(root - step, low), high)
            if not abs(step) > 1e-9 * (1 + abs(root)):
                break
        t[i], shares[i] = root, _sigmoid(root)
    return shares


@cached(njit, nogil=True)
def _sigmoid(t: float) -> float:
    return math.exp(min(t, 0.0)) / (1 + math.exp(-abs(t)))
