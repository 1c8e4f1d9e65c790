"""Solves with the block-Jacobi preconditioner W_j = G_j H⁻¹ G_jᵀ + diag(e) of the equalities.

W_j holds the rows of block j over the whole horizon, and is block tridiagonal in time. A batch is
eight blocks of one shape, factorised and solved together, one in each lane of a pack. A block has
m rows at every stage, and `ends` more that exist only at the last one and count as a further stage.

With W = L Lᵀ, a stage stores T = L_tt⁻¹ and F = T L_t,t−1, row by row as [F_j0 … F_j,m−1, T_j0 …
T_jj]. They are kept in single precision, which halves the memory traffic; the solve stays
symmetric and definite.
"""

from typing import Any

from dmpc._jit.kernel import helper, merged, short_loops
from dmpc._jit.simd import (
    AHEAD,
    WIDTH,
    Pack,
    advance,
    fetch,
    fill,
    largest,
    load,
    store,
    total,
    transpose,
)
from dmpc.solvers.dual_cg.kernels.workspace import Workspace

# The columns of the table of batches.
FIRST_ROW, LANES, ROWS, ENDS, FIRST_FACTOR, COLUMNS = range(6)


@helper
def stage_size(m: Any, rows: Any) -> Any:
    """The packs that a stage of `rows` rows stores, after a stage of m rows."""
    return rows * m + rows * (rows + 1) // 2


def scratch_size(rows: int, stride: int) -> int:
    """The floats of scratch that a solve needs for blocks of so many rows."""
    return 3 * (stride + 2) * rows * WIDTH + stride


def solve(work: Workspace, index: int) -> None:
    """s = W⁻¹r for a batch's r in scratch. Adds rᵀs to sums[0], and a block's to maxima[0].

    The substitutions run along time, so the blocks are transposed into lanes, and back.
    """
    batch = advance(work.batches, index * COLUMNS)
    m, ends, stride, steps = batch[ROWS], batch[ENDS], work.stride, work.steps
    block = (m + ends) * stride
    r, s = work.scratch, advance(work.s, batch[FIRST_ROW] * stride)
    for t in range(batch[LANES] * block, WIDTH * block, WIDTH):
        store(r, t, 0.0)
    lanes = advance(r, block * WIDTH)  # packs indexed [stage · m + row]
    y, end = advance(lanes, (stride + 2) * (m + ends) * WIDTH), (steps + 1) * m * WIDTH
    for j in range(m):
        store(y, j * WIDTH, 0.0)
        for t in range(0, stride, WIDTH):
            packs = advance(lanes, (t * m + j) * WIDTH)
            transpose(packs, m * WIDTH, advance(r, j * stride + t), block)
    for j in range(ends):
        for lane in range(WIDTH):
            lanes[end + j * WIDTH + lane] = r[lane * block + (m + j) * stride + steps]

    factor = advance(work.factors, batch[FIRST_FACTOR])
    last = advance(factor, steps * stage_size(m, m) * WIDTH)
    rs = _unrolled(_sweep_forward, factor, lanes, y, m, steps)
    rs += _forward(last, advance(lanes, end), advance(y, end), m, ends)
    _backward(last, advance(lanes, end), advance(y, end), m, ends)
    _unrolled(_sweep_back, factor, lanes, y, m, steps)

    for j in range(ends):
        for lane in range(WIDTH):
            s[lane * block + (m + j) * stride + steps] = lanes[end + j * WIDTH + lane]
        store(lanes, end + j * WIDTH, 0.0)
    for j in range(m):
        for t in range(0, stride, WIDTH):
            packs = advance(lanes, (t * m + j) * WIDTH)
            transpose(advance(s, j * stride + t), block, packs, m * WIDTH)
    work.sums[0] += total(rs)
    work.maxima[0] = max(work.maxima[0], largest(rs))


@merged
def _unrolled(sweep: Any, factor: Any, r: Any, y: Any, m: int, steps: int) -> Any:
    """The common sizes of block each get a copy of the sweep, in which m is a constant."""
    if m == 2:
        return sweep(factor, r, y, 2, steps)
    if m == 3:
        return sweep(factor, r, y, 3, steps)
    if m == 4:
        return sweep(factor, r, y, 4, steps)
    return sweep(factor, r, y, m, steps)


@helper
def _sweep_forward(factor: Any, r: Any, y: Any, m: int, steps: int) -> Pack:
    short_loops()
    size, rs = stage_size(m, m) * WIDTH, fill(0.0)
    for t in range(steps):
        for k in range(0, size, 2 * WIDTH):
            fetch(factor, t * size + k + 4 * AHEAD)
        here = (t + 1) * m * WIDTH
        rs += _forward(advance(factor, t * size), advance(r, here), advance(y, here), m, m)
    return rs


@helper
def _sweep_back(factor: Any, s: Any, y: Any, m: int, steps: int) -> None:
    short_loops()
    size = stage_size(m, m) * WIDTH
    for t in range(steps, 0, -1):
        here = t * m * WIDTH
        _backward(advance(factor, (t - 1) * size), advance(s, here), advance(y, here), m, m)


@helper
def _forward(factor: Any, r: Any, y: Any, m: int, rows: int) -> Pack:
    """y_t = T r_t − F y_t−1. Returns |y_t|²."""
    short_loops()
    rs = fill(0.0)
    for j in range(rows):
        line = advance(factor, stage_size(m, j) * WIDTH)
        value = fill(0.0)
        for k in range(j + 1):
            value += load(line, (m + k) * WIDTH) * load(r, k * WIDTH)
        for k in range(m):
            value -= load(line, k * WIDTH) * load(y, (k - m) * WIDTH)
        store(y, j * WIDTH, value)
        rs += value * value
    return rs


@helper
def _backward(factor: Any, s: Any, y: Any, m: int, rows: int) -> None:
    """y_t−1 −= Fᵀ y_t and s_t = Tᵀ y_t."""
    short_loops()
    for k in range(m):
        value = load(y, (k - m) * WIDTH)
        for j in range(rows):
            value -= load(factor, (stage_size(m, j) + k) * WIDTH) * load(y, j * WIDTH)
        store(y, (k - m) * WIDTH, value)
    for k in range(rows):
        value = fill(0.0)
        for j in range(k, rows):
            value += load(factor, (stage_size(m, j) + m + k) * WIDTH) * load(y, j * WIDTH)
        store(s, k * WIDTH, value)
