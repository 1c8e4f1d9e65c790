"""The arrays of dual CG on a staged problem, and the products with G.

A variable or a row has a *line* of `stride` slots: the past in slot 0, the stages in 1 … steps,
then padding up to a whole number of packs. A product with G is then a sum of scaled and shifted
lines, whatever the graph and the subsystems' sizes, and reads each coefficient once a horizon.

A `Table` has a whole line for each variable, row or entry only if its data vary along the horizon.
Otherwise it has one column or, for weights, two: before and at the last stage.
"""

from typing import Any

from dmpc._jit.kernel import helper, short_loops
from dmpc._jit.simd import WIDTH, Pack, advance, fill, load, one_earlier, one_later, store
from dmpc._jit.struct import Counter, Flags, Floats, Ints, Offsets, Singles, Struct, Table
from dmpc._jit.threads import Worker
from dmpc.qp.staged import EARLY, LAST

# An inequality row's `activity`: all zero, zero but for its last p, or in use.
INACTIVE, LEAVING, ACTIVE = range(3)


class Sparse(Struct):
    """Compressed rows. Row i has its entries from start[2i], and the lagged from start[2i + 1]."""

    start: Ints
    slot: Offsets  # at which the line that an entry multiplies begins
    value: Table


class Workspace(Worker):
    """One thread's view. All threads share the arrays, and each works on its own ranges."""

    steps: int
    stride: int
    owned: int
    variables: int  # own and ghost
    rows: int
    inequalities: int
    has_proximal: int  # whether any rank has a proximal term
    prefetch: int  # whether a thread's part outgrows its cache
    windows: Floats  # three lines of 0 and 1

    # By variable.
    price: Table
    centre: Table
    lb: Table
    ub: Table
    weight: Table
    proximal_weight: Table
    inverse_weight: Table  # H⁻¹ = 1 / (weight + proximal_weight)
    unit: Floats  # √H, which makes variables comparable
    role: Ints
    variable_block: Ints
    past: Floats
    z: Floats
    Gt_p: Floats
    proximal_centre: Floats
    clipped: Floats  # lines of what the bounds took off z; see `variables`
    clipped_line: Ints

    # By row.
    offset: Table
    lower: Table
    upper: Table
    compliance: Table
    window: Ints
    structural: Flags
    row_block: Ints
    row_safety: Floats  # the safety factor of the stop rule while the row is active
    position: Ints  # see `Ordering`

    # By position.
    row_at: Ints
    lam: Floats
    s: Floats
    p: Floats
    activity: Ints  # these three for the inequalities alone
    gradient: Floats
    projected_step: Floats

    # G as the problem has it, then by position and by variable.
    row_start: Ints
    column: Offsets
    value: Table
    G: Sparse
    Gt: Sparse

    # The preconditioner W.
    time_varying: int  # whether any matrix differs from stage to stage
    exact: int  # whether its blocks are cut from all equality rows, and not by subsystem
    single_block: int
    batches: Ints
    factors: Singles
    dense_factors: Floats  # of a single block
    diagonal: Table  # by row
    inverse_diagonal: Table
    fingerprint: Floats  # by row; it changes with any weight that the row touches
    dense_row: Floats

    # The stop rule.
    tol: float
    least_safety: float
    state_limit_safety: float
    input_row_safety: float

    # The thread's own.
    first_variable: int
    stop_variable: int
    first_batch: int
    stop_batch: int
    first_equality: int
    stop_equality: int
    first_inequality: int
    stop_inequality: int
    scratch: Floats
    spare_line: Counter  # the next free line of `clipped`


@helper
def stages(table: Any, line: int, t: int) -> Pack:
    """A table's values in the slots from t on."""
    data, columns = table
    return fill(data[line]) if columns == 1 else load(data, line * columns + t)


@helper
def weights(work: Workspace, table: Any, line: int, t: int) -> Pack:
    """The same for a table of weights, which are zero in the past and in the padding."""
    data, columns = table
    if columns > 2:
        return load(data, line * columns + t)
    return by_window(work, data[2 * line], data[2 * line + 1], t)


@helper
def by_window(work: Workspace, early: float, last: float, t: int) -> Pack:
    """`early` before the last stage, `last` at it, and 0 in the other slots."""
    return early * within(work, EARLY, t) + last * within(work, LAST, t)


@helper
def at_stage(work: Workspace, table: Any, line: int, t: int) -> float:
    """One value of a table of either kind."""
    data, columns = table
    return data[line * columns + (t if columns > 2 else columns - 1 if t == work.steps else 0)]


@helper
def within(work: Workspace, window: int, t: int) -> Pack:
    """1 in the slots from t on that the window covers, and 0 in the others."""
    return load(work.windows, window * work.stride + t)


@helper
def row_times_z(work: Workspace, position: int, out: Any) -> None:
    """out = (G z)[the row at this position]."""
    short_loops()
    product(work.G, position, work.z, work.stride, True, _keep, out)


@helper
def _keep(out: Any, t: int, value: Pack) -> Pack:
    store(out, t, value)
    return value


@helper
def product(
    matrix: Sparse, i: int, source: Any, stride: int, forward: bool, use: Any, given: Any
) -> Pack:
    """The sum of `use(given, t, pack)` over the packs of (matrix · source)[i].

    The lagged entries' lines are summed first, and that sum is moved a stage: `forward` for G, and
    back for Gᵀ. Moving it in registers keeps every load within one cache line.
    """
    short_loops()
    first, middle, stop = matrix.start[2 * i], matrix.start[2 * i + 1], matrix.start[2 * i + 2]
    (constants, columns), slot = matrix.value, matrix.slot
    t, step = (0, WIDTH) if forward else (stride - WIDTH, -WIDTH)
    left, last, result = stride, fill(0.0), fill(0.0)
    while columns == 1 and left >= 3 * WIDTH:  # three packs at once hide the additions' latency
        a, b, c = fill(0.0), fill(0.0), fill(0.0)
        a, b, c = _add_three(a, b, c, constants, slot, advance(source, t), step, middle, stop)
        a, b, c, last = _moved(last, a, forward), _moved(a, b, forward), _moved(b, c, forward), c
        a, b, c = _add_three(a, b, c, constants, slot, advance(source, t), step, first, middle)
        result += use(given, t, a) + use(given, t + step, b) + use(given, t + 2 * step, c)
        t, left = t + 3 * step, left - 3 * WIDTH
    while left:
        a = fill(0.0)
        for k in range(middle, stop):
            a += stages(matrix.value, k, t) * load(source, slot[k] + t)
        a, last = _moved(last, a, forward), a
        for k in range(first, middle):
            a += stages(matrix.value, k, t) * load(source, slot[k] + t)
        result += use(given, t, a)
        t, left = t + step, left - WIDTH
    return result


@helper
def _moved(last: Pack, pack: Pack, forward: bool) -> Pack:
    return one_earlier(last, pack) if forward else one_later(pack, last)


@helper
def _add_three(
    a: Pack, b: Pack, c: Pack, value: Any, slot: Any, source: Any, step: int, k: int, stop: int
) -> tuple[Pack, Pack, Pack]:
    short_loops()
    while k < stop:
        line = advance(source, slot[k])
        a += value[k] * load(line, 0)
        b += value[k] * load(line, step)
        c += value[k] * load(line, 2 * step)
        k += 1
    return a, b, c
