"""Passes over a thread's variables. Each leaves its sums and maxima in `dual.tally`.

`pull` is the Lagrangian's linear term, so its minimiser is z = clip(−give · pull), where `give`
is the reciprocal of the weight. `pull_rate` is Gᵀp, the change of `pull` along p.
"""

import math
from typing import TYPE_CHECKING

from dmpc.solver.staged.bundle import inline
from dmpc.solver.staged.products import by_stage, column_times, within
from dmpc.solver.staged.qp import ALWAYS, INPUT, STATE
from dmpc.solver.staged.simd import (
    WIDTH,
    Pack,
    advance,
    fill,
    largest,
    load,
    magnitude,
    maximum,
    minimum,
    store,
    total,
    where,
)
from dmpc.solver.staged.team import SUMS

if TYPE_CHECKING:
    from dmpc.solver.staged.dual import StagedDual

# The maxima that `survey` finds. Sizes are in the norm of the cost.
INPUT_SIZE, ANY_SIZE, NARROWEST, FAINTEST, CAUTION = range(SUMS, SUMS + 5)

# A pinned state makes the inputs far more sensitive to a residual than the metric can tell.
PINNED_CAUTION = 1e3


@inline
def _if_free(z: Pack, lb: float, ub: float, value: Pack) -> Pack:
    return where(z > lb, where(z < ub, value, 0.0), 0.0)


@inline
def _minimiser(pull: Pack, give: Pack, lb: float, ub: float, old: Pack) -> Pack:
    """The new z in the stages' slots; the past and the padding, with no give, stay."""
    return where(give > 0.0, minimum(maximum(0.0 - give * pull, lb), ub), old)


def lift(dual: "StagedDual", multipliers: int) -> None:
    """pull_rate = Gᵀp, or Gᵀλ. Adds to the tally the curvature Σ give · pull_rate² over free z."""
    source = dual.lam if multipliers else dual.p
    stride, curvature = dual.stride, fill(0.0)
    for v in range(dual.first_variable, dual.stop_variable):
        rate = advance(dual.pull_rate, v * stride)
        column_times(dual, v, source, rate)
        lb, ub, early, last = dual.lb[v], dual.ub[v], dual.give[v], dual.last_give[v]
        for t in range(0, stride, WIDTH):
            give = _if_free(load(dual.z, v * stride + t), lb, ub, by_stage(dual, early, last, t))
            curvature += give * load(rate, t) * load(rate, t)
    for ghost in range(dual.owned, dual.mirrored):
        column_times(dual, ghost, source, advance(dual.pull_rate, ghost * stride))
    dual.tally[1] += total(curvature)


def move(dual: "StagedDual", step: float) -> None:
    """pull += step · pull_rate, and z follows. Tallies the fall in slope and the new curvature."""
    stride, fall, curvature = dual.stride, fill(0.0), fill(0.0)
    for v in range(dual.first_variable, dual.stop_variable):
        lb, ub, early, last = dual.lb[v], dual.ub[v], dual.give[v], dual.last_give[v]
        for t in range(0, stride, WIDTH):
            at, give = v * stride + t, by_stage(dual, early, last, t)
            rate, old = load(dual.pull_rate, at), load(dual.z, at)
            pull = load(dual.pull, at) + step * rate
            z = _minimiser(pull, give, lb, ub, old)
            store(dual.pull, at, pull)
            store(dual.z, at, z)
            fall += rate * (old - z)
            curvature += _if_free(z, lb, ub, give) * rate * rate
    dual.tally[0], dual.tally[1] = total(fall), total(curvature)


