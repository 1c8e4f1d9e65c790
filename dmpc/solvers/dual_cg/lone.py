"""Solving with the metric of a small problem, which has one block and so nothing to fill lanes.

The factors are those of `metric`, rearranged so that a pack runs along the block's rows. Each
stage has four square matrices: the transposes of T and F for the way forward, then T and F.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from dmpc._jit.simd import WIDTH, Pack, advance, fill, load, store, total
from dmpc._jit.struct import aligned, inline
from dmpc._types import Array
from dmpc.solvers.dual_cg.metric import stage_size

if TYPE_CHECKING:
    from dmpc.solvers.dual_cg.dual import StagedDual


@inline
def side(m: int, ends: int) -> int:
    """The side of the matrices, in whole packs."""
    return (max(m, ends) + WIDTH - 1) // WIDTH * WIDTH


def rearranged(factors: Array, m: int, ends: int, steps: int) -> Array:
    """The matrices, from the first lane of a tile's factors."""
    n, end = side(m, ends), steps * stage_size(m, m)
    matrices = aligned((steps + 1) * 4 * n * n).reshape(-1, 4, n, n)
    stages, last, _ = np.split(factors[::WIDTH], [end, end + stage_size(m, ends)])
    for target, source, rows in ((matrices[:-1], stages, m), (matrices[-1:], last, ends)):
        lines = np.zeros((len(target), rows, m + rows))
        lines[:, np.tri(rows, m + rows, m, dtype=bool)] = source.reshape(len(target), -1)
        target[:, 2, :rows, :rows], target[:, 3, :rows, :m] = lines[..., m:], lines[..., :m]
    matrices[:, :2] = matrices[:, 2:].swapaxes(2, 3)
    return matrices.ravel()


@inline
def _mix(matrix: Any, n: int, weights: Any, step: int, count: int) -> Pack:
    """Σ_k weights[k · step] · matrix[k, :8]."""
    value = fill(0.0)
    for k in range(count):
        value += weights[k * step] * load(matrix, k * n)
    return value


@inline
def solve_alone(dual: "StagedDual", m: int, ends: int) -> float:
    """s = W⁻¹r for the r in scratch, both by row and stage. Returns rᵀs."""
    n, stride, steps = side(m, ends), dual.stride, dual.steps
    square, r, energy = n * n, dual.scratch, fill(0.0)
    work = advance(r, (m + ends) * stride)
    for j in range(0, n, WIDTH):
        store(work, j, 0.0)
    for t in range(1, steps + 2):
        rows, at = (m, t) if t <= steps else (ends, m * stride + steps)
        for j in range(0, n, WIDTH):
            stage = advance(dual.lone_factors, 4 * (t - 1) * square + j)
            y = _mix(stage, n, advance(r, at), stride, rows)
            y -= _mix(advance(stage, square), n, advance(work, (t - 1) * n), 1, m)
            store(work, t * n + j, y)
            energy += y * y
    s = advance(work, (steps + 2) * n)
    for t in range(steps + 1, 0, -1):
        rows, at = (m, t) if t <= steps else (ends, m * stride + steps)
        here, before = advance(work, t * n), advance(work, (t - 1) * n)
        for j in range(0, n, WIDTH):
            stage = advance(dual.lone_factors, (4 * t - 2) * square + j)
            store(before, j, load(before, j) - _mix(advance(stage, square), n, here, 1, rows))
            store(s, j, _mix(stage, n, here, 1, rows))
        for j in range(rows):
            dual.s[at + j * stride] = s[j]
    return total(energy)
