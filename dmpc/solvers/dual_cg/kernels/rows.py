"""Passes over a thread's rows. Each leaves its results in `work.sums` and `work.maxima`.

The new direction is p ← s + beta · p. On the equalities that sum waits for the next gradient,
which reads s and p anyway. On the inequalities `new_direction` cuts p, and sets s to match.
"""

import math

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
from dmpc.qp.staged import EARLY, LAST
from dmpc.solvers.dual_cg.kernels import preconditioner, single_block
from dmpc.solvers.dual_cg.kernels.preconditioner import COLUMNS, ENDS, FIRST_ROW, LANES, ROWS
from dmpc.solvers.dual_cg.kernels.workspace import (
    ACTIVE,
    INACTIVE,
    LEAVING,
    Workspace,
    at_stage,
    row_times_z,
    stages,
    within,
)

_CANCELLED = 1e-13  # a multiplier that a step shrinks to this part of itself was meant to be zero


@inline
def _prefetch(work: Workspace, row_slot: int, variable_slot: int) -> None:
    """The processor loses track of this pass's many streams. It reads up to two z for each λ."""
    fetch(work.s, row_slot + AHEAD)
    fetch(work.p, row_slot + AHEAD)
    fetch(work.lam, row_slot + AHEAD)
    fetch(work.z, variable_slot)
    fetch(work.z, variable_slot + WIDTH)


def equality_gradient(work: Workspace, step: float, beta: float) -> None:
    """p = s + beta · p, λ += step · p, r = G z − offset − e λ − level and s = W⁻¹r.

    It goes batch by batch, so that r stays in cache.
    sums = (rᵀs, rᵀ(the previous s), rᵀp) and maxima = (the largest rᵀs of a block,).
    """
    stride = work.stride
    rs, rs_before, rp, peak = fill(0.0), fill(0.0), fill(0.0), fill(0.0)
    for index in range(work.first_batch, work.stop_batch):
        batch = advance(work.batches, index * COLUMNS)
        first, count = batch[FIRST_ROW], batch[LANES] * (batch[ROWS] + batch[ENDS])
        # The next batch most likely reads the variables after the last one that this one reads.
        last = work.row_start[work.row_at[first + count - 1] + 1]
        onward = work.row_shift[last - 1] + stride if last else 0
        for k in range(count):
            row, at = work.row_at[first + k], (first + k) * stride
            residual, window = advance(work.scratch, k * stride), work.window[row]
            row_times_z(work, row, residual)
            for t in range(0, stride, WIDTH):
                if work.prefetch:
                    _prefetch(work, at + t, onward + 2 * (k * stride + t))
                s = load(work.s, at + t)
                p = s + beta * load(work.p, at + t)
                lam = load(work.lam, at + t) + step * p
                store(work.p, at + t, p)
                store(work.lam, at + t, lam)
                value = load(residual, t) - stages(work.offset, row, t)
                r = value - stages(work.compliance, row, t) * lam - stages(work.lower, row, t)
                r = r * within(work, window, t)
                store(residual, t, r)
                rs_before += r * s
                rp += r * p
        if work.single_block:
            by_block = fill(single_block.solve(work, batch[ROWS], batch[ENDS]))
            rs += by_block * (1 / WIDTH)
        else:
            by_block = preconditioner.solve(work, batch)
            rs += by_block
        peak = maximum(peak, by_block)
    work.sums[0], work.sums[1], work.sums[2] = total(rs), total(rs_before), total(rp)
    work.maxima[0] = largest(peak)


@inline
def _sign(value: Pack) -> Pack:
    return where(value > 0.0, 1.0, where(value < 0.0, -1.0, 0.0))


@inline
def _excess(value: Pack, lower: Pack, upper: Pack) -> Pack:
    return value - minimum(maximum(value, lower), upper)


@inline
def _violation(work: Workspace, row: int, t: int, value: Pack) -> Pack:
    excess = _excess(value, stages(work.lower, row, t), stages(work.upper, row, t))
    return magnitude(excess) * within(work, work.window[row], t)


def inequality_gradient(work: Workspace, step: float) -> None:
    """The same for the inequalities, whose preconditioner is diagonal; it adds to the results.

    A multiplier is positive on the upper side and negative on the lower. Most rows are inactive,
    with no multiplier and no violation, and are only checked.
    """
    stride, product, rs_before = work.stride, work.scratch, fill(0.0)
    for position in range(work.first_inequality, work.stop_inequality):
        row, at = work.row_at[position], position * stride
        row_times_z(work, row, product)
        if work.activity[position] == INACTIVE:
            violated = fill(0.0)
            for t in range(0, stride, WIDTH):
                violated += _violation(work, row, t, load(product, t) - stages(work.offset, row, t))
            if not anywhere(violated):
                continue
        rs, active, moving = fill(0.0), fill(0.0), fill(0.0)
        for t in range(0, stride, WIDTH):
            lower, upper = stages(work.lower, row, t), stages(work.upper, row, t)
            old, p, W = load(work.lam, at + t), load(work.p, at + t), stages(work.diagonal, row, t)
            lam = old + step * p
            lam = where(magnitude(lam) < _CANCELLED * magnitude(old), 0.0, lam)
            value = load(product, t) - stages(work.offset, row, t)
            value -= stages(work.compliance, row, t) * lam
            # The side on which a projected gradient step would leave λ, which may be the other one.
            heading = _excess(value + W * lam, lower, upper)
            side = where(heading == 0.0, lam, heading)
            r = where(side > 0.0, value - upper, where(side < 0.0, value - lower, 0.0))
            r = r * within(work, work.window[row], t)
            s = where(heading == 0.0, 0.0 - lam, stages(work.inverse_diagonal, row, t) * r)
            rs_before += W * s * load(work.projected_step, at + t)
            rs += W * s * s
            active += magnitude(lam) + magnitude(s)
            moving += magnitude(p)
            store(work.lam, at + t, lam)
            store(work.projected_step, at + t, s)
            store(work.gradient, at + t, r)
        activity = ACTIVE if anywhere(active) else LEAVING if anywhere(moving) else INACTIVE
        work.activity[position] = activity
        for t in range(0, stride if activity == INACTIVE else 0, WIDTH):
            store(work.s, at + t, 0.0)
        work.sums[0] += total(rs)
        work.maxima[0] = max(work.maxima[0], total(rs))
    work.sums[1] += total(rs_before)


