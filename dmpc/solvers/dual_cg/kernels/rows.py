"""Passes over a thread's rows. Each leaves its results in `work.sums` and `work.maxima`.

The new direction is p ← s + beta · p. On the equalities that sum waits for the next gradient,
which reads s and p anyway. On the inequalities `new_direction` cuts p, and sets s to match.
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
from dmpc._jit.struct import Kernel
from dmpc.qp.staged import EARLY, LAST
from dmpc.solvers.dual_cg.kernels import preconditioner, single_block
from dmpc.solvers.dual_cg.kernels.preconditioner import COLUMNS, ENDS, FIRST_ROW, LANES, ROWS
from dmpc.solvers.dual_cg.kernels.workspace import (
    ACTIVE,
    INACTIVE,
    LEAVING,
    Workspace,
    product,
    row_times_z,
    stages,
    within,
)

_CANCELLED = 1e-13  # a multiplier that a step shrinks to this part of itself was meant to be zero


class Preconditioned(Workspace):
    """The solves are kernels of their own, because a large helper is optimised in each caller."""

    solve_batch = Kernel(preconditioner.solve)
    solve_single_block = Kernel(single_block.solve)


@helper
def _prefetch(work: Workspace, row_slot: int, variable_slot: int) -> None:
    """The processor loses track of this pass's many streams. It reads up to two z for each λ."""
    fetch(work.s, row_slot + AHEAD)
    fetch(work.p, row_slot + AHEAD)
    fetch(work.lam, row_slot + AHEAD)
    fetch(work.z, variable_slot)
    fetch(work.z, variable_slot + WIDTH)


@helper
def _is_soft(work: Workspace, row: int) -> bool:
    compliance, columns = work.compliance
    return compliance[row if columns == 1 else row * columns + 1] > 0


@helper
def _store_residual(given: Any, t: int, value: Pack) -> Pack:
    work, r, target, window = given
    store(r, t, (value - target) * within(work, window, t))
    return value


@helper
def _residual(work: Workspace, position: int, r: Any, step: float, beta: float) -> None:
    """r of an equality, at the λ that the step is about to give."""
    short_loops()
    row, at, stride = work.row_at[position], position * work.stride, work.stride
    constant, window = (work.offset[1] == 1) & (work.lower[1] == 1), work.window[row]
    target = work.offset[0][row] + work.lower[0][row] if constant else 0.0
    product(work.G, position, work.z, stride, True, _store_residual, (work, r, target, window))
    if not constant:
        for t in range(0, stride, WIDTH):
            targets = stages(work.offset, row, t) + stages(work.lower, row, t)
            store(r, t, load(r, t) - targets * within(work, window, t))
    if _is_soft(work, row):
        for t in range(0, stride, WIDTH):
            p = load(work.s, at + t) + beta * load(work.p, at + t)
            lam = load(work.lam, at + t) + step * p
            store(r, t, load(r, t) - stages(work.compliance, row, t) * lam)


def equality_gradient(work: Preconditioned, step: float, beta: float) -> None:
    """p = s + beta · p, λ += step · p, r = G z − offset − e λ − level and s = W⁻¹r.

    It goes batch by batch, so that r stays in cache.
    sums = (rᵀs, rᵀ(the previous s), rᵀp) and maxima = (the largest rᵀs of a block,).
    """
    short_loops()
    stride, rs_before, rp = work.stride, fill(0.0), fill(0.0)
    work.sums[0] = work.maxima[0] = 0.0
    for index in range(work.first_batch, work.stop_batch):
        batch = advance(work.batches, index * COLUMNS)
        first, count = batch[FIRST_ROW], batch[LANES] * (batch[ROWS] + batch[ENDS])
        for k in range(count):
            _residual(work, first + k, advance(work.scratch, k * stride), step, beta)
        # The next batch most likely reads the variables after the last one that this one reads.
        onward = work.G.slot[work.G.start[2 * (first + count)] - 1] + stride
        for t in range(0, count * stride, WIDTH):
            at = first * stride + t
            if work.prefetch:
                _prefetch(work, at, onward + 2 * t)
            r, s = load(work.scratch, t), load(work.s, at)
            p = s + beta * load(work.p, at)
            store(work.p, at, p)
            store(work.lam, at, load(work.lam, at) + step * p)
            rs_before += r * s
            rp += r * p
        if work.single_block:
            work.solve_single_block()
        else:
            work.solve_batch(index)
    work.sums[1], work.sums[2] = total(rs_before), total(rp)


@helper
def _sign(value: Pack) -> Pack:
    return where(value > 0.0, 1.0, where(value < 0.0, -1.0, 0.0))


@helper
def _excess(value: Pack, lower: Pack, upper: Pack) -> Pack:
    return value - minimum(maximum(value, lower), upper)


@helper
def _violation(work: Workspace, row: int, t: int, value: Pack) -> Pack:
    excess = _excess(value, stages(work.lower, row, t), stages(work.upper, row, t))
    return magnitude(excess) * within(work, work.window[row], t)


def inequality_gradient(work: Workspace, step: float) -> None:
    """The same for the inequalities, whose preconditioner is diagonal; it adds to the results.

    A multiplier is positive on the upper side and negative on the lower. Most rows are inactive,
    with no multiplier and no violation, and are only checked.
    """
    short_loops()
    stride, Gz, rs_before = work.stride, work.scratch, fill(0.0)
    for position in range(work.first_inequality, work.stop_inequality):
        row, at = work.row_at[position], position * stride
        row_times_z(work, position, Gz)
        if work.activity[position] == INACTIVE:
            violated = fill(0.0)
            for t in range(0, stride, WIDTH):
                violated += _violation(work, row, t, load(Gz, t) - stages(work.offset, row, t))
            if not anywhere(violated):
                continue
        rs, active, moving = fill(0.0), fill(0.0), fill(0.0)
        for t in range(0, stride, WIDTH):
            lower, upper = stages(work.lower, row, t), stages(work.upper, row, t)
            old, p, W = load(work.lam, at + t), load(work.p, at + t), stages(work.diagonal, row, t)
            lam = old + step * p
            lam = where(magnitude(lam) < _CANCELLED * magnitude(old), 0.0, lam)
            value = load(Gz, t) - stages(work.offset, row, t)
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
        if row >= 0 and _is_soft(work, row):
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


@helper
def _own_count(work: Workspace) -> int:
    return work.stop_equality - work.first_equality + work.stop_inequality - work.first_inequality


@helper
def _own_position(work: Workspace, k: int) -> int:
    """The thread's k-th position: its equalities come first, then its inequalities."""
    beyond = work.first_equality + k - work.stop_equality
    return work.first_equality + k if beyond < 0 else work.first_inequality + beyond


def initialise(work: Workspace, warm: int, shift: int) -> None:
    """Clear λ, or keep it: one stage earlier if `shift`, and only where its side has a limit."""
    short_loops()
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
    short_loops()
    stride, Gz = work.stride, work.scratch
    cost, lagrangian, worst = fill(0.0), fill(0.0), fill(0.0)
    for k in range(_own_count(work)):
        position = _own_position(work, k)
        row = work.row_at[position]
        if row < 0:
            continue
        row_times_z(work, position, Gz)
        soft = _is_soft(work, row)
        for t in range(0, stride, WIDTH):
            value = load(Gz, t) - stages(work.offset, row, t)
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
