"""The passes over vectors that make up an iteration, each fused into one loop.

v = [z; w] holds the variables and the rows' values, and y the rows' multipliers. The slacks s and
multipliers λ of the limits lie as `Bounds` lays them out, by `start`, `sign` and `limit`. A
direction stores only dv, dy and the `change` of s·λ that it aims at; ds and dλ follow from those.
`barrier_weight` has a number for each pack of v; see `Matrices`. A kernel that begins with `first`
and `stop` does those packs, so that cores can share it.
"""

import math

from dmpc._jit.kernel import helper, kernel
from dmpc._jit.simd import (
    WIDTH,
    Pack,
    fill,
    from_bits,
    largest,
    load,
    magnitude,
    maximum,
    minimum,
    root,
    store,
    total,
    where,
)
from dmpc._types import Array, Index

RIGID = 1e40  # a diagonal entry of the KKT matrix that holds its unknown at zero
PREDICTOR, CORRECTOR, CENTRALITY = range(3)  # what a direction is for

_ROUNDING = 1e-15  # a far limit's slack cannot hold the last digits of v, and need not
_BOX = 10.0  # Gondzio's corrector brings each s·λ to within this factor of the target


@kernel
def residuals(
    first: int,
    stop: int,
    start: Index,
    fixed: Index,
    sign: Array,
    limit: Array,
    barrier_weight: Array,
    diagonals: Array,
    q: Array,
    v: Array,
    y: Array,
    s: Array,
    lam: Array,
    dual: Array,
    row: Array,
    bound: Array,
    theta: Array,
) -> tuple[float, ...]:
    """Given dual = [Gᵀy; G z] and diagonals = [P; e], set

        dual = [P z + q + Gᵀy; −y] + Σ sign · λ        row = G z − e y − w
        bound = sign · v + s − limit                    theta = Σ λ / s

    and return the fields of `path.Measures`.
    """
    n = len(q)
    gap = gap_error = quadratic = linear = gross = fill(0.0)
    primal_size = dual_size = row_error = bound_error = dual_error = most = fill(0.0)
    for p in range(first, stop):
        at = p * WIDTH
        value, narrowing = load(v, at), 1.0 / barrier_weight[p]
        if at < n:
            slope, price = load(diagonals, at) * value, load(q, at)
            quadratic += slope * value
            linear += price * value
            gross += magnitude(price * value)
            dual_size = maximum(dual_size, magnitude(slope + price))
            force = slope + price + load(dual, at)
        else:
            y_row = load(y, at - n)
            stretch = load(diagonals, at) * y_row
            missed = load(dual, at) - stretch - value
            store(row, at - n, missed)
            quadratic += stretch * y_row
            gap_error += magnitude(y_row * missed)
            row_error = maximum(row_error, magnitude(missed) * narrowing)
            dual_size = maximum(dual_size, magnitude(y_row))
            force = 0.0 - y_row
        stiffness = fill(0.0)
        for k in range(start[p], start[p + 1]):
            slack, mult, edge = load(s, k * WIDTH), load(lam, k * WIDTH), load(limit, k * WIDTH)
            missed = sign[k] * value + slack - edge
            missed = where(magnitude(missed) < _ROUNDING * slack, 0.0, missed)
            missed = where(edge < math.inf, missed, 0.0)
            store(bound, k * WIDTH, missed)
            force += sign[k] * mult
            stiffness += mult / slack
            gap += slack * mult
            most = maximum(most, slack * mult * narrowing)
            gap_error += magnitude(mult * missed)
            bound_error = maximum(bound_error, magnitude(missed) * narrowing)
        force = where(from_bits(fixed[p]), 0.0, force)
        store(dual, at, force)
        store(theta, at, where(from_bits(fixed[p]), RIGID, stiffness))
        gap_error += magnitude(value * force)
        primal_size = maximum(primal_size, magnitude(value) * narrowing)
        dual_error = maximum(dual_error, magnitude(force))
    return (
        total(gap),
        total(gap_error),
        total(0.5 * quadratic + linear),
        total(0.5 * quadratic + gross),
        largest(primal_size),
        largest(dual_size),
        largest(row_error),
        largest(bound_error),
        largest(dual_error),
        largest(most),
    )