def new_direction(work: Workspace, beta: float, expected_step: float) -> None:
    """p = s + beta · p on the inequalities, cut as `Dual.new_direction` asks.

    sums = (their rᵀp less the rᵀs that the gradient counted, 0, pᵀe p over all rows) and
    maxima = (the reciprocal of the longest step,).
    """
    stride = work.stride
    slope, curvature, rs, fastest = fill(0.0), fill(0.0), fill(0.0), fill(0.0)
    for position in range(work.first_equality, work.stop_equality):
        row, at = work.row_at[position], position * stride
        if row >= 0 and at_stage(work, work.compliance, row, 1) > 0:
            for t in range(0, stride, WIDTH):
                p = load(work.s, at + t) + beta * load(work.p, at + t)
                curvature += stages(work.compliance, row, t) * p * p
    for position in range(work.first_inequality, work.stop_inequality):
        row, at = work.row_at[position], position * stride
        for t in range(0, 0 if work.activity[position] == INACTIVE else stride, WIDTH):
            lam, s = load(work.lam, at + t), load(work.projected_step, at + t)
            momentum = beta * load(work.p, at + t)
            p = s + momentum
            # A multiplier that is zero, or bound for the other side, may only follow s. Its
            # slope is the one past zero, which is the smaller.
            sign = where((lam + s) * _sign(lam) < 0.0, 0.0, _sign(lam))
            p = where((lam + expected_step * p) * sign < 0.0, lam * (-1.0 / expected_step), p)
            p = where(sign == 0.0, where(p * _sign(s) > 0.0, p, 0.0), p)
            store(work.p, at + t, p)
            store(work.s, at + t, p - momentum)
            slope += p * load(work.gradient, at + t)
            curvature += stages(work.compliance, row, t) * p * p
            rs += stages(work.diagonal, row, t) * s * s
            fastest = maximum(fastest, where(sign == 0.0, 0.0, (0.0 - p) / lam))
    work.sums[0], work.sums[1], work.sums[2] = total(slope - rs), 0.0, total(curvature)
    work.maxima[0] = largest(fastest)


@inline
def _own_count(work: Workspace) -> int:
    return work.stop_equality - work.first_equality + work.stop_inequality - work.first_inequality


@inline
def _own_position(work: Workspace, k: int) -> int:
    """The thread's k-th position: its equalities come first, then its inequalities."""
    beyond = work.first_equality + k - work.stop_equality
    return work.first_equality + k if beyond < 0 else work.first_inequality + beyond


def initialise(work: Workspace, warm: int, shift: int) -> None:
    """Clear λ, or keep it: one stage earlier if `shift`, and only where its side has a limit."""
    stride = work.stride
    for k in range(_own_count(work)):
        position = _own_position(work, k)
        row, lam = work.row_at[position], advance(work.lam, position * stride)
        work.activity[position] = ACTIVE
        for t in range(0, 0 if warm else stride, WIDTH):
            store(lam, t, 0.0)
            store(work.p, position * stride + t, 0.0)
            store(work.s, position * stride + t, 0.0)
        if warm and shift and row >= 0 and work.window[row] != LAST:
            for t in range(1, work.steps - (work.window[row] == EARLY)):
                lam[t] = lam[t + 1]
        for t in range(0, stride if position >= work.first_inequality else 0, WIDTH):
            limit = where(
                load(lam, t) > 0.0, stages(work.upper, row, t), stages(work.lower, row, t)
            )
            store(lam, t, where(magnitude(limit) < math.inf, load(lam, t), 0.0))


def evaluate(work: Workspace) -> None:
    """Add the rows' cost and their part of the Lagrangian to sums. maxima = (the violation,)."""
    stride, product = work.stride, work.scratch
    cost, lagrangian, worst = fill(0.0), fill(0.0), fill(0.0)
    for k in range(_own_count(work)):
        position = _own_position(work, k)
        row = work.row_at[position]
        if row < 0:
            continue
        row_times_z(work, row, product)
        soft = at_stage(work, work.compliance, row, 1) > 0
        for t in range(0, stride, WIDTH):
            value = load(product, t) - stages(work.offset, row, t)
            violation = _violation(work, row, t, value)
            lam, compliance = load(work.lam, position * stride + t), stages(work.compliance, row, t)
            if soft:
                cost += where(compliance > 0.0, 0.5 * violation * violation / compliance, 0.0)
            else:
                worst = maximum(worst, violation)
            lower, upper = stages(work.lower, row, t), stages(work.upper, row, t)
            limit = where(lam > 0.0, upper, where(lam < 0.0, lower, 0.0))
            lagrangian += lam * (value - limit - 0.5 * compliance * lam)
    work.sums[0] += total(cost)
    work.sums[1] += total(lagrangian)
    work.maxima[0] = largest(worst) if math.isfinite(total(lagrangian)) else math.inf
