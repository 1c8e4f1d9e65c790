"""Passes over a thread's rows. Each leaves its sums and maxima in `dual.tally`.

The new direction is p ← s + beta · p. On the equality rows that sum waits for the next gradient,
which reads s and p anyway. On the inequality rows `turn` cuts p, and then sets s to match.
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
    transpose,
    where,
)
from dmpc._jit.struct import inline, merged
from dmpc.qp.staged import EARLY, LAST
from dmpc.solvers.dual_cg.lone import solve_alone
from dmpc.solvers.dual_cg.metric import (
    ENDS,
    FACTOR,
    FIRST_ROW,
    LANES,
    ROWS,
    TILE_COLUMNS,
    solve_tile,
)
from dmpc.solvers.dual_cg.products import OF_OFFSET, row_times_z, within
from dmpc.solvers.dual_cg.team import SUMS

if TYPE_CHECKING:
    from dmpc.solvers.dual_cg.dual import StagedDual

# How `busy` an inequality row is: all zero, zero but for its last p, or in use.
IDLE, FADING, ACTIVE = range(3)


@inline
def gradient_space(rows: int, stride: int) -> int:
    """The floats of scratch that `equality_gradient` needs for blocks of so many rows."""
    return 3 * (stride + 2) * rows * WIDTH + stride


@inline
def _offset(dual: "StagedDual", place: int) -> Any:
    return advance(dual.offset, place * dual.pitch[OF_OFFSET])


@inline
def _fetch_ahead(dual: "StagedDual", row_slot: int, variable_slot: int) -> None:
    """The processor loses track of this pass's many streams. It reads up to two z for each λ."""
    fetch(dual.s, row_slot + AHEAD)
    fetch(dual.p, row_slot + AHEAD)
    fetch(dual.lam, row_slot + AHEAD)
    fetch(dual.z, variable_slot)
    fetch(dual.z, variable_slot + WIDTH)


def equality_gradient(dual: "StagedDual", step: float, beta: float) -> None:
    """p = s + beta · p, λ += step · p, r = G z − offset − e λ and s = W⁻¹r.

    It goes tile by tile, so that r stays in cache.
    Sets the tally to rᵀs, rᵀs_old, rᵀp and the largest rᵀs of a block.
    """
    stride = dual.stride
    energy, overlap, along, peak = fill(0.0), fill(0.0), fill(0.0), fill(0.0)
    for index in range(dual.first_tile, dual.stop_tile):
        tile = advance(dual.tiles, index * TILE_COLUMNS)
        n = tile[ROWS] + tile[ENDS]
        # The next tile most likely reads the variables after the last one that this tile reads.
        last = dual.row_start[dual.row_at[tile[FIRST_ROW] + tile[LANES] * n - 1] + 1]
        onward = dual.row_shift[last - 1] + stride if last else 0
        for k in range(tile[LANES] * n):
            place, r = tile[FIRST_ROW] + k, advance(dual.scratch, k * stride)
            row = dual.row_at[place]
            row_times_z(dual, row, r)
            at, window = place * stride, dual.window[row]
            level, compliance, offset = dual.lower[row], dual.compliance[row], _offset(dual, place)
            for t in range(0, stride, WIDTH):
                if dual.large:
                    _fetch_ahead(dual, at + t, onward + 2 * (k * stride + t))
                s = load(dual.s, at + t)
                p = s + beta * load(dual.p, at + t)
                lam = load(dual.lam, at + t) + step * p
                store(dual.p, at + t, p)
                store(dual.lam, at + t, lam)
                value = load(r, t) - load(offset, t) - compliance * lam - level
                value = value * within(dual, window, t)
                store(r, t, value)
                overlap += value * s
                along += value * p
        if dual.lone:
            by_block = fill(solve_alone(dual, tile[ROWS], tile[ENDS]))
            energy += by_block * (1 / WIDTH)
        else:
            by_block = _apply_metric(dual, tile)
            energy += by_block
        peak = maximum(peak, by_block)
    dual.tally[0], dual.tally[1], dual.tally[2] = total(energy), total(overlap), total(along)
    dual.tally[SUMS] = largest(peak)