@kernel
def kkt_diagonal(
    theta: Array,
    diagonals: Array,
    primal_shift: float,
    dual_shift: float,
    softness: Array,
    out: Array,
) -> None:
    """softness = 1 / theta on the rows, and out = diagonals + [theta; softness] + the shifts."""
    n = len(theta) - len(softness)
    for at in range(0, n, WIDTH):
        store(out, at, load(theta, at) + load(diagonals, at) + primal_shift)
    for at in range(n, len(theta), WIDTH):
        inverse = 1.0 / (load(theta, at) + 1 / RIGID)
        store(softness, at - n, inverse)
        store(out, at, inverse + load(diagonals, at) + dual_shift)


@helper
def _bound_step(
    sign: float, dv: Pack, slack: Pack, mult: Pack, missed: Pack, change: Pack
) -> tuple[Pack, Pack]:
    """ds and dλ, from sign · dv + ds = −missed and λ ds + s dλ = change."""
    ds = where(mult > 0.0, 0.0 - missed - sign * dv, 0.0)
    return ds, (change - mult * ds) / slack


@kernel
def right_hand_side(
    first: int,
    stop: int,
    purpose: int,
    mu: float,
    a: float,
    b: float,
    start: Index,
    sign: Array,
    barrier_weight: Array,
    s: Array,
    lam: Array,
    dual: Array,
    row: Array,
    bound: Array,
    softness: Array,
    last_dv: Array,
    last_bound: Array,
    last_change: Array,
    change: Array,
    force: Array,
    right: Array,
) -> None:
    """Choose the change of s·λ, and eliminate ds, dλ and dw from Newton's equations.

    With target = mu · barrier_weight, and ds and dλ of the last direction, the change is

        PREDICTOR    −s·λ
        CORRECTOR    target − s·λ − a · ds·dλ
        CENTRALITY   the last one, plus what brings (s + a ds)(λ + b dλ) near the target.

    Then f = −dual − Σ sign · (change + λ · bound) / s. On the rows it is kept as `force`, and
    right = [f; softness · f − row].
    """
    n = len(dual) - len(row)
    for p in range(first, stop):
        at, target = p * WIDTH, mu * barrier_weight[p]
        f = 0.0 - load(dual, at)
        for k in range(start[p], start[p + 1]):
            lane = k * WIDTH
            slack, mult = load(s, lane), load(lam, lane)
            wanted = 0.0 - slack * mult
            if purpose != PREDICTOR:
                before = load(last_change, lane)
                dv, missed = load(last_dv, at), load(last_bound, lane)
                ds, dlam = _bound_step(sign[k], dv, slack, mult, missed, before)
                if purpose == CORRECTOR:
                    wanted += target - a * ds * dlam
                else:
                    trial = (slack + a * ds) * (mult + b * dlam)
                    boxed = minimum(maximum(trial, target / _BOX), target * _BOX)
                    wanted = before + maximum(boxed - trial, -_BOX * target)
                wanted = where(mult > 0.0, wanted, 0.0)
            store(change, lane, wanted)
            f -= sign[k] * (wanted + mult * load(bound, lane)) / slack
        if at < n:
            store(right, at, f)
        else:
            store(force, at - n, f)
            store(right, at, load(softness, at - n) * f - load(row, at - n))


