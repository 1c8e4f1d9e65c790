"""The arrays of dual CG on a staged problem, and the products with G.

A variable or a row has a *line* of `stride` slots: the past in slot 0, the stages in 1 … steps,
then padding up to a whole number of packs. A product with G is then a sum of scaled and shifted
lines, whatever the graph and the subsystems' sizes, and reads each coefficient once a horizon.

A `Table` has a whole line for each variable, row or entry only if its data vary along the horizon.
Otherwise it has one column or, for weights, two: before and at the last stage.
"""

from typing import Any

from dmpc._jit.simd import WIDTH, Pack, advance, fill, load, store
from dmpc._jit.struct import Counter, Flags, Floats, Ints, Offsets, Singles, Table, inline
from dmpc._jit.threads import Worker
from dmpc.qp.staged import EARLY, LAST

# An inequality row's `activity`: all zero, zero but for its last p, or in use.
INACTIVE, LEAVING, ACTIVE = range(3)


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

    # G by rows and by columns. A shift is the slot at which an entry's line starts.
    row_start: Ints
    column: Offsets
    value: Table
    row_shift: Offsets
    column_start: Ints
    column_shift: Offsets
    column_value: Table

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


@inline
def stages(table: Any, line: int, t: int) -> Pack:
    """A table's values in the slots from t on."""
    data, columns = table
    return fill(data[line]) if columns == 1 else load(data, line * columns + t)


@inline
def weights(work: Workspace, table: Any, line: int, t: int) -> Pack:
    """The same for a table of weights, which are zero in the past and in the padding."""
    data, columns = table
    if columns > 2:
        return load(data, line * columns + t)
    return data[2 * line] * within(work, EARLY, t) + data[2 * line + 1] * within(work, LAST, t)


@inline
def at_stage(work: Workspace, table: Any, line: int, t: int) -> float:
    """One value of a table of either kind."""
    data, columns = table
    return data[line * columns + (t if columns > 2 else columns - 1 if t == work.steps else 0)]


@inline
def within(work: Workspace, window: int, t: int) -> Pack:
    """1 in the slots from t on that the window covers, and 0 in the others."""
    return load(work.windows, window * work.stride + t)


@inline
def row_times_z(work: Workspace, row: int, out: Any) -> None:
    """out = (G z)[row]."""
    _product(out, work.z, advance(work.row_start, row), work.row_shift, work.value, work.stride)


@inline
def column_times(work: Workspace, variable: int, source: Any, out: Any) -> None:
    """out = (Gᵀ source)[variable]."""
    start = advance(work.column_start, variable)
    _product(out, source, start, work.column_shift, work.column_value, work.stride)


@inline
def _product(out: Any, source: Any, start: Any, shift: Any, value: Any, stride: int) -> None:
    """out[t] = Σ_k value[k, t] · source[shift[k] + t], for k from start[0] to start[1]."""
    first, stop, t = start[0], start[1], 0
    constants, columns = value
    while columns == 1 and t + 3 * WIDTH <= stride:  # three packs hide the additions' latency
        a, b, c = fill(0.0), fill(0.0), fill(0.0)
        for k in range(first, stop):
            line, scale = advance(source, shift[k] + t), constants[k]
            a += scale * load(line, 0)
            b += scale * load(line, WIDTH)
            c += scale * load(line, 2 * WIDTH)
        store(out, t, a)
        store(out, t + WIDTH, b)
        store(out, t + 2 * WIDTH, c)
        t += 3 * WIDTH
    while t < stride:
        a = fill(0.0)
        for k in range(first, stop):
            a += stages(value, k, t) * load(source, shift[k] + t)
        store(out, t, a)
        t += WIDTH
