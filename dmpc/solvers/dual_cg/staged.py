"""Dual CG on a staged problem: set-up, updates and warm starts."""

import math
from collections.abc import Callable

import numpy as np

from dmpc._jit.simd import WIDTH
from dmpc._jit.struct import assign
from dmpc._types import Array, Index, Mask
from dmpc.qp.staged import LAST, Iterate, RowMap, StagedQP
from dmpc.solvers.budget import Budget
from dmpc.solvers.dual_cg import stopping
from dmpc.solvers.dual_cg.hessian import Hessian, single_entries
from dmpc.solvers.dual_cg.kernels import single_block
from dmpc.solvers.dual_cg.kernels.preconditioner import ENDS, ROWS
from dmpc.solvers.dual_cg.loop import BREAKDOWN
from dmpc.solvers.dual_cg.ordering import Ordering, stride_of
from dmpc.solvers.dual_cg.reuse import Earlier, reuse
from dmpc.solvers.dual_cg.staged_dual import COLD, RESUME, SHIFTED, WARM, StagedDual, StagedState
from dmpc.solvers.dual_cg.storage import Sizes, Storage, check_size
from dmpc.solvers.hand_over import SOLVED, run_or_hand_over
from dmpc.solvers.method import Solution
from dmpc.solvers.settings import Settings

# A proximal weight over the curvature that it stands in for. A smaller one needs fewer outer
# iterations and more inner ones, of which an exact preconditioner needs few in any case.
_REGULARISATION, _EXACT_REGULARISATION = 1e-3, 1e-5
# With so many equalities a stage, one exact block pays: always, or where small blocks are poor.
_EXACT_ALWAYS, _EXACT_AT_MOST = 16, 48
_SLOTS_A_THREAD = 7_000  # with fewer, waking a thread costs more than it saves


class _HeldIterate(Iterate):
    """The kernels' z and λ. The multipliers are put in the problem's order only when asked for."""

    qp: StagedQP

    def __init__(self) -> None:
        pass

    def view(self, dual: StagedDual, any_folded: bool) -> None:
        self.z = dual.z.reshape(-1, dual.stride)[: dual.owned, : dual.steps + 1]
        self._lam = dual.lam.reshape(-1, dual.stride)[:, 1 : dual.steps + 1]
        self._position, self._any_folded = dual.position[:-1], any_folded

    @property
    def multipliers(self) -> Array:
        return self.multipliers_of(np.arange(len(self._position)))

    def multipliers_of(self, rows: Index) -> Array:
        position, qp = self._position[rows], self.qp
        multipliers = self._lam[position]
        if self._any_folded:
            rows = rows[position < 0]
            variable, gain = single_entries(qp, rows)
            excess = gain * self.z[variable, 1:] - qp.offset[rows] - qp.lower[rows]
            multipliers[position < 0] = excess / qp.compliance[rows]
        return multipliers

    def overwrite(self, z: Array, multipliers: Array) -> None:
        kept = self._position >= 0
        self.z[:], self._lam[self._position[kept]] = z, multipliers[kept]


