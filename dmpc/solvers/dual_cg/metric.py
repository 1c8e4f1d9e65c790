"""The block metric: W_j = G_j H⁻¹ G_jᵀ + diag(e) on the equality rows of each block j.

W_j is block tridiagonal in time. A tile is eight blocks of one shape, factorised and solved
together, one in each lane of a pack. A block has m rows at every stage, and `ends` more that
exist only at the last one and count as a further stage. With W = L Lᵀ, a stage stores
T = L_tt⁻¹ and F = T L_t,t−1, row by row as [F_j0 … F_j,m−1, T_j0 … T_jj]. They are kept in
single precision, which halves the memory traffic; the solve stays symmetric and definite.
"""

import math
from typing import TYPE_CHECKING, Any

from dmpc._jit.simd import (
    AHEAD,
    WIDTH,
    Pack,
    advance,
    fetch,
    fill,
    load,
    maximum,
    root,
    store,
    where,
)
from dmpc._jit.struct import inline, merged
from dmpc.qp.staged import EARLY

if TYPE_CHECKING:
    from dmpc.solvers.dual_cg.dual import StagedDual

# The columns of the table of tiles.
FIRST_ROW, LANES, ROWS, ENDS, FACTOR, TILE_COLUMNS = range(6)

# Other blocks pull on a neighbour's variable too, so its terms count this many times. The paper's
# shares give such a factor for each variable; one for all does as well with a line search.
_SHARED = 3.0
_REDUNDANT = 1e-11  # a pivot is at least this share of its diagonal entry


@inline
def stage_size(m: Any, rows: Any) -> Any:
    """The packs that a stage of `rows` rows stores, after a stage of m rows."""
    return rows * m + rows * (rows + 1) // 2


@merged
def solve_tile(factor: Any, r: Any, y: Any, m: int, ends: int, steps: int) -> Pack:
    """r ← W⁻¹ r, in packs indexed [stage · m + row] from stage 1. Returns rᵀW⁻¹r by lane."""
    for j in range(m):
        store(y, j * WIDTH, 0.0)
    last, here = advance(factor, steps * stage_size(m, m) * WIDTH), (steps + 1) * m * WIDTH
    energy = _unrolled(_sweep_forward, factor, r, y, m, steps)
    energy += _forward(last, advance(r, here), advance(y, here), m, ends)
    _backward(last, advance(r, here), advance(y, here), m, ends)
    _unrolled(_sweep_back, factor, r, y, m, steps)
    return energy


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


@inline
def _sweep_forward(factor: Any, r: Any, y: Any, m: int, steps: int) -> Pack:
    size, energy = stage_size(m, m) * WIDTH, fill(0.0)
    for t in range(steps):
        for k in range(0, size, 2 * WIDTH):
            fetch(factor, t * size + k + 4 * AHEAD)
        here = (t + 1) * m * WIDTH
        energy += _forward(advance(factor, t * size), advance(r, here), advance(y, here), m, m)
    return energy


@inline
def _sweep_back(factor: Any, s: Any, y: Any, m: int, steps: int) -> None:
    size = stage_size(m, m) * WIDTH
    for t in range(steps, 0, -1):
        here = t * m * WIDTH
        _backward(advance(factor, (t - 1) * size), advance(s, here), advance(y, here), m, m)


@inline
def _forward(factor: Any, r: Any, y: Any, m: int, rows: int) -> Pack:
    """y_t = T r_t − F y_t−1. Returns |y_t|²."""
    energy = fill(0.0)
    for j in range(rows):
        line = advance(factor, stage_size(m, j) * WIDTH)
        value = fill(0.0)
        for k in range(j + 1):
            value += load(line, (m + k) * WIDTH) * load(r, k * WIDTH)
        for k in range(m):
            value -= load(line, k * WIDTH) * load(y, (k - m) * WIDTH)
        store(y, j * WIDTH, value)
        energy += value * value
    return energy


@inline
def _backward(factor: Any, s: Any, y: Any, m: int, rows: int) -> None:
    """y_t−1 −= Fᵀ y_t and s_t = Tᵀ y_t."""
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


# The products of a block's rows that make up W: at one stage, at the last stage, through the
# stage before, and between a stage and the one before.
_NOW, _END, _BEFORE, _ACROSS, _PRODUCTS = range(5)


@inline
def factor_space(rows: int) -> int:
    """The floats of scratch that `factorise` needs for blocks of so many rows."""
    return (_PRODUCTS + 3) * rows * rows * WIDTH