@merged
def _apply_metric(dual: "StagedDual", tile: Any) -> Pack:
    """s = W⁻¹r for the r in scratch. The solve runs along time, so blocks move into lanes."""
    m, ends, stride, steps = tile[ROWS], tile[ENDS], dual.stride, dual.steps
    block = (m + ends) * stride
    r, s = dual.scratch, advance(dual.s, tile[FIRST_ROW] * stride)
    for t in range(tile[LANES] * block, WIDTH * block, WIDTH):
        store(r, t, 0.0)
    lanes = advance(r, block * WIDTH)
    work = advance(lanes, (stride + 2) * (m + ends) * WIDTH)
    tail = advance(lanes, (steps + 1) * m * WIDTH)
    for j in range(m):
        for t in range(0, stride, WIDTH):
            transpose(
                advance(lanes, (t * m + j) * WIDTH), m * WIDTH, advance(r, j * stride + t), block
            )
    for j in range(ends):
        for lane in range(WIDTH):
            tail[j * WIDTH + lane] = r[lane * block + (m + j) * stride + steps]
    energy = solve_tile(advance(dual.factors, tile[FACTOR]), lanes, work, m, ends, steps)
    for j in range(ends):
        for lane in range(WIDTH):
            s[lane * block + (m + j) * stride + steps] = tail[j * WIDTH + lane]
        store(tail, j * WIDTH, 0.0)
    for j in range(m):
        for t in range(0, stride, WIDTH):
            transpose(
                advance(s, j * stride + t), block, advance(lanes, (t * m + j) * WIDTH), m * WIDTH
            )
    return energy


@inline
def _sign(value: Pack) -> Pack:
    return where(value > 0.0, 1.0, where(value < 0.0, -1.0, 0.0))


@inline
def _excess(value: Pack, lower: float, upper: float) -> Pack:
    return value - minimum(maximum(value, lower), upper)


def inequality_gradient(dual: "StagedDual", step: float) -> None:
    """The same for the inequality rows, whose metric is diagonal; it adds to the tally.

    A multiplier is positive on the upper side and negative on the lower. Most rows are idle,
    with no multiplier and no violation, and are only checked.
    """
    stride, values = dual.stride, dual.scratch
    overlap = fill(0.0)
    for place in range(dual.first_inequality, dual.stop_inequality):
        row = dual.row_at[place]
        row_times_z(dual, row, values)
        at, window, lower, upper = (
            place * stride,
            dual.window[row],
            dual.lower[row],
            dual.upper[row],
        )
        offset = _offset(dual, place)
        if dual.busy[place] == IDLE:
            worst = fill(0.0)
            for t in range(0, stride, WIDTH):
                excess = _excess(load(values, t) - load(offset, t), lower, upper)
                worst += magnitude(excess) * within(dual, window, t)
            if total(worst) == 0:
                continue
        metric, energy, activity = dual.row_metric[row], fill(0.0), fill(0.0)
        inverse, moving = 1.0 / metric, fill(0.0)
        for t in range(0, stride, WIDTH):
            old, p = load(dual.lam, at + t), load(dual.p, at + t)
            lam = old + step * p
            lam = where(magnitude(lam) < 1e-13 * magnitude(old), 0.0, lam)
            value = load(values, t) - load(offset, t) - dual.compliance[row] * lam
            # The side on which a projected gradient step would leave λ, which may be the other one.
            heading = _excess(value + metric * lam, lower, upper)
            side = where(heading == 0.0, lam, heading)
            r = where(side > 0.0, value - upper, where(side < 0.0, value - lower, 0.0))
            r = r * within(dual, window, t)
            s = where(heading == 0.0, 0.0 - lam, inverse * r)
            overlap += metric * s * load(dual.projected, at + t)
            energy += metric * s * s
            activity += magnitude(lam) + magnitude(s)
            moving += magnitude(p)
            store(dual.lam, at + t, lam)
            store(dual.projected, at + t, s)
            store(dual.slope, at + t, r)
        dual.busy[place] = ACTIVE if anywhere(activity) else FADING if anywhere(moving) else IDLE
        if dual.busy[place] == IDLE:
            for t in range(0, stride, WIDTH):
                store(dual.s, at + t, 0.0)
        dual.tally[0] += total(energy)
        dual.tally[SUMS] = max(dual.tally[SUMS], total(energy))
    dual.tally[1] += total(overlap)


