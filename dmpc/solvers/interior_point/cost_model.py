"""The predicted time and memory of a staged solve, by which its linear solver is chosen.

The times are fitted to one processor, and only their ratios matter. They never come from the
clock, so that a run can be repeated.
"""

import math

import numpy as np

from dmpc._jit.simd import WIDTH
from dmpc._memory import check_memory
from dmpc.linalg import riccati, schur
from dmpc.qp.staged import StagedQP
from dmpc.solvers.interior_point.staged_matrices import Pattern
from dmpc.solvers.interior_point.tiling import Tiling

# Seconds for: a call from Python; a number in a pass over vectors; a multiplication in a Cholesky
# factor's tiles; an entry of that factor in a solve; an operation on a pack in a Riccati sweep.
_CALL, _NUMBER, _MULTIPLICATION, _FACTOR_ENTRY, _PACK = 3e-6, 4e-10, 6e-11, 6e-10, 1.5e-9
_CALLS, _SOLVE_CALLS = 40, 8  # from Python: in an iteration, and more in a linear solve
_PASSES, _KRYLOV_PASSES = 80, 25  # vectors read or written in an iteration, and in a Krylov one
_LOOPS, _DIVISION = 20, 15  # operations on packs that a stage's loops, and a division, cost
_SCHUR_ENTRY, _ASSEMBLY = 12, 22  # numbers kept for an entry of the Schur complement, and of G
_ITERATIONS, _SOLVES = 10, 2.5  # of a typical solve, and linear solves in an iteration
_KRYLOV_ITERATIONS = 8.0  # for a linear solve with couplings, until solves have shown better
# A first solve by a Krylov method, as a multiple of a typical one. It is cold, and the active state
# limits that stop dual CG slow it down too: twice the iterations, each with thrice the Krylov ones.
_FIRST = 6.0
# The numbers kept for each variable or row and stage: by the iteration, and by a Krylov method.
_VECTORS, _KRYLOV_VECTORS = 24, 14
_LARGEST_FACTOR = 200_000_000  # numbers in a direct factor that is only a choice
# Without couplings the sweeps are exact, while a direct factor is regularised and must be refined.
_REFINED = 2.5
_SHIFT_ROW = 2  # entries in a row that only passes a value on, and fills nothing in


class CostModel:
    """`krylov_iterations` is what a linear solve has needed beyond its first Riccati sweep."""

    def __init__(self, qp: StagedQP, pattern: Pattern, tiling: Tiling) -> None:
        link, steps = pattern.link, pattern.steps
        self._link, self._size = link, (pattern.variables + pattern.rows) * pattern.stride
        self._what = f"a horizon of {steps:,} steps makes {pattern.variables * steps:,} variables"
        self._prior = self.krylov_iterations = _KRYLOV_ITERATIONS * tiling.coupled
        product = 2 * (_CALL + _PACK * len(pattern.row) * pattern.stride / WIDTH)

        n, c, k, rows, ports = tiling.shapes.T.astype(float)
        stages, r, shared = tiling.tile_counts * steps, c + k, tiling.shared * steps
        sweep = stages @ (_LOOPS + 3 * (n + c + rows) * (n + r)) * _PACK + _CALL
        sweep = (
            2 * sweep + _SOLVE_CALLS * _CALL + shared * steps * _FACTOR_ENTRY if shared else sweep
        )
        factor = stages @ (
            (k + rows + n / 3) * r * (_DIVISION + r + n) + (k + ports) * ports * steps * (k + 1)
        )
        joined = shared * min(
            ports.max(initial=0) ** (2 * tiling.joins_shared_rows) * steps, shared
        )
        factor = factor * _PACK + joined * (steps * _MULTIPLICATION + _SCHUR_ENTRY * _NUMBER)
        common = _CALLS * _CALL + _PASSES * self._size * _NUMBER + (1 + _SOLVES) * product
        self._by_riccati = link.largest(common + factor + _SOLVES * sweep)
        self._a_krylov_iteration = link.largest(
            sweep + product + _SOLVE_CALLS * _CALL + _KRYLOV_PASSES * self._size * _NUMBER
        )
        stored = stages @ riccati.factor_size(n, c, k, rows)
        scratch = np.max(schur.scratch_size(n, c, k, ports, steps), initial=0)
        self._riccati_numbers = WIDTH * (stored + scratch) + _SCHUR_ENTRY * joined
        self._riccati_numbers += _KRYLOV_VECTORS * self._size * tiling.coupled

        height, width = _profile(qp, tiling)
        self._direct_numbers = height * width + _ASSEMBLY * len(pattern.row) * steps
        solve = 2 * height * width * _FACTOR_ENTRY + product + _SOLVE_CALLS * _CALL
        factor = (
            height * width**2 / 2 * _MULTIPLICATION + _ASSEMBLY * len(pattern.row) * steps * _NUMBER
        )
        self._by_direct = (common + factor + _SOLVES * solve) * (1 if tiling.coupled else _REFINED)
        if link.size > 1 or self._direct_numbers > max(_LARGEST_FACTOR, self._riccati_numbers):
            self._by_direct = math.inf

    @property
    def direct(self) -> bool:
        """Whether a direct factorisation will be the quicker."""
        return self._by_direct < self._by_krylov

    @property
    def seconds(self) -> float:
        """The time of a solve."""
        untried = 0 < self._prior == self.krylov_iterations
        return _ITERATIONS * min(self._by_direct, self._by_krylov * (_FIRST if untried else 1))

    @property
    def _by_krylov(self) -> float:
        return self._by_riccati + _SOLVES * self.krylov_iterations * self._a_krylov_iteration

    def learn(self, krylov_iterations: float) -> None:
        """Move halfway to what the last solve needed."""
        self.krylov_iterations = (self.krylov_iterations + krylov_iterations) / 2

    def forget(self) -> None:
        self.krylov_iterations = self._prior

    def check_size(self) -> None:
        """Refuse a problem that would not fit, before anything is allocated."""
        numbers = self._direct_numbers if self.direct else self._riccati_numbers
        with self._link.together():
            check_memory(self._what, int(8 * (_VECTORS * self._size + numbers)))


def _profile(qp: StagedQP, tiling: Tiling) -> tuple[float, float]:
    """The number of rows of a Cholesky factor of G H⁻¹ Gᵀ, and their typical length.

    Ordered by stage, a row reaches back one stage. Ordered by subsystem, it reaches across the
    width of the graph. That is taken as the root of the number of the graph's cycles, which is
    right for trees, chains and lattices.
    """
    lengths = np.diff(qp.row_start)
    rows = max(int(np.count_nonzero((lengths > _SHIFT_ROW) | ~qp.structural)), 1)
    target, source = qp.row_block.repeat(lengths), qp.variable_block[qp.column // 2]
    first, second = np.minimum(target, source), np.maximum(target, source)
    edges = len(np.unique((first * (second.max(initial=0) + 1) + second)[first != second]))
    blocks = max(len(np.unique(qp.row_block)), 1)
    by_subsystem = (1 + math.sqrt(max(edges - blocks, 0))) * rows / blocks * qp.steps
    by_stage = rows * (1 + tiling.coupled) if edges else rows / blocks
    return len(lengths) * qp.steps, min(by_subsystem, by_stage) + WIDTH
