"""`dg-fast` on a staged problem: its memory, its threads and its warm start."""

import math
from collections.abc import Callable

import numpy as np

from dmpc._jit.struct import assign
from dmpc._types import Array
from dmpc.qp.staged import LAST, Iterate, RowMap, StagedQP
from dmpc.qp.status import Status
from dmpc.solvers.budget import Budget
from dmpc.solvers.dual_cg import dual as duals
from dmpc.solvers.dual_cg import lone, metric
from dmpc.solvers.dual_cg import loop as ascent
from dmpc.solvers.dual_cg.carry import Earlier, carry
from dmpc.solvers.dual_cg.dual import COLD, RESUME, SHIFTED, WARM
from dmpc.solvers.dual_cg.layout import Layout, stride_of
from dmpc.solvers.dual_cg.products import LEAST_CAUTION, OF_CENTRE, OF_OFFSET, TOL
from dmpc.solvers.dual_cg.weights import Weights
from dmpc.solvers.dual_cg.workspace import Needs, Workspace
from dmpc.solvers.hand_over import race
from dmpc.solvers.method import Solution
from dmpc.solvers.settings import Settings

_DAMPING = {True: 1e-5, False: 1e-3}  # by whether the metric is exact
_SLOTS_A_THREAD = 7_000  # with fewer, waking a thread costs more than it saves


class _HeldIterate(Iterate):
    """The kernels' z and λ. The multipliers are put in the problem's order only when asked for."""

    def __init__(self, z: Array, dual: duals.StagedDual, steps: int) -> None:
        self.z, self._place = z, dual.place[:-1]
        self._lam = dual.lam.reshape(-1, dual.stride)[:, 1 : steps + 1]

    @property
    def multipliers(self) -> Array:
        return np.where(self._place[:, None] >= 0, self._lam[self._place], 0.0)


