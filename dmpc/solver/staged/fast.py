"""`dg-fast` on a staged problem: its memory, its threads and its warm start."""

import math
from collections.abc import Callable

import numpy as np

from dmpc._types import Array
from dmpc.solver import ascent
from dmpc.solver.auto import race
from dmpc.solver.staged import dual as duals
from dmpc.solver.staged import lone, metric
from dmpc.solver.staged.bundle import assign
from dmpc.solver.staged.carry import Earlier, Kinship, carry
from dmpc.solver.staged.dual import COLD, RESUME, WARM
from dmpc.solver.staged.layout import Layout, stride_of
from dmpc.solver.staged.products import LEAST_CAUTION, OF_CENTRE, OF_OFFSET, TOL
from dmpc.solver.staged.qp import LAST, Aim, StagedQP
from dmpc.solver.staged.weights import Weights
from dmpc.solver.staged.workspace import Needs, Workspace
from dmpc.solver.status import Status

_DAMPING = {True: 1e-5, False: 1e-3}  # by whether the metric is exact
_SLOTS_A_THREAD = 7_000  # with fewer, waking a thread costs more than it saves


class FastSolver:
    """Holds z and λ between solves. Set `past`, then call `solve`.

    It starts from the multipliers and factors of a `previous` solver, as far as `kinship` allows.
    With `recycle` it also takes that solver's workspace if it fits, which leaves that one `spent`.
    """

    _space: Workspace

    def __init__(
        self,
        qp: StagedQP,
        tol: float,
        threads: int,
        previous: "FastSolver | None",
        kinship: Kinship,
        recycle: bool,
    ) -> None:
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
        dual.limits[TOL], dual.limits[LEAST_CAUTION] = tol, caution
        self._space.load(qp, layout, weights, exact)
        # With nothing earlier no row has an origin, so the dual may stand in for it.
        self._factorise(carry(dual, earlier or Earlier.of(dual), kinship))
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

    def aim(self, aim: Aim) -> None:
        """Take new references and disturbances."""
        centre, rest = self._weights.centre(self.qp, aim)
        self._rest = self.qp.halo.link.total(rest)
        dual = self._dual
        # Zeros that were never written take no memory and no bandwidth.
        if dual.pitch[OF_CENTRE] or np.count_nonzero(centre):
            dual.pitch[OF_CENTRE] = dual.stride
            self._stages(dual.centre)[: self.qp.owned] = centre
        if dual.pitch[OF_OFFSET] or np.count_nonzero(aim.offset):
            dual.pitch[OF_OFFSET] = dual.stride
            self._stages(dual.offset)[: len(dual.row_at)] = aim.offset[dual.row_at]

    @property
    def multipliers(self) -> Array:
        """λ by row and stage, in the problem's order."""
        place = self._dual.place[:-1]
        return np.where(place[:, None] >= 0, self._stages(self._dual.lam)[place], 0.0)

    @multipliers.setter
    def multipliers(self, values: Array) -> None:
        place = self._dual.place[:-1]
        self._stages(self._dual.lam)[place[place >= 0]] = values[place >= 0]

    def solve(
        self,
        start: int,
        max_iter: int | None,
        deadline: float,
        patience: Callable[[], float] | None,
    ) -> tuple[Status | None, int]:
        """The status, or `None` to hand over, and the number of iterations."""
        self._start, self._warm, memory = start, start > COLD, self._dual.memory
        memory[ascent.COUNT] = 0
        status = race(
            self._slice,
            memory,
            self.qp.halo.link,
            max_iter=max_iter,
            deadline=deadline,
            seconds=self.seconds,
            patience=patience,
        )
        if status is not Status.SOLVED:
            self._run(RESUME, 0)
        return status, int(memory[ascent.COUNT])

    def begin(self, start: int) -> float:
        """Set λ and z as a solve would, without iterating, and return the dual value."""
        self._run(start, 0)
        return float(self._dual.tally[duals.DUAL_VALUE])

    def adopt(self, z: Array, multipliers: Array) -> None:
        """Take another method's answer, to be measured and to start the next solve from."""
        # An interior point leaves traces on inactive rows, which would keep them busy.
        sizes = np.abs(multipliers) * np.sqrt(self._dual.row_metric[: len(multipliers), None])
        faint = sizes < 1e-8 * sizes.max(initial=0.0)
        side = np.where(multipliers > 0, self.qp.upper[:, None], self.qp.lower[:, None])
        idle = (faint & (self.qp.lower < self.qp.upper)[:, None]) | np.isinf(side)
        self.z[:, 1:], self.multipliers = z, np.where(idle, 0.0, multipliers)
        self._run(RESUME, 0)

    @property
    def measures(self) -> tuple[float, float]:
        """The cost of z, and its largest violation of a hard row."""
        tally = self._dual.tally.tolist()
        return tally[duals.COST] + self._rest, tally[duals.VIOLATION]

    @property
    def finite(self) -> bool:
        return math.isfinite(self._dual.tally[duals.DUAL_VALUE])

    def memory(self) -> tuple[Array, ...]:
        """All that the next solve starts from."""
        return self.z.copy(), self.multipliers, self._dual.memory.copy()

    def restore(self, memory: tuple[Array, ...]) -> None:
        self.z[:], self.multipliers, self._dual.memory[:] = memory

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
    tight = qp.lower == qp.upper
    rows = np.count_nonzero(tight & (qp.window != LAST))
    if rows > 48:
        return False
    awkward = len(qp.value) > rows**2 / 3 or not qp.weight.all() or not qp.structural[tight].all()
    return bool(rows <= 16 or awkward)
