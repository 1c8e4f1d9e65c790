"""Passes over a thread's variables. Each leaves its results in `work.sums` and `work.maxima`.

With g for the Lagrangian's linear term, which holds Gᵀλ, its minimiser is z = clip(−H⁻¹g).
g itself is not stored: it follows from z and from what the clip took off. Few variables are ever
clipped, so each gets a line of `clipped` only when it first needs one in a solve. Until then it
reads line 0, which is zero, and writes to its thread's spare line.
"""

import math
from typing import Any

from dmpc._jit.kernel import helper, short_loops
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
from dmpc.qp.staged import ALWAYS, INPUT, STATE
from dmpc.solvers.dual_cg.kernels.workspace import (
    ACTIVE,
    Workspace,
    at_stage,
    by_window,
    product,
    stages,
    weights,
    within,
)


@helper
def _clipped_lines(work: Workspace, v: int) -> tuple[Any, Any]:
    """Where the variable reads what was clipped, and where it writes that."""
    line, stride = work.clipped_line[v], work.stride
    target = line if line else work.spare_line
    return advance(work.clipped, line * stride), advance(work.clipped, target * stride)


@helper
def _clip(work: Workspace, v: int, t: int, free: Pack, inverse: Pack, clipped: Any) -> Pack:
    """Store and return z = clip(free), and store the rest. Only the stages are clipped."""
    bounded = minimum(maximum(free, stages(work.lb, v, t)), stages(work.ub, v, t))
    z = where(inverse > 0.0, bounded, free)
    store(work.z, v * work.stride + t, z)
    store(clipped, t, free - z)
    return z


@helper
def _claim_line(work: Workspace, v: int, written: Pack) -> None:
    """Let a variable keep the spare line if it has written anything there."""
    if anywhere(written) and not work.clipped_line[v]:
        work.clipped_line[v] = work.spare_line
        work.spare_line += 1


@helper
def _has_proximal_term(work: Workspace, v: int) -> bool:
    short_loops()
    found = fill(0.0)
    for t in range(0, work.stride if work.has_proximal else 0, WIDTH):
        found += weights(work, work.proximal_weight, v, t)
    return anywhere(found)


# The two passes of every iteration have a short path for the usual variable: one that is not
# clipped, and whose weight and bounds do not vary along the horizon.


@helper
def _is_usual(work: Workspace, v: int) -> bool:
    constant = (work.inverse_weight[1] == 2) & (work.lb[1] == 1) & (work.ub[1] == 1)
    return constant & (work.clipped_line[v] == 0)


@helper
def _update_Gt_p(given: Any, t: int, Gt_s: Pack) -> Pack:
    """Returns the usual variable's curvature. With beta = 0 an old NaN does not count."""
    work, line, beta, early, last = given
    Gt_p = where(fill(beta) > 0.0, Gt_s + beta * load(line, t), Gt_s)
    store(line, t, Gt_p)
    return by_window(work, early, last, t) * Gt_p * Gt_p


def multiply_transposed(work: Workspace, beta: float, of_multipliers: int) -> None:
    """Gt_p = Gᵀs + beta · Gt_p, or Gᵀλ. Adds the curvature Σ H⁻¹(Gᵀp)² of free z to sums[1]."""
    short_loops()
    source, stride, curvature = work.lam if of_multipliers else work.s, work.stride, fill(0.0)
    inverses = work.inverse_weight[0]
    for v in range(work.first_variable, work.stop_variable + work.variables - work.owned):
        line = advance(work.Gt_p, v * stride)
        for t in range(0, stride if work.prefetch else 0, WIDTH):
            fetch(line, t + AHEAD)
        given = work, line, beta if v < work.owned else 0.0, inverses[2 * v], inverses[2 * v + 1]
        usual = product(work.Gt, v, source, stride, False, _update_Gt_p, given)
        if v >= work.owned:  # a ghost's part goes to its owner
            continue
        if _is_usual(work, v):
            curvature += usual
            continue
        for t in range(0, stride, WIDTH):
            free = load(work.clipped, work.clipped_line[v] * stride + t) == 0.0
            inverse = where(free, weights(work, work.inverse_weight, v, t), 0.0)
            curvature += inverse * load(line, t) * load(line, t)
    work.sums[1] += total(curvature)


def move(work: Workspace, step: float) -> None:
    """g += step · Gᵀp, and z follows. sums = (the fall in slope, the new curvature)."""
    short_loops()
    stride, fall, curvature = work.stride, fill(0.0), fill(0.0)
    for v in range(work.first_variable, work.stop_variable):
        left = step
        if _is_usual(work, v):
            own, outside, lb, ub = fill(0.0), fill(0.0), work.lb[0][v], work.ub[0][v]
            early, last = work.inverse_weight[0][2 * v], work.inverse_weight[0][2 * v + 1]
            for t in range(0, stride, WIDTH):
                at, Gt_p = v * stride + t, load(work.Gt_p, v * stride + t)
                rate = by_window(work, early, last, t) * Gt_p
                free = load(work.z, at) - step * rate
                store(work.z, at, free)
                own += rate * Gt_p
                outside += (free - minimum(maximum(free, lb), ub)) * rate
            fall, left = fall + step * own, 0.0  # all that may be left to do is to clip
            if not anywhere(outside):
                curvature += own
                continue
        (before, after), written = _clipped_lines(work, v), fill(0.0)
        for t in range(0, stride, WIDTH):
            at, inverse = v * stride + t, weights(work, work.inverse_weight, v, t)
            Gt_p, old = load(work.Gt_p, at), load(work.z, at)
            free = old + load(before, t) - left * inverse * Gt_p
            z = _clip(work, v, t, free, inverse, after)
            fall += Gt_p * (old - z)
            curvature += where(z == free, inverse * Gt_p, 0.0) * Gt_p
            written += magnitude(free - z)
        _claim_line(work, v, written)
    work.sums[0], work.sums[1] = total(fall), total(curvature)