@kernel
def recover_direction(
    first: int,
    stop: int,
    soft_from: float,
    start: Index,
    fixed: Index,
    sign: Array,
    diagonals: Array,
    s: Array,
    lam: Array,
    row: Array,
    bound: Array,
    change: Array,
    softness: Array,
    force: Array,
    image: Array,
    dv: Array,
    dy: Array,
) -> tuple[float, ...]:
    """Turn the KKT system's solution dv = [dz; dy] into dv = [dz; dw] and dy.

    dw = softness · (force + dy) would magnify the error of dy in a row far from its limits, where
    softness > `soft_from`. There dw follows from image = [Gᵀdy; G dz].
    Returns the fields of `path.Slopes`.
    """
    n = len(dv) - len(dy)
    by_primal = by_dual = by_both = s_fall = lam_fall = fill(0.0)
    for p in range(first, stop):
        at = p * WIDTH
        step = load(dv, at)
        if at >= n:
            store(dy, at - n, step)
            soft = load(softness, at - n)
            through_row = load(image, at) - load(diagonals, at) * step + load(row, at - n)
            step = where(soft > soft_from, through_row, soft * (load(force, at - n) + step))
        step = where(from_bits(fixed[p]), 0.0, step)
        store(dv, at, step)
        for k in range(start[p], start[p + 1]):
            lane = k * WIDTH
            slack, mult = load(s, lane), load(lam, lane)
            ds = where(mult > 0.0, 0.0 - load(bound, lane) - sign[k] * step, 0.0)
            inverse = where(mult > 0.0, 1.0 / (slack * mult), 0.0)  # one division for both
            relative = (load(change, lane) - mult * ds) * inverse  # dλ / λ
            by_primal += mult * ds
            by_dual += slack * mult * relative
            by_both += mult * ds * relative
            s_fall = maximum(s_fall, 0.0 - mult * ds * inverse)
            lam_fall = maximum(lam_fall, 0.0 - relative)
    return total(by_primal), total(by_dual), total(by_both), largest(s_fall), largest(lam_fall)


@kernel
def take_step(
    first: int,
    stop: int,
    primal: float,
    dual: float,
    start: Index,
    sign: Array,
    dv: Array,
    dy: Array,
    bound: Array,
    change: Array,
    v: Array,
    y: Array,
    s: Array,
    lam: Array,
) -> None:
    """(v, s) += primal · (dv, ds) and (y, λ) += dual · (dy, dλ)."""
    for p in range(first, stop):
        step = load(dv, p * WIDTH)
        store(v, p * WIDTH, load(v, p * WIDTH) + primal * step)
        for k in range(start[p], start[p + 1]):
            lane = k * WIDTH
            slack, mult, missed = load(s, lane), load(lam, lane), load(bound, lane)
            ds, dlam = _bound_step(sign[k], step, slack, mult, missed, load(change, lane))
            store(s, lane, slack + primal * ds)
            store(lam, lane, mult + dual * dlam)
        at = p * WIDTH - len(v) + len(y)
        if at >= 0:
            store(y, at, load(y, at) + dual * load(dy, at))


@kernel
def centre(
    mu: float,
    balance: float,
    least_slack: float,
    start: Index,
    sign: Array,
    limit: Array,
    barrier_weight: Array,
    v: Array,
    force: Array,
    s: Array,
    lam: Array,
) -> None:
    """Set s·λ = mu · barrier_weight, near the slacks of v and the multipliers max(sign · force, 0).

    Of each pair, measured as s against λ / balance, the smaller gives way.
    """
    for p in range(len(start) - 1):
        for k in range(start[p], start[p + 1]):
            edge = load(limit, k * WIDTH)
            slack = (edge - sign[k] * load(v, p * WIDTH)) * (1 / barrier_weight[p])
            if len(force):
                spare = slack - maximum(sign[k] * load(force, p * WIDTH), 0.0) / balance
                larger = 0.5 * (magnitude(spare) + root(spare * spare + 4 * mu / balance))
                slack = where(spare > 0.0, larger, mu / balance / larger)
            slack = maximum(slack, least_slack)
            store(s, k * WIDTH, where(edge < math.inf, slack * barrier_weight[p], 1.0))
            store(lam, k * WIDTH, where(edge < math.inf, mu / slack, 0.0))