class DualCG:
    """A `Method`. Its `iterate` is a view of the kernels' own z and λ.

    It starts from the multipliers and factors of a `previous` solver, as far as `row_map` allows.
    In one process it also takes that solver's workspace if it fits, which leaves that one `spent`.
    """

    _space: Workspace

    def __init__(
        self,
        qp: StagedQP,
        settings: Settings,
        threads: int,
        previous: "DualCG | None",
        row_map: RowMap | None,
    ) -> None:
        if not self.supports(qp):
            raise ValueError("method='dual-cg' takes no data that vary along the horizon")
        self._settings, self._most_threads = settings, threads
        if row_map is None or previous is None:
            row_map = RowMap(np.full(len(qp.lower), -1), np.zeros(len(qp.lower), bool))
        recycle = qp.halo.link.size == 1  # ranks may yet refuse the problem
        link, stride = qp.halo.link, stride_of(qp.steps)
        self.qp, self.spent = qp, False
        exact = link.size == 1 and _is_small(qp)
        self._weights = weights = Weights.of(qp, _DAMPING[exact])
        layout = Layout.of(qp, weights.folded, exact)
        needs = Needs.of(qp, layout)
        shares = needs.variables * stride // _SLOTS_A_THREAD
        threads = max(1, min(threads, shares)) if link.size == 1 and not exact else 1
        if previous and recycle and previous._space.suits(needs, threads):
            self._space, previous.spent = previous._space, True
        else:
            self._space = Workspace(qp, needs, threads)
        self._run = self._space.run
        self._dual = dual = self._space.duals[0]

        earlier = Earlier.of(previous._space.duals[0]) if previous else None  # before it is lost
        # A residual costs little in a damped variable, and so looks smaller than it is.
        caution = _DAMPING[exact] ** -0.5 if weights.damped else 1.0
        dual.limits[TOL], dual.limits[LEAST_CAUTION] = settings.tol, caution
        self._space.load(qp, layout, weights, exact)
        # With nothing earlier no row has an origin, so the dual may stand in for it.
        self._factorise(carry(dual, earlier or Earlier.of(dual), row_map))
        self.past: Array = dual.past[: qp.owned]
        self.z: Array = dual.z.reshape(-1, stride)[: qp.owned, : qp.steps + 1]
        if not (previous and previous.spent):
            self._run(WARM, 0)  # starts the threads and touches the memory, so that no step has to
        if previous:
            self.past[:], dual.memory[:] = 0.0, previous._space.duals[0].memory
            if weights.damped:
                self.z[:] = 0.0  # the first proximal centre
        self._start, self._warm = COLD, False
        self._rest = 0.0  # the cost that folded rows leave over
        overhead = 1e-6 if link.size == 1 else 2e-4
        work = (12 * needs.variables + 2 * needs.entries) * stride + 2 * needs.factors
        self.seconds = overhead + 1e-10 * link.largest(work)  # of an iteration, roughly
        self.iterate = _HeldIterate(self.z, dual, qp.steps)
        self._set_references()

    @staticmethod
    def supports(qp: StagedQP) -> bool:
        """Whether the kernels can take this problem."""
        constant = all(a.shape[1] == 1 for a in (qp.price, qp.lb, qp.ub, qp.lower, qp.upper))
        return not qp.halo.link.largest(qp.time_varying or not constant)

    def update_vectors(self, qp: StagedQP) -> None:
        kept = ("price", "lb", "ub", "lower", "upper")
        if qp.halo.link.largest(any(getattr(qp, k) is not getattr(self.qp, k) for k in kept)):
            self.update_matrices(qp)
        else:
            self.qp = qp
            self._set_references()

    def update_matrices(self, qp: StagedQP) -> None:
        rows = RowMap(np.arange(len(qp.lower)), np.zeros(len(qp.lower), bool))
        fresh, view = DualCG(qp, self._settings, self._most_threads, self, rows), self.iterate
        self.__dict__ = fresh.__dict__
        view.__dict__, self.iterate = self.iterate.__dict__, view

    @property
    def threads(self) -> int:
        return len(self._space.duals)

    def _factorise(self, tiles: list[int]) -> None:
        dual, self.factorised = self._dual, len(tiles)
        for tile in tiles:
            dual.factorise(tile)
        if dual.lone:
            m, ends = dual.tiles[0, [metric.ROWS, metric.ENDS]].tolist()
            assign([dual], lone_factors=lone.rearranged(dual.factors, m, ends, self.qp.steps))

    def _set_references(self) -> None:
        centre, rest = self._weights.centre(self.qp)
        self._rest = self.qp.halo.link.total(rest)
        dual = self._dual
        # Zeros that were never written take no memory and no bandwidth.
        if dual.pitch[OF_CENTRE] or np.count_nonzero(centre):
            dual.pitch[OF_CENTRE] = dual.stride
            self._stages(dual.centre)[: self.qp.owned] = centre
        if dual.pitch[OF_OFFSET] or np.count_nonzero(self.qp.offset):
            dual.pitch[OF_OFFSET] = dual.stride
            self._stages(dual.offset)[: len(dual.row_at)] = self.qp.offset[dual.row_at]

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
        patience: Callable[[], float] | None,
    ) -> Solution | None:
        """As `solve`, but `None` if the interior-point method should go on from `iterate`."""
        self._start, memory = self._begin(past, start, shift), self._dual.memory
        self._warm, memory[ascent.COUNT] = start is not None, 0
        status = race(
            self._slice,
            memory,
            self.qp.halo.link,
            max_iter=budget.max_iter,
            deadline=budget.deadline,
            seconds=self.seconds,
            patience=patience,
            log=budget.log,
        )
        if status is not Status.SOLVED:
            self._run(RESUME, 0)
        budget.iterations = count = int(memory[ascent.COUNT])
        if status is None:
            return None
        tally = self._dual.tally.tolist()
        cost, violation = tally[duals.COST] + self._rest, tally[duals.VIOLATION]
        return Solution(status, self.iterate, count, "dg-fast", cost, violation)

    def dual_value(self, past: Array, start: Iterate, shift: bool) -> float:
        """Set `iterate` as a solve would, without iterating, and return the dual value there."""
        self._run(self._begin(past, start, shift), 0)
        return float(self._dual.tally[duals.DUAL_VALUE])

    def _begin(self, past: Array, start: Iterate | None, shift: bool) -> int:
        self.past[:] = past
        if start is None:
            return COLD
        self.load(start)
        return SHIFTED if shift else WARM

    def load(self, iterate: Iterate) -> None:
        """Make `iterate` this method's own."""
        if iterate is self.iterate:
            return
        multipliers, qp = iterate.multipliers, self.qp
        # An interior point leaves traces on inactive rows, which would keep them busy.
        sizes = np.abs(multipliers) * np.sqrt(self._dual.row_metric[: len(multipliers), None])
        faint = sizes < 1e-8 * sizes.max(initial=0.0)
        side = np.where(multipliers > 0, qp.upper, qp.lower)
        idle = (faint & (qp.lower < qp.upper)) | np.isinf(side)
        self._store(iterate.z, np.where(idle, 0.0, multipliers))

    def _store(self, z: Array, multipliers: Array) -> None:
        place, self.z[:] = self._dual.place[:-1], z
        self._stages(self._dual.lam)[place[place >= 0]] = multipliers[place >= 0]

    @property
    def finite(self) -> bool:
        return math.isfinite(self._dual.tally[duals.DUAL_VALUE])

    def memory(self) -> tuple[Array, ...]:
        """All that the next solve starts from."""
        return self.z.copy(), self.iterate.multipliers, self._dual.memory.copy()

    def restore(self, memory: tuple[Array, ...]) -> None:
        z, multipliers, self._dual.memory[:] = memory
        self._store(z, multipliers)

    def _slice(self, until: int) -> int:
        start, self._start = self._start, RESUME
        code = self._run(start, until)
        if code == ascent.BROKEN and self._warm:  # a far-off warm start leaves rounding errors
            self._warm = False
            code = self._run(COLD, until)
        return code

    def _stages(self, flat: Array) -> Array:
        return flat.reshape(-1, self._dual.stride)[:, 1 : self.qp.steps + 1]


def _is_small(qp: StagedQP) -> bool:
    """Whether all equality rows should share one block, which makes the metric exact.

    An iteration then costs the square of their number. That pays for longer where small blocks
    converge slowly: with dense couplings, missing weights or equalities across the network.
    """
    tight = (qp.lower == qp.upper).all(axis=1)
    rows = np.count_nonzero(tight & (qp.window != LAST))
    if rows > 48:
        return False
    awkward = len(qp.value) > rows**2 / 3 or not qp.weight.all() or not qp.structural[tight].all()
    return bool(rows <= 16 or awkward)
