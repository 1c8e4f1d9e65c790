"""Passes over a thread's variables. Each leaves its sums and maxima in `dual.tally`.

With `pull` for the Lagrangian's linear term and `give` for the reciprocal of the weight, the
minimiser is z = clip(−give · pull). `pull_rate` is Gᵀp, the change of `pull` along p.

`pull` itself is not stored: it follows from z and the cut, the part that the clip took off. Few
variables ever have a cut, so each gets a run of `cuts` only when it first needs one in a solve.
Until then it reads run 0, which is zero, and writes to its thread's spare run.
"""

import math
from typing import TYPE_CHECKING, Any

from dmpc._jit.simd import (
    AHEAD,
    WIDTH,
    Pack,
    advance,
    anywhere,
    fetch,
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
from dmpc._jit.struct import inline
from dmpc.qp.staged import ALWAYS, INPUT, STATE
from dmpc.solvers.dual_cg.products import LEAST_CAUTION, OF_CENTRE, by_stage, column_times, within
from dmpc.solvers.dual_cg.rows import ACTIVE
from dmpc.solvers.dual_cg.team import SUMS

if TYPE_CHECKING:
    from dmpc.solvers.dual_cg.dual import StagedDual

# The maxima that `survey` finds. Sizes are in the norm of the cost.
INPUT_SIZE, ANY_SIZE, NARROWEST, FAINTEST, CAUTION = range(SUMS, SUMS + 5)

# A pinned state makes the inputs far more sensitive to a residual than the metric can tell.
PINNED_CAUTION = 1e3


@inline
def _cut(dual: "StagedDual", v: int) -> Any:
    return advance(dual.cuts, dual.cut_run[v] * dual.stride)


@inline
def _cut_target(dual: "StagedDual", v: int) -> int:
    """The run of `cuts` that takes the variable's new cut."""
    return dual.cut_run[v] if dual.cut_run[v] else dual.spare_run[0]


@inline
def _store_clipped(dual: "StagedDual", v: int, run: int, t: int, free: Pack, give: Pack) -> Pack:
    """Store and return z = clip(free), and store its cut. Slots with no give are not clipped."""
    z = where(give > 0.0, minimum(maximum(free, dual.lb[v]), dual.ub[v]), free)
    store(dual.z, v * dual.stride + t, z)
    store(dual.cuts, run * dual.stride + t, free - z)
    return z


@inline
def _claim(dual: "StagedDual", v: int, clipped: Pack) -> None:
    """Let a variable keep the spare run if it has written its first cut there."""
    if anywhere(clipped) and not dual.cut_run[v]:
        dual.cut_run[v] = dual.spare_run[0]
        dual.spare_run[0] += 1


def lift(dual: "StagedDual", beta: float, multipliers: int) -> None:
    """pull_rate = Gᵀp, as Gᵀs + beta · pull_rate; or pull_rate = Gᵀλ.

    Adds to the tally the curvature Σ give · pull_rate² over free z.
    """
    source = dual.lam if multipliers else dual.s
    stride, lifted, curvature = dual.stride, dual.scratch, fill(0.0)
    for v in range(dual.first_variable, dual.stop_variable):
        column_times(dual, v, source, lifted)
        early, last, cut = dual.give[v], dual.last_give[v], _cut(dual, v)
        for t in range(0, stride, WIDTH):
            at, rate = v * stride + t, load(lifted, t)
            if dual.large:
                fetch(dual.pull_rate, at + AHEAD)
            if beta > 0:
                rate += beta * load(dual.pull_rate, at)
            store(dual.pull_rate, at, rate)
            give = where(load(cut, t) == 0.0, by_stage(dual, early, last, t), 0.0)
            curvature += give * rate * rate
    for ghost in range(dual.owned, dual.mirrored):
        column_times(dual, ghost, source, advance(dual.pull_rate, ghost * stride))
    dual.tally[1] += total(curvature)


def move(dual: "StagedDual", step: float) -> None:
    """pull += step · pull_rate, and z follows. Tallies the fall in slope and the new curvature."""
    stride, fall, curvature = dual.stride, fill(0.0), fill(0.0)
    for v in range(dual.first_variable, dual.stop_variable):
        early, last = dual.give[v], dual.last_give[v]
        cut, run, clipped = _cut(dual, v), _cut_target(dual, v), fill(0.0)
        for t in range(0, stride, WIDTH):
            at, give = v * stride + t, by_stage(dual, early, last, t)
            rate, old = load(dual.pull_rate, at), load(dual.z, at)
            free = old + load(cut, t) - step * give * rate
            z = _store_clipped(dual, v, run, t, free, give)
            fall += rate * (old - z)
            curvature += where(z == free, give * rate, 0.0) * rate
            clipped += magnitude(free - z)
        _claim(dual, v, clipped)
    dual.tally[0], dual.tally[1] = total(fall), total(curvature)


def start(dual: "StagedDual", keep: int, shift: int) -> None:
    """Set the past, the anchors of the proximal terms and z, given pull_rate = Gᵀλ."""
    stride = dual.stride
    dual.spare_run[0] = 1 + dual.first_variable
    for v in range(dual.first_variable, dual.stop_variable):
        z, centre = advance(dual.z, v * stride), advance(dual.centre, v * dual.pitch[OF_CENTRE])
        anchor, clipped = advance(dual.anchor, v * stride), fill(0.0)
        damped = dual.damping[v] + dual.last_damping[v] > 0
        if damped:
            for t in range(1, dual.steps + 1):
                anchor[t] = z[min(t + shift, dual.steps)] if keep else centre[t]
        dual.cut_run[v] = 0
        for t in range(0, stride, WIDTH):
            weight = by_stage(dual, dual.weight[v], dual.last_weight[v], t)
            pull = load(dual.pull_rate, v * stride + t) + dual.price[v] - weight * load(centre, t)
            if damped:
                pull -= by_stage(dual, dual.damping[v], dual.last_damping[v], t) * load(anchor, t)
            give = by_stage(dual, dual.give[v], dual.last_give[v], t)
            free = where(give > 0.0, 0.0 - give * pull, 0.0)
            clipped += magnitude(free - _store_clipped(dual, v, dual.spare_run[0], t, free, give))
        _claim(dual, v, clipped)
        z[0] = dual.past[v]


def move_anchors(dual: "StagedDual") -> None:
    """anchor = z wherever there is a proximal term. Tallies the largest squared move."""
    stride, farthest = dual.stride, 0.0
    for v in range(dual.first_variable, dual.stop_variable):
        if dual.damping[v] + dual.last_damping[v] > 0:
            cut, run = _cut(dual, v), _cut_target(dual, v)
            moved, clipped = fill(0.0), fill(0.0)
            for t in range(0, stride, WIDTH):
                at, old = v * stride + t, load(dual.z, v * stride + t)
                damping = by_stage(dual, dual.damping[v], dual.last_damping[v], t)
                change = old - load(dual.anchor, at)
                give = by_stage(dual, dual.give[v], dual.last_give[v], t)
                free = old + load(cut, t) + give * damping * change
                clipped += magnitude(free - _store_clipped(dual, v, run, t, free, give))
                store(dual.anchor, at, old)
                moved += damping * change * change
            _claim(dual, v, clipped)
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
    for place in range(dual.first_inequality, dual.stop_inequality):
        if dual.busy[place] == ACTIVE:
            caution = max(caution, dual.row_caution[dual.row_at[place]])
    tally = dual.tally
    tally[INPUT_SIZE], tally[ANY_SIZE] = inputs, largest(sizes)
    tally[NARROWEST], tally[FAINTEST] = -narrowest, -faintest
    tally[CAUTION] = max(caution, dual.limits[LEAST_CAUTION])


def measure(dual: "StagedDual") -> None:
    """Set the tally to the variables' cost, as part of the cost and of the Lagrangian."""
    stride, cost = dual.stride, fill(0.0)
    for v in range(dual.first_variable, dual.stop_variable):
        for t in range(0, stride, WIDTH):
            z = load(dual.z, v * stride + t)
            error = z - load(dual.centre, v * dual.pitch[OF_CENTRE] + t)
            cost += 0.5 * by_stage(dual, dual.weight[v], dual.last_weight[v], t) * error * error
            cost += dual.price[v] * within(dual, ALWAYS, t) * z
    dual.tally[0], dual.tally[1], dual.tally[SUMS] = total(cost), total(cost), 0.0