def factorise(dual: "StagedDual", index: int) -> None:
    """Factorise the eight blocks of a tile."""
    tile = advance(dual.tiles, index * TILE_COLUMNS)
    m, ends, steps = tile[ROWS], tile[ENDS], dual.steps
    n = m + ends
    square, rows_of = n * n * WIDTH, advance(dual.row_at, tile[FIRST_ROW])
    products = dual.scratch
    below = advance(products, _PRODUCTS * square)  # L_t,t−1
    own = advance(below, square)  # L_tt
    inverse = advance(own, square)  # T
    for k in range(0, factor_space(n), WIDTH):
        store(products, k, 0.0)
    for lane in range(tile[LANES]):
        _multiply_rows(dual, advance(rows_of, lane * n), n, advance(products, lane))
    always = 0
    while always < m and dual.window[rows_of[always]] != EARLY:
        always += 1

    for t in range(1, steps + 2):
        rows, first = (m, 0) if t <= steps else (ends, m)
        live = always if t == steps else rows
        live_before = 0 if t == 1 else (m if t <= steps else always)
        same = advance(products, (_NOW if t < steps else _END) * square)
        across = advance(products, (_ACROSS if t <= steps else _END) * square)
        lagged = 1.0 if 1 < t <= steps else 0.0
        for j in range(rows):
            for k in range(m):
                value = fill(0.0)
                for i in range(min(k + 1, live_before) if j < live else 0):
                    value += _at(across, n, first + j, i) * _at(inverse, n, k, i)
                store(below, (j * n + k) * WIDTH, value)
        for j in range(rows):
            for k in range(j + 1):
                now = _at(same, n, first + j, first + k)
                before = _at(advance(products, _BEFORE * square), n, first + j, first + k)
                value = now + lagged * before
                for i in range(m):
                    value -= _at(below, n, j, i) * _at(below, n, k, i)
                for i in range(k):
                    value -= _at(own, n, j, i) * _at(own, n, k, i)
                if k < j:
                    value = value * _at(own, n, k, k)
                else:  # the diagonal of `own` holds reciprocals
                    value = _reciprocal_root(maximum(value, _REDUNDANT * (now + before)))
                store(own, (j * n + k) * WIDTH, value if j < live else fill(0.0))
        factor = advance(dual.factors, tile[FACTOR] + (t - 1) * stage_size(m, m) * WIDTH)
        _store_stage(factor, own, below, inverse, n, m, rows)


@inline
def _at(matrix: Any, n: int, j: int, k: int) -> Pack:
    return load(matrix, (j * n + k) * WIDTH)


@inline
def _reciprocal_root(pivot: Pack) -> Pack:
    """1/√pivot. An empty row gets a huge value, so that it cannot be violated unseen, and a
    pivot too large for single precision gives NaN for the same reason."""
    return where(pivot > 1e60, math.nan, 1.0 / root(maximum(pivot, 1e-60)))


@inline
def _store_stage(
    factor: Any, own: Any, below: Any, inverse: Any, n: int, m: int, rows: int
) -> None:
    """Invert L_tt into `inverse`, and store F and T."""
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


@inline
def _multiply_rows(dual: "StagedDual", rows: Any, n: int, products: Any) -> None:
    """Fill one lane of the four products, for the first n of `rows`."""
    square, dense = n * n * WIDTH, dual.dense_row
    for j in range(n):
        start, stop = dual.row_start[rows[j]], dual.row_start[rows[j] + 1]
        for entry in range(start, stop):
            dense[dual.column[entry]] = dual.value[entry]
        for k in range(n):
            at = (j * n + k) * WIDTH
            for entry in range(dual.row_start[rows[k]], dual.row_start[rows[k] + 1]):
                column, value = dual.column[entry], dual.value[entry]
                v = column >> 1
                own = v < dual.owned and dual.variable_block[v] == dual.row_block[rows[k]]
                value = value if own or dual.exact else _SHARED * value
                give = value * dual.give[v]
                if column & 1:
                    products[_BEFORE * square + at] += dense[column] * give
                else:
                    products[_NOW * square + at] += dense[column] * give
                    products[_ACROSS * square + at] += dense[column + 1] * give
                    products[_END * square + at] += dense[column] * value * dual.last_give[v]
        products[_NOW * square + (j * n + j) * WIDTH] += dual.compliance[rows[j]]
        products[_END * square + (j * n + j) * WIDTH] += dual.compliance[rows[j]]
        for entry in range(start, stop):
            dense[dual.column[entry]] = 0.0