def start(dual: "StagedDual", keep: int, shift: int) -> None:
    """Set the past, the anchors of the proximal terms, pull and z, given pull_rate = Gᵀλ."""
    stride = dual.stride
    for v in range(dual.first_variable, dual.stop_variable):
        z, centre = advance(dual.z, v * stride), advance(dual.centre, v * stride)
        anchor = advance(dual.anchor, v * stride)
        damped = dual.damping[v] + dual.last_damping[v] > 0
        if damped:
            for t in range(1, dual.steps + 1):
                anchor[t] = z[min(t + shift, dual.steps)] if keep else centre[t]
        for t in range(0, stride, WIDTH):
            weight = by_stage(dual, dual.weight[v], dual.last_weight[v], t)
            pull = load(dual.pull_rate, v * stride + t) + dual.price[v] - weight * load(centre, t)
            if damped:
                pull -= by_stage(dual, dual.damping[v], dual.last_damping[v], t) * load(anchor, t)
            give = by_stage(dual, dual.give[v], dual.last_give[v], t)
            store(dual.pull, v * stride + t, pull)
            store(z, t, _minimiser(pull, give, dual.lb[v], dual.ub[v], fill(0.0)))
        z[0] = dual.past[v]


def move_anchors(dual: "StagedDual") -> None:
    """anchor = z wherever there is a proximal term. Tallies the largest squared move."""
    stride, farthest = dual.stride, 0.0
    for v in range(dual.first_variable, dual.stop_variable):
        if dual.damping[v] + dual.last_damping[v] > 0:
            moved = fill(0.0)
            for t in range(0, stride, WIDTH):
                at, old = v * stride + t, load(dual.z, v * stride + t)
                damping = by_stage(dual, dual.damping[v], dual.last_damping[v], t)
                change = old - load(dual.anchor, at)
                pull = load(dual.pull, at) - damping * change
                give = by_stage(dual, dual.give[v], dual.last_give[v], t)
                store(dual.anchor, at, old)
                store(dual.pull, at, pull)
                store(dual.z, at, _minimiser(pull, give, dual.lb[v], dual.ub[v], old))
                moved += damping * change * change
            farthest = max(farthest, total(moved))
    dual.tally[SUMS] = farthest


def survey(dual: "StagedDual") -> None:
    """Tally what decides how accurate z must be. The two minima are tallied negated."""
    stride = dual.stride
    inputs, narrowest, faintest = 0.0, math.inf, math.inf
    sizes, room = fill(0.0), fill(math.inf)
    for v in range(dual.first_variable, dual.stop_variable):
        peak, lb, ub, unit = fill(0.0), dual.lb[v], dual.ub[v], dual.unit[v]
        for t in range(0, stride, WIDTH):
            z, active = load(dual.z, v * stride + t), within(dual, ALWAYS, t)
            peak = maximum(peak, magnitude(z) * active)
            if dual.role[v] == STATE:
                room = minimum(room, where(active > 0.0, minimum(z - lb, ub - z), math.inf))
        sizes = maximum(sizes, unit * peak)
        if dual.role[v] == INPUT and lb < ub:
            size = unit * largest(peak)
            inputs = max(inputs, size)
            if ub - lb < math.inf:
                narrowest = min(narrowest, unit * (ub - lb))
            else:
                faintest = min(faintest, size)
    caution = PINNED_CAUTION if largest(0.0 - room) >= 0 else 1.0
    for row in range(dual.first_inequality, dual.stop_inequality):
        if dual.busy[row]:
            caution = max(caution, dual.row_caution[row])
    tally = dual.tally
    tally[INPUT_SIZE], tally[ANY_SIZE] = inputs, largest(sizes)
    tally[NARROWEST], tally[FAINTEST] = -narrowest, -faintest
    tally[CAUTION] = max(caution, dual.limits[1])


def measure(dual: "StagedDual") -> None:
    """Set the tally to the variables' cost, as part of the cost and of the Lagrangian."""
    stride, cost = dual.stride, fill(0.0)
    for v in range(dual.first_variable, dual.stop_variable):
        for t in range(0, stride, WIDTH):
            z = load(dual.z, v * stride + t)
            error = z - load(dual.centre, v * stride + t)
            cost += 0.5 * by_stage(dual, dual.weight[v], dual.last_weight[v], t) * error * error
            cost += dual.price[v] * within(dual, ALWAYS, t) * z
    dual.tally[0], dual.tally[1], dual.tally[SUMS] = total(cost), total(cost), 0.0
