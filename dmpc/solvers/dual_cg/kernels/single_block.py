"""The preconditioner of a small problem, which has one block and so nothing to fill lanes with.

The factors are those of `cholesky`, rearranged so that a pack runs along the block's rows. Each
stage has four square matrices: the transposes of T and F for the way forward, then T and F.
"""

from typing import Any

import numpy as np

from dmpc._jit.kernel import aligned, helper, short_loops
from dmpc._jit.simd import WIDTH, Pack, advance, fill, load, store, total
from dmpc._types import Array
from dmpc.solvers.dual_cg.kernels.preconditioner import ENDS, ROWS, stage_size
from dmpc.solvers.dual_cg.kernels.workspace import Workspace


@helper
def side(m: int, ends: int) -> int:
    """The side of the matrices, in whole packs."""
    return (max(m, ends) + WIDTH - 1) // WIDTH * WIDTH


def factors_size(m: int, ends: int, steps: int) -> int:
    return (steps + 1) * 4 * side(m, ends) ** 2


def rearranged(factors: Array, m: int, ends: int, steps: int) -> Array:
    """The matrices, from the first lane of a batch's factors."""
    n, end = side(m, ends), steps * stage_size(m, m)
    matrices = aligned(factors_size(m, ends, steps)).reshape(-1, 4, n, n)
    stages, last, _ = np.split(factors[::WIDTH], [end, end + stage_size(m, ends)])
    for target, source, rows in ((matrices[:-1], stages, m), (matrices[-1:], last, ends)):
        lines = np.zeros((len(target), rows, m + rows))
        lines[:, np.tri(rows, m + rows, m, dtype=bool)] = source.reshape(len(target), -1)
        target[:, 2, :rows, :rows], target[:, 3, :rows, :m] = lines[..., m:], lines[..., :m]
        target[:, 0, :rows, :rows] = lines[..., m:].swapaxes(1, 2)
        target[:, 1, :m, :rows] = lines[..., :m].swapaxes(1, 2)
    return matrices.ravel()


@helper
def _combine(matrix: Any, n: int, weights: Any, step: int, count: int) -> Pack:
    """Σ_k weights[k · step] · matrix[k, :8], in four independent sums that run into the padding."""
    short_loops()
    a, b, c, d, k = fill(0.0), fill(0.0), fill(0.0), fill(0.0), 0
    while k < count:
        a += weights[0] * load(matrix, 0)
        b += weights[step] * load(matrix, n)
        c += weights[2 * step] * load(matrix, 2 * n)
        d += weights[3 * step] * load(matrix, 3 * n)
        matrix, weights, k = advance(matrix, 4 * n), advance(weights, 4 * step), k + 4
    return (a + b) + (c + d)


def solve(work: Workspace) -> None:
    """As `preconditioner.solve`."""
    short_loops()
    m, ends = work.batches[ROWS], work.batches[ENDS]
    n, stride, steps = side(m, ends), work.stride, work.steps
    square, r, rs = n * n, work.scratch, fill(0.0)
    padding = (m + ends) * stride
    ys = advance(r, padding + 3 * stride)
    for k in range(padding, padding + 3 * stride + n, WIDTH):
        store(r, k, 0.0)
    for t in range(1, steps + 2):
        rows, at = (m, t) if t <= steps else (ends, m * stride + steps)
        for j in range(0, n, WIDTH):
            stage = advance(work.dense_factors, 4 * (t - 1) * square + j)
            y = _combine(stage, n, advance(r, at), stride, rows)
            y -= _combine(advance(stage, square), n, advance(ys, (t - 1) * n), 1, m)
            store(ys, t * n + j, y)
            rs += y * y
    for t in range(steps + 1, 0, -1):
        rows, at = (m, t) if t <= steps else (ends, m * stride + steps)
        here, before = advance(ys, t * n), advance(ys, (t - 1) * n)
        for j in range(0, n, WIDTH):
            stage = advance(work.dense_factors, (4 * t - 2) * square + j)
            store(before, j, load(before, j) - _combine(advance(stage, square), n, here, 1, rows))
            store(r, j, _combine(stage, n, here, 1, rows))
        for j in range(rows):
            work.s[at + j * stride] = r[j]
    work.sums[0] = work.maxima[0] = total(rs)
