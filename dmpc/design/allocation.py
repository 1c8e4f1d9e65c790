"""Moving spare inputs into their limits, among steady states that have the same outputs."""

from collections.abc import Callable

import numpy as np

from dmpc._types import Array
from dmpc.comm.link import Link

_MAX_ITERATIONS = 200
_LINE_SEARCH_STEPS = 20
_TOL = 1e-7  # of the excess, relative to the inputs
_LINE_TOL = 1e-3  # of the slope at the start of a line search
_OF_BRACKET = 0.9  # a longer Newton step may jump to and fro, so the bracket is halved instead
_STATIONARY = 1e-9  # the fraction of the squared excess that a gradient step must be able to undo


def allocate(
    point: Array, box: Array, weights: Array, project: Callable[[Array], Array], link: Link
) -> Array:
    """Minimises the weighted squares of the inputs' excess over the `box`, by conjugate gradients.

    `point` has a column (x, u) for each steady state. `project` gives the change of (x, u) that
    keeps the outputs and is nearest, in these weights, to a change of u.
    """
    inputs = slice(len(point) - len(weights), None)

    def excess_of(u: Array) -> Array:
        return u - np.minimum(np.maximum(u, box[0]), box[1])

    def dots(*products: Array) -> Array:
        sums = np.concatenate([weights @ product for product in products])
        return link.reduce(sums)[0].reshape(len(products), -1)

    excess, direction, last = excess_of(point[inputs]), 0 * point, np.zeros(point.shape[1])
    if not link.total(excess.any()):
        return point
    before, size = excess, dots(point[inputs] ** 2 + excess**2)[0]
    for _ in range(_MAX_ITERATIONS):
        gradient = project(excess)
        squares, norm, overlap = dots(excess**2, *(gradient[inputs] * e for e in (excess, before)))
        live = (squares > _TOL**2 * size) & (norm > _STATIONARY * squares)
        if not live.any():
            break
        polak_ribiere = np.maximum(_ratio(norm - overlap, last), 0)
        direction = live * (gradient + polak_ribiere * direction)

        # Newton's method on the piecewise linear slope, kept within a bracket.
        u, du, length = point[inputs], direction[inputs], np.zeros(len(live))
        low, high, before = length, np.full(len(live), np.inf), excess
        for step in range(_LINE_SEARCH_STEPS):
            slope, curvature = dots(du * excess, du**2 * (excess != 0))
            searching = live & ((np.abs(slope) > _LINE_TOL * norm) | (step == 0))
            if not searching.any():
                break
            low, high = np.where(slope > 0, length, low), np.where(slope < 0, length, high)
            newton = np.maximum(length + _ratio(slope, curvature), 0)
            cycles = np.abs(newton - length) > _OF_BRACKET * (high - low)
            length = np.where(searching, np.where(cycles, (low + high) / 2, newton), length)
            excess = excess_of(u - length * du)
        point, last = point - length * direction, norm
    return point


def _ratio(a: Array, b: Array) -> Array:
    return np.divide(a, b, np.zeros(len(a)), where=b > 0)
