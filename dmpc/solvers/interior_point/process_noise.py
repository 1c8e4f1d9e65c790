"""The Riccati-Schur preconditioner, with process noise in place of the couplings if need be.

When a subsystem's inputs are saturated and a state is at its limit, only its neighbours can move
that state. The subsystem's own KKT block is then singular, and the Krylov method needs ever more
iterations as the barrier vanishes. A noise on the dynamics, about as strong as the couplings, keeps
the block regular. It doubles the cost of a sweep, so it is added only once the iterations grow.
"""

from functools import cached_property

import numpy as np

from dmpc._jit.kernel import empty
from dmpc._types import Array
from dmpc.linalg.vectors import add_up
from dmpc.solvers.interior_point.kkt import Effort
from dmpc.solvers.interior_point.riccati_schur import RiccatiSchur
from dmpc.solvers.interior_point.staged_matrices import StagedMatrices
from dmpc.solvers.interior_point.tiling import Tiling

_VARIANCE = 1.0  # of a neighbour's scaled signal, times the balance
_UNCOUPLED = 1e-20  # the squared couplings of a row that has none


class NoisyRiccatiSchur:
    """A `Factorisation`. Setting `noisy` takes effect at the next `factor`."""

    regularised = False

    def __init__(self, matrices: StagedMatrices, tiling: Tiling) -> None:
        self._matrices, self._tiling = matrices, tiling
        self._plain = RiccatiSchur(matrices, tiling)
        self.exact, self.noisy = self._plain.exact, False
        self._in_use = self._plain
        self._entries: Array | None = None  # that the noisy factorisation has yet to take

    def set_entries(self, values: Array) -> None:
        """Take the local entries' values, with one column or a column a stage."""
        self._plain.set_entries(values)
        self._entries = values

    def factor(self, diagonal: Array, with_cost: bool, balance: float = 1.0) -> None:
        self._in_use = self._plain
        if self.noisy and self._tiling.coupled:
            self._in_use, n = self._up_to_date(), self._matrices.n
            weights = (balance / _VARIANCE / self._squares).repeat(self._matrices.pattern.stride)
            diagonal = np.concatenate([diagonal[:n], weights, diagonal[n:]])
        self._in_use.factor(diagonal, with_cost, balance)

    def solve(self, right: Array, out: Array, effort: Effort) -> None:
        if self._in_use is self._plain:
            return self._plain.solve(right, out, effort)
        (matrices, _, longer, solution), n = self._with_noise, self._matrices.n
        longer[:n], longer[matrices.n :] = right[:n], right[n:]
        self._in_use.solve(longer, solution, effort)
        out[:n], out[n:] = solution[:n], solution[matrices.n :]

    @cached_property
    def _with_noise(self) -> tuple[StagedMatrices, RiccatiSchur, Array, Array]:
        """The matrices, their factorisation, and room for a right-hand side and its solution."""
        pattern, pivots = self._matrices.pattern, self._tiling.pivots
        pattern = pattern.with_noise(pattern.row[pivots], pattern.block[pattern.variable[pivots]])
        matrices = StagedMatrices(pattern)
        right, solution = (empty(len(matrices.diagonals)) for _ in range(2))
        right.fill(0.0)
        return matrices, RiccatiSchur(matrices, Tiling(pattern)), right, solution

    def _up_to_date(self) -> RiccatiSchur:
        matrices, factorisation, *_ = self._with_noise
        if (values := self._entries) is not None:
            pattern, couplings = self._matrices.pattern, self._tiling.couplings
            squares = (values[couplings] ** 2).max(axis=1)
            squares = add_up(pattern.row[couplings], squares, pattern.all_rows)
            pattern.row_halo.collect(squares)
            self._squares = squares[pattern.row[self._tiling.pivots]] + _UNCOUPLED
            values = np.concatenate([values, np.ones((len(self._squares), values.shape[1]))])
            matrices.set_entries(values)
            factorisation.set_entries(values)
            self._entries = None
        return factorisation