@kernel
def relative_residuals(
    least_floor: float,
    primal_floor: float,
    dual_floor: float,
    start: Index,
    nearby: Array,
    diagonals: Array,
    q: Array,
    v: Array,
    y: Array,
    image: Array,
    s: Array,
    dual: Array,
    row: Array,
    bound: Array,
) -> tuple[float, float]:
    """The largest primal and dual residuals, each over the terms of its equation plus a floor.

    v and y are magnitudes, and image = [|G|ᵀy; |G| z]. `nearby`, unless empty, caps the floor.
    """
    n, primal_error, dual_error = len(q), fill(0.0), fill(0.0)
    for p in range(len(start) - 1):
        at, floor = p * WIDTH, fill(primal_floor)
        if len(nearby):
            limits = load(nearby, at)
            floor = where(limits > 0.0, minimum(maximum(limits, least_floor), floor), floor)
        values = load(v, at) + floor
        if at < n:
            forces = load(diagonals, at) * load(v, at) + magnitude(load(q, at)) + load(image, at)
        else:
            values, forces = values + load(image, at), load(y, at - n)
            primal_error = maximum(primal_error, magnitude(load(row, at - n)) / values)
        dual_error = maximum(dual_error, magnitude(load(dual, at)) / (forces + dual_floor))
        for k in range(start[p], start[p + 1]):
            violation = load(bound, k * WIDTH) - load(s, k * WIDTH)
            primal_error = maximum(primal_error, violation / values)
    return largest(primal_error), largest(dual_error)


@kernel
def limit_sizes(lower: Array, upper: Array, out: Array) -> None:
    """The larger magnitude among an entry's finite limits, or 0 if it has none or is fixed."""
    for at in range(0, len(out), WIDTH):
        low, high = load(lower, at), load(upper, at)
        below = where(low > -math.inf, magnitude(low), 0.0)
        above = where(high < math.inf, magnitude(high), 0.0)
        store(out, at, where(low < high, maximum(below, above), 0.0))


@kernel
def project_guess(
    lower: Array,
    upper: Array,
    barrier_weight: Array,
    diagonals: Array,
    q: Array,
    v: Array,
    y: Array,
    force: Array,
) -> tuple[float, float, float]:
    """Given z in v and force = [Gᵀy; G z], move v = [z; G z − e y] and y into their limits.

    `force` becomes what the limits must take up. Returns the sizes of v and of the multipliers,
    and the largest move of v.
    """
    n, primal, dual, moved = len(q), fill(0.0), fill(0.0), fill(0.0)
    for at in range(0, len(v), WIDTH):
        low, high = load(lower, at), load(upper, at)
        if at < n:
            value = load(v, at)
            size = load(diagonals, at) * value + load(q, at)
            store(force, at, 0.0 - size - load(force, at))
        else:
            size = load(y, at - n)
            size = where(magnitude(where(size > 0.0, high, low)) < math.inf, size, 0.0)
            value = load(force, at) - load(diagonals, at) * size
            store(y, at - n, size)
            store(force, at, size)
        inside = minimum(maximum(value, low), high)
        store(v, at, inside)
        narrowing, dual = 1.0 / barrier_weight[at // WIDTH], maximum(dual, magnitude(size))
        primal = maximum(primal, magnitude(inside) * narrowing)
        moved = maximum(moved, magnitude(value - inside) * narrowing)
    return largest(primal), largest(dual), largest(moved)


@kernel
def complementarity_error(
    primal: float, dual: float, start: Index, sign: Array, limit: Array, v: Array, force: Array
) -> float:
    """The largest min(slack / primal, multiplier / dual) of any limit."""
    worst = fill(0.0)
    for p in range(len(start) - 1):
        for k in range(start[p], start[p + 1]):
            edge = load(limit, k * WIDTH)
            slack = (edge - sign[k] * load(v, p * WIDTH)) * (1 / primal)
            error = minimum(slack, load(force, p * WIDTH) * (sign[k] / dual))
            worst = maximum(worst, where(edge < math.inf, error, 0.0))
    return largest(worst)
