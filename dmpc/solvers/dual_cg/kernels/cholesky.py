"""The block Cholesky factorisation of the preconditioner, as `preconditioner` stores it."""

import math
from typing import Any

from dmpc._jit.kernel import helper, short_loops
from dmpc._jit.simd import WIDTH, Pack, advance, fill, load, maximum, root, store, where
from dmpc.qp.staged import EARLY
from dmpc.solvers.dual_cg.kernels.preconditioner import (
    COLUMNS,
    ENDS,
    FIRST_FACTOR,
    FIRST_ROW,
    LANES,
    ROWS,
    stage_size,
)
from dmpc.solvers.dual_cg.kernels.workspace import Workspace, at_stage

# Other blocks act on a neighbour's variable too, so its terms count this many times. The paper has
# such a factor for each variable; with a line search, one for all does as well.
_NEIGHBOUR_FACTOR = 3.0
_LEAST_PIVOT = 1e-11  # relative to its diagonal entry; it regularises redundant rows
_LARGEST_PIVOT = 1e60  # whose reciprocal root still fits in single precision


def scratch_size(rows: int) -> int:
    """The floats of scratch that `factorise` needs for blocks of so many rows."""
    return 5 * rows * rows * WIDTH


def factorise(work: Workspace, index: int) -> None:
    """Factorise the eight blocks of a batch."""
    short_loops()
    batch = advance(work.batches, index * COLUMNS)
    m, ends, steps = batch[ROWS], batch[ENDS], work.steps
    n = m + ends
    square, rows_of = n * n * WIDTH, advance(work.row_at, batch[FIRST_ROW])
    W_own, W_below = work.scratch, advance(work.scratch, square)  # W_tt and W_t,t−1
    own, below = advance(W_own, 2 * square), advance(W_own, 3 * square)  # the same of L
    inverse = advance(below, square)  # T
    always = 0
    while always < m and work.window[rows_of[always]] != EARLY:
        always += 1

    for t in range(1, steps + 2):
        rows = m if t <= steps else ends
        if t <= 2 or t >= steps or work.time_varying:
            for k in range(0, 2 * square, WIDTH):
                store(W_own, k, 0.0)
            for lane in range(batch[LANES]):
                block = advance(rows_of, lane * n)
                _form(work, block, m, ends, t, advance(W_own, lane), advance(W_below, lane))
        live = always if t == steps else rows
        live_before = 0 if t == 1 else (m if t <= steps else always)
        for j in range(rows):
            for k in range(m):
                value = fill(0.0)
                for i in range(min(k + 1, live_before) if j < live else 0):
                    value += _at(W_below, n, j, i) * _at(inverse, n, k, i)
                store(below, (j * n + k) * WIDTH, value)
        for j in range(rows):
            for k in range(j + 1):
                value = _at(W_own, n, j, k)
                for i in range(m):
                    value -= _at(below, n, j, i) * _at(below, n, k, i)
                for i in range(k):
                    value -= _at(own, n, j, i) * _at(own, n, k, i)
                if k < j:
                    value = value * _at(own, n, k, k)
                else:  # the diagonal of `own` holds reciprocals
                    value = _reciprocal_root(maximum(value, _LEAST_PIVOT * _at(W_own, n, j, j)))
                store(own, (j * n + k) * WIDTH, value if j < live else fill(0.0))
        factor = advance(work.factors, batch[FIRST_FACTOR] + (t - 1) * stage_size(m, m) * WIDTH)
        _store_stage(factor, own, below, inverse, n, m, rows)


@helper
def _form(work: Workspace, block: Any, m: int, ends: int, t: int, own: Any, below: Any) -> None:
    """Add up one lane of W_tt and W_t,t−1. The `ends` lie at the same time as the stage before."""
    short_loops()
    n, dense, now, before = m + ends, work.dense_row, min(t, work.steps), max(t - 1, 1)
    first, count, lag = (0, m, 1) if t <= work.steps else (m, ends, 0)
    for j in range(count):
        row = block[first + j]
        for entry in range(work.row_start[row], work.row_start[row + 1]):
            column = work.column[entry]
            v, stage = column >> 1, now - (column & 1)
            is_own = v < work.owned and work.variable_block[v] == work.row_block[row]
            scale = 1.0 if is_own or work.exact else _NEIGHBOUR_FACTOR
            # The past is fixed. A trace of it keeps a scale for a row that has nothing else.
            scale *= at_stage(work, work.inverse_weight, v, max(stage, 1))
            scale *= 1.0 if stage else _LEAST_PIVOT
            dense[column] = scale * at_stage(work, work.value, entry, now)
        own[(j * n + j) * WIDTH] = at_stage(work, work.compliance, row, now)
        for k in range(j + 1):
            other = block[first + k]
            for entry in range(work.row_start[other], work.row_start[other + 1]):
                term = dense[work.column[entry]] * at_stage(work, work.value, entry, now)
                own[(j * n + k) * WIDTH] += term
        for k in range(m if t > 1 else 0):
            for entry in range(work.row_start[block[k]], work.row_start[block[k] + 1]):
                if not work.column[entry] & 1:
                    value = at_stage(work, work.value, entry, before)
                    below[(j * n + k) * WIDTH] += dense[work.column[entry] + lag] * value
        for entry in range(work.row_start[row], work.row_start[row + 1]):
            dense[work.column[entry]] = 0.0


@helper
def _at(matrix: Any, n: int, j: int, k: int) -> Pack:
    return load(matrix, (j * n + k) * WIDTH)


@helper
def _reciprocal_root(pivot: Pack) -> Pack:
    """1/√pivot. An empty row gets a huge value, so that it cannot be violated unseen, and a
    pivot too large for single precision gives NaN for the same reason."""
    return where(pivot > _LARGEST_PIVOT, math.nan, 1.0 / root(maximum(pivot, 1 / _LARGEST_PIVOT)))


@helper
def _store_stage(
    factor: Any, own: Any, below: Any, inverse: Any, n: int, m: int, rows: int
) -> None:
    """Invert L_tt into `inverse`, and store F and T."""
    short_loops()
    for j in range(rows):
        line = advance(factor, stage_size(m, j) * WIDTH)
        for k in range(j + 1):
            value = fill(1.0 if k == j else 0.0)
            for i in range(k, j):
                value -= _at(own, n, j, i) * _at(inverse, n, i, k)
            value = value * _at(own, n, j, j)
            store(inverse, (j * n + k) * WIDTH, value)
            store(line, (m + k) * WIDTH, value)
        for k in range(m):
            value = fill(0.0)
            for i in range(j + 1):
                value += _at(inverse, n, j, i) * _at(below, n, i, k)
            store(line, k * WIDTH, value)