def turn(dual: "StagedDual", beta: float, reach: float) -> None:
    """p = s + beta · p on the inequality rows, cut as `Dual.turn` asks.

    Sets the tally to the inequality rows' rᵀp less the rᵀs that `gradient` counted, 0, pᵀe p,
    and the reciprocal of the longest step.
    """
    stride = dual.stride
    slope, curvature, energy, haste = fill(0.0), fill(0.0), fill(0.0), fill(0.0)
    for place in range(dual.first_equality, dual.stop_equality):
        row = dual.row_at[place]
        if row >= 0 and dual.compliance[row] > 0:
            for at in range(place * stride, (place + 1) * stride, WIDTH):
                p = load(dual.s, at) + beta * load(dual.p, at)
                curvature += dual.compliance[row] * p * p
    for place in range(dual.first_inequality, dual.stop_inequality):
        row = dual.row_at[place]
        if dual.busy[place] != IDLE:
            for at in range(place * stride, (place + 1) * stride, WIDTH):
                lam, s = load(dual.lam, at), load(dual.projected, at)
                carried = beta * load(dual.p, at)
                p = s + carried
                # A multiplier that is zero, or bound for the other side, may only follow s. Its
                # slope is the one past zero, which is the smaller.
                sign = where((lam + s) * _sign(lam) < 0.0, 0.0, _sign(lam))
                p = where((lam + reach * p) * sign < 0.0, lam * (-1.0 / reach), p)
                p = where(sign == 0.0, where(p * _sign(s) > 0.0, p, 0.0), p)
                store(dual.p, at, p)
                store(dual.s, at, p - carried)
                slope += p * load(dual.slope, at)
                curvature += dual.compliance[row] * p * p
                energy += dual.row_metric[row] * s * s
                haste = maximum(haste, where(sign == 0.0, 0.0, (0.0 - p) / lam))
    dual.tally[0], dual.tally[1], dual.tally[2] = total(slope - energy), 0.0, total(curvature)
    dual.tally[SUMS] = largest(haste)


@inline
def _place_count(dual: "StagedDual") -> int:
    return dual.stop_equality - dual.first_equality + dual.stop_inequality - dual.first_inequality


@inline
def _own_place(dual: "StagedDual", k: int) -> int:
    """The thread's k-th place: its equalities come first, then its inequalities."""
    past = dual.first_equality + k - dual.stop_equality
    return dual.first_equality + k if past < 0 else dual.first_inequality + past


def start(dual: "StagedDual", keep: int, shift: int) -> None:
    """Clear λ, or move it one stage earlier with the last one held."""
    stride = dual.stride
    for k in range(_place_count(dual)):
        place = _own_place(dual, k)
        row = dual.row_at[place]
        if row < 0:
            continue
        lam, window = advance(dual.lam, place * stride), dual.window[row]
        dual.busy[place] = ACTIVE
        if not keep:
            for t in range(0, stride, WIDTH):
                store(lam, t, 0.0)
                store(dual.p, place * stride + t, 0.0)
                store(dual.s, place * stride + t, 0.0)
        elif shift and window != LAST:
            for t in range(1, dual.steps - (window == EARLY)):
                lam[t] = lam[t + 1]


def measure(dual: "StagedDual") -> None:
    """Add to the tally the rows' cost and their part of the Lagrangian, and the worst violation."""
    stride, values = dual.stride, dual.scratch
    cost, lagrangian, worst = fill(0.0), fill(0.0), fill(0.0)
    for k in range(_place_count(dual)):
        place = _own_place(dual, k)
        row = dual.row_at[place]
        if row < 0:
            continue
        row_times_z(dual, row, values)
        lower, upper, compliance = dual.lower[row], dual.upper[row], dual.compliance[row]
        offset = _offset(dual, place)
        price, hard = (0.5 / compliance, 0.0) if compliance > 0 else (0.0, 1.0)
        for t in range(0, stride, WIDTH):
            value = load(values, t) - load(offset, t)
            excess = _excess(value, lower, upper) * within(dual, dual.window[row], t)
            cost += price * excess * excess
            worst = maximum(worst, hard * magnitude(excess))
            lam = load(dual.lam, place * stride + t)
            side = where(lam > 0.0, upper, where(lam < 0.0, lower, 0.0))
            lagrangian += lam * (value - side - 0.5 * compliance * lam)
    dual.tally[0] += total(cost)
    dual.tally[1] += total(lagrangian)
    dual.tally[SUMS] = max(dual.tally[SUMS], largest(worst)) if total(cost) >= 0 else math.inf
