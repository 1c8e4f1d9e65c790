"""Generators' cost curves, as convex pieces."""

from typing import NamedTuple

import numpy as np

from dmpc._types import Array
from plants.opf.syntax import Table


class Offer(NamedTuple):
    """An output Σ p_k, with lower ≤ p ≤ upper, at the cost Σ (c2 p_k² + c1_k p_k) + c0.

    A polynomial is one piece. A piecewise-linear curve has one for each segment, and its rising
    slopes make an optimum fill them in order.
    """

    lower: Array
    upper: Array
    c2: float
    c1: Array
    c0: float


def read_offers(costs: Table, p_min: Array, p_max: Array) -> list[Offer]:
    """One offer for each row of gencost, in MW and $/h."""
    model, count = costs.column(1, "the cost model"), costs.column(4, "n")
    costs.require(np.isin(model, (1, 2)), "the cost model must be 1 (piecewise) or 2 (polynomial)")
    costs.require((count >= 0) & (count % 1 == 0), "n must be a whole number, not negative")
    needed = np.where(model == 1, 2, 1) * count
    costs.require(4 + needed <= costs.values.shape[1], "the row has fewer values than n asks for")
    offers = []
    for k, line in enumerate(costs.lines):
        values = costs.values[k, 4 : 4 + int(needed[k])]
        try:
            if not np.isfinite(values).all():
                raise ValueError("the cost must be finite")
            offers.append(
                (_piecewise if model[k] == 1 else _polynomial)(values, p_min[k], p_max[k])
            )
        except ValueError as error:
            raise ValueError(f"line {line}: gencost: {error}") from None
    return offers


def _polynomial(coefficients: Array, low: float, high: float) -> Offer:
    c2, c1, c0 = np.append(np.zeros(3), coefficients)[-3:]
    if coefficients[:-3].any():
        raise ValueError("polynomial costs of a degree above 2 are not supported")
    if c2 < 0:
        raise ValueError(f"the cost is not convex: its quadratic coefficient is {c2:g}")
    return Offer(np.array([low]), np.array([high]), c2, np.array([c1]), c0)


def _piecewise(points: Array, low: float, high: float) -> Offer:
    """The curve through (p, cost) points, whose end segments go on as far as the limits."""
    p, cost = points[::2], points[1::2]
    if len(p) < 2 or (np.diff(p) <= 0).any():
        raise ValueError("a piecewise-linear cost needs two or more points, in rising order of MW")
    given = np.diff(cost) / np.diff(p)
    # Points on a straight line, printed with few digits, give slopes that fall a little.
    slopes = np.maximum.accumulate(given)
    if (slopes - given) @ np.diff(p) > 1e-6 * np.abs(cost).max():
        raise ValueError("the piecewise-linear cost is not convex: its slopes must not fall")
    corners = p[1:-1]
    first = int((corners <= low).sum())
    ends = np.append(corners[(low < corners) & (corners < high)], high)
    lower, upper = np.append(low, np.zeros(len(ends) - 1)), np.diff(ends, prepend=0.0)
    constant = cost[first] - slopes[first] * p[first]
    return Offer(lower, upper, 0.0, slopes[first : first + len(ends)], float(constant))