class DualCG:
    """A `Method`. Its `iterate` is a view of the kernels' own z and λ.

    It starts from the multipliers and factors of a `previous` solver, as far as `row_map` allows.
    In one process it also takes that solver's storage if it fits, which leaves that one `spent`.
    """

    spent: bool
    _storage: Storage
    _dual: StagedDual
    _state: StagedState
    _hessian: Hessian

    def __init__(
        self,
        qp: StagedQP,
        settings: Settings,
        threads: int,
        previous: "DualCG | None",
        row_map: RowMap | None,
    ) -> None:
        self._tol, self._most_threads = settings.tol, threads
        self.iterate, self._start, self._warm = _HeldIterate(), COLD, False
        self._set_up(qp, previous, row_map)
        if previous and self._hessian.has_proximal:
            self.iterate.z[:] = 0.0  # the first proximal centre

    @staticmethod
    def supports(qp: StagedQP) -> bool:
        """Whether `auto` should try dual CG: matrices that vary change at every step."""
        return not qp.halo.link.largest(qp.time_varying)

    @property
    def threads(self) -> int:
        return len(self._storage.duals)

    def update_vectors(self, qp: StagedQP) -> None:
        """Only a row that becomes an equality at all stages, or stops being one, is factorised."""
        switched = qp.lower is not self.qp.lower or qp.upper is not self.qp.upper
        switched = switched and bool((_equalities(qp) != self._equalities).any())
        if qp.halo.link.largest(switched):
            self._set_up_again(qp, same_matrices=True)
        else:
            self._set_vectors(qp)

    def update_matrices(self, qp: StagedQP) -> None:
        self._set_up_again(qp, same_matrices=False)

    def _set_up_again(self, qp: StagedQP, same_matrices: bool) -> None:
        z, rows = self.iterate.z, len(qp.lower)
        self._set_up(qp, self, RowMap(np.arange(rows), np.full(rows, same_matrices)))
        self.iterate.z[:] = z

    def _set_up(self, qp: StagedQP, previous: "DualCG | None", row_map: RowMap | None) -> None:
        link, equalities, stride = qp.halo.link, _equalities(qp), stride_of(qp.steps)
        exact = link.size == 1 and _suits_one_block(qp, equalities)
        regularisation = _EXACT_REGULARISATION if exact else _REGULARISATION
        hessian = Hessian.of(qp, equalities, regularisation)
        ordering = Ordering.of(qp, equalities, hessian.folded, exact)
        sizes, threads = Sizes.of(qp, ordering), 1
        if link.size == 1 and not exact:
            threads = max(1, min(self._most_threads, sizes.variables * stride // _SLOTS_A_THREAD))
        earlier, state = (Earlier.of(previous._dual), previous._state) if previous else (None, None)
        # Among ranks the earlier solver must stay whole, since another may yet refuse the problem.
        recycled = previous and link.size == 1 and previous._storage.suits(sizes, threads)
        if previous and recycled:
            previous.spent, storage = True, previous._storage
        else:
            with link.together():
                check_size(qp, ordering, sizes, threads)
            storage = Storage(qp, sizes, threads)
        self.spent, self._storage, self._dual = True, storage, storage.duals[0]
        self._equalities, self._hessian, self._state = equalities, hessian, self._dual.state

        for dual in storage.duals:
            dual.tol = self._tol
            dual.state_limit_safety = stopping.STATE_LIMIT_SAFETY
            dual.input_row_safety = stopping.INPUT_ROW_SAFETY
            # A residual costs little in a variable with no weight, so it looks smaller than it is.
            dual.least_safety = regularisation**-0.5 if hessian.has_proximal else 1.0
        storage.set_matrices(qp, ordering, hessian, exact)
        self._factorise(earlier, row_map)
        self._set_vectors(qp)
        self.iterate.view(self._dual, len(hessian.folded) > 0)
        self._past = self._dual.past[: qp.owned]
        if not recycled:
            storage.run(WARM, 0)  # starts the threads and touches the memory, so no step has to
        if state:
            self._state.words[:] = state.words
        # A rough time of an iteration: a fixed part, and 0.14 ns for each number that it touches.
        factors = sizes.factors // WIDTH if self._dual.single_block else sizes.factors
        numbers = (12 * sizes.variables + 2 * sizes.entries) * stride + 2 * factors
        self.seconds = (1e-6 if link.size == 1 else 2e-4) + 1.4e-10 * link.largest(numbers)
        self.spent = False

    def _factorise(self, earlier: Earlier | None, row_map: RowMap | None) -> None:
        dual = self._dual
        if earlier is None or row_map is None:
            # No row has an origin, so the dual may stand in, and no update has to compile `reuse`.
            earlier = Earlier.of(dual)
            row_map = RowMap(np.full(dual.rows, -1), np.zeros(dual.rows, bool))
        stale = reuse(dual, earlier, row_map)
        self.factorised = len(stale)  # batches
        for batch in stale:
            dual.factorise(batch)
        if dual.single_block:
            m, ends = dual.batches[0, [ROWS, ENDS]].tolist()
            assign([dual], dense_factors=single_block.rearranged(dual.factors, m, ends, dual.steps))

    def _set_vectors(self, qp: StagedQP) -> None:
        centre, rest = self._hessian.centre(qp) if len(self._hessian.folded) else (qp.centre, 0.0)
        self._constant = qp.halo.link.total(rest)
        self._storage.set_tables(
            centre=centre,
            price=qp.price,
            lb=qp.lb,
            ub=qp.ub,
            offset=qp.offset,
            lower=qp.lower,
            upper=qp.upper,
        )
        self.qp = self.iterate.qp = qp

    def solve(self, past: Array, start: Iterate | None, shift: bool, budget: Budget) -> Solution:
        solution = self.attempt(past, start, shift, budget, None)
        assert solution
        return solution

    def attempt(
        self,
        past: Array,
        start: Iterate | None,
        shift: bool,
        budget: Budget,
        break_even: Callable[[], float] | None,
    ) -> Solution | None:
        """As `solve`, but `None` if the interior-point method should go on from `iterate`."""
        state, link = self._state, self.qp.halo.link
        self._start = self._begin(past, start, shift)
        self._warm, state.iteration = start is not None, 0
        status = run_or_hand_over(self._run_until, state, budget, link, self.seconds, break_even)
        if status is not SOLVED:
            self._storage.run(RESUME, 0)
        if status is None:
            return None
        cost = state.cost + self._constant
        return Solution(status, self.iterate, budget.iterations, "dg-fast", cost, state.violation)

    def _begin(self, past: Array, start: Iterate | None, shift: bool) -> int:
        self._past[:] = past
        if start is None:
            return COLD
        if start is not self.iterate:
            self.iterate.overwrite(start.z, start.multipliers * self.qp.present())
        return SHIFTED if shift else WARM

    def _run_until(self, until: int) -> int:
        start, self._start = self._start, RESUME
        code = self._storage.run(start, until)
        if code == BREAKDOWN and self._warm:  # a far-off warm start leaves rounding errors
            self._warm = False
            code = self._storage.run(COLD, until)
        return code

    def is_promising(self, past: Array, start: Iterate, shift: bool) -> bool:
        """Set `iterate` as a solve would. Returns whether its dual value beats a cold start's."""
        self._storage.run(self._begin(past, start, shift), 0)
        warm, cold = self._state.dual_value, 0.0  # without prices no cost is negative
        if self.qp.halo.link.largest(self.qp.price.any()):
            memory = self.memory()
            self._storage.run(COLD, 0)
            cold = self._state.dual_value
            self.restore(memory)
        return warm >= cold

    @property
    def finite(self) -> bool:
        return math.isfinite(self._state.dual_value)

    def memory(self) -> tuple[Array, ...]:
        """All that the next solve starts from."""
        return self.iterate.z.copy(), self.iterate.multipliers, self._state.words.copy()

    def restore(self, memory: tuple[Array, ...]) -> None:
        z, multipliers, self._state.words[:] = memory
        self.iterate.overwrite(z, multipliers)


def _equalities(qp: StagedQP) -> Mask:
    return (qp.lower == qp.upper).all(axis=1)


def _suits_one_block(qp: StagedQP, equalities: Mask) -> bool:
    """Whether all equalities should share one block, which makes the preconditioner exact.

    An iteration then costs the square of their number. That pays for longer where small blocks
    converge slowly: with dense couplings, missing weights or equalities across the network.
    """
    rows = np.count_nonzero(equalities & (qp.window != LAST))
    if not _EXACT_ALWAYS < rows <= _EXACT_AT_MOST:
        return bool(rows <= _EXACT_ALWAYS)
    dense = len(qp.value) > rows**2 / 3
    return bool(dense or not qp.weight.all() or not qp.structural[equalities].all())