def initialise(work: Workspace, warm: int, shift: int) -> None:
    """Set the past, the centres of the proximal terms and z, given Gᵀλ in Gt_p."""
    short_loops()
    stride = work.stride
    work.spare_line = 1 + work.first_variable
    for v in range(work.first_variable, work.stop_variable):
        z, proximal = advance(work.z, v * stride), _has_proximal_term(work, v)
        proximal_centre = advance(work.proximal_centre, v * stride)
        for t in range(1, work.steps + 1 if proximal else 0):
            moved = z[min(t + shift, work.steps)]
            proximal_centre[t] = moved if warm else at_stage(work, work.centre, v, t)
        work.clipped_line[v] = 0
        clipped, written = _clipped_lines(work, v)[1], fill(0.0)
        for t in range(0, stride, WIDTH):
            g = load(work.Gt_p, v * stride + t) + stages(work.price, v, t)
            g -= weights(work, work.weight, v, t) * stages(work.centre, v, t)
            if proximal:
                g -= weights(work, work.proximal_weight, v, t) * load(proximal_centre, t)
            inverse = weights(work, work.inverse_weight, v, t)
            free = where(inverse > 0.0, 0.0 - inverse * g, 0.0)
            written += magnitude(free - _clip(work, v, t, free, inverse, clipped))
        _claim_line(work, v, written)
        z[0] = work.past[v]


def recentre(work: Workspace) -> None:
    """Centre each proximal term on z, which then follows. maxima = (the largest squared move,)."""
    short_loops()
    stride, farthest = work.stride, 0.0
    for v in range(work.first_variable, work.stop_variable):
        if _has_proximal_term(work, v):
            (before, after), written, moved = _clipped_lines(work, v), fill(0.0), fill(0.0)
            for t in range(0, stride, WIDTH):
                at, old = v * stride + t, load(work.z, v * stride + t)
                weight = weights(work, work.proximal_weight, v, t)
                inverse = weights(work, work.inverse_weight, v, t)
                change = old - load(work.proximal_centre, at)
                free = old + load(before, t) + inverse * weight * change
                written += magnitude(free - _clip(work, v, t, free, inverse, after))
                store(work.proximal_centre, at, old)
                moved += weight * change * change
            _claim_line(work, v, written)
            farthest = max(farthest, total(moved))
    work.maxima[0] = farthest


def find_scales(work: Workspace) -> None:
    """maxima = the arguments of `stopping.tolerance`, with minima negated, and the safety factor.

    An input has its range at the first stage at which it is free, or else its largest value. A
    price on a variable with no weight is a scale too: a heavy proximal term would hide it.
    """
    short_loops()
    stride = work.stride
    inputs, narrowest, smallest = 0.0, math.inf, math.inf
    sizes, room = fill(0.0), fill(math.inf)
    for v in range(work.first_variable, work.stop_variable):
        peak, price, unit = fill(0.0), fill(0.0), work.unit[v]
        for t in range(0, stride, WIDTH):
            peak = maximum(peak, magnitude(load(work.z, v * stride + t)) * within(work, ALWAYS, t))
        sizes = maximum(sizes, unit * peak)
        if work.role[v] == STATE and work.clipped_line[v]:
            for t in range(0, stride, WIDTH):
                z, stage = load(work.z, v * stride + t), within(work, ALWAYS, t)
                gap = minimum(z - stages(work.lb, v, t), stages(work.ub, v, t) - z)
                room = minimum(room, where(stage > 0.0, gap, math.inf))
        for t in range(0, stride if work.has_proximal else 0, WIDTH):
            weightless = weights(work, work.proximal_weight, v, t) > 0.0
            price = maximum(price, where(weightless, magnitude(stages(work.price, v, t)), 0.0))
        if work.has_proximal and anywhere(price):
            smallest = min(smallest, largest(price) / unit)
        for t in range(1, work.steps + 1 if work.role[v] == INPUT else 0):
            span = at_stage(work, work.ub, v, t) - at_stage(work, work.lb, v, t)
            if span > 0:
                size = unit * largest(peak)
                inputs, narrowest = max(inputs, size), min(narrowest, unit * span)
                smallest = smallest if span < math.inf else min(smallest, size)
                break
    safety = work.state_limit_safety if largest(0.0 - room) >= 0 else 1.0
    for position in range(work.first_inequality, work.stop_inequality):
        if work.activity[position] == ACTIVE:
            safety = max(safety, work.row_safety[work.row_at[position]])
    maxima = work.maxima
    maxima[0], maxima[1], maxima[2], maxima[3] = inputs, largest(sizes), -narrowest, -smallest
    maxima[4] = max(safety, work.least_safety)


def evaluate(work: Workspace) -> None:
    """sums = (the variables' cost, the same as part of the Lagrangian)."""
    stride, cost = work.stride, fill(0.0)
    for v in range(work.first_variable, work.stop_variable):
        for t in range(0, stride, WIDTH):
            z = load(work.z, v * stride + t)
            error = z - stages(work.centre, v, t)
            cost += 0.5 * weights(work, work.weight, v, t) * error * error
            cost += stages(work.price, v, t) * within(work, ALWAYS, t) * z
    work.sums[0] = work.sums[1] = total(cost)
