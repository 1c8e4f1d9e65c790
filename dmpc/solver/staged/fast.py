"""`dg-fast` on a staged problem: its memory, its threads and its warm start."""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse

from dmpc._types import Array, Index, Mask
from dmpc.solver import ascent
from dmpc.solver.auto import race
from dmpc.solver.staged import arrays, lone, metric, team
from dmpc.solver.staged import dual as duals
from dmpc.solver.staged.dual import COLD, RESUME, RankDual, StagedDual
from dmpc.solver.staged.layout import Layout
from dmpc.solver.staged.qp import LAST, STATE, Aim, StagedQP
from dmpc.solver.staged.variables import PINNED_CAUTION
from dmpc.solver.staged.weights import Weights
from dmpc.solver.status import Status

_DAMPING = {True: 1e-5, False: 1e-3}  # by whether the metric is exact
_INPUT_ROW_CAUTION = 10.0
_SLOTS_A_THREAD = 7_000  # with fewer, waking a thread costs more than it saves


class FastSolver:
    """Holds z and λ between solves. Set `past`, then call `solve`."""

    def __init__(self, qp: StagedQP, tol: float, threads: int) -> None:
        link = qp.halo.link
        self.qp = qp
        self._exact = exact = link.size == 1 and _is_small(qp)
        with link.together():
            arrays.check_size(qp)
        self._weights = Weights.of(qp, _DAMPING[exact])
        self._layout = Layout.of(qp, self._weights.folded, exact)
        fields = arrays.variable_fields(qp, self._weights)
        squares = sparse.csr_array((qp.G.data**2, qp.G.indices, qp.G.indptr), qp.G.shape)
        early, last = (squares @ np.repeat(fields[key], 2) for key in ("give", "last_give"))
        self._diagonal = np.where(qp.window == LAST, last, early) + qp.compliance
        self._signature = early + math.pi * last  # changes with any weight that a row touches
        on_states = squares @ np.repeat(fields["role"] == STATE, 2) > 0
        caution = np.where(on_states, PINNED_CAUTION, _INPUT_ROW_CAUTION) * ~qp.structural
        # A residual costs little in a damped variable, and so looks smaller than it is.
        least = _DAMPING[exact] ** -0.5 if fields["damped"] else 1.0
        fields["limits"] = np.array([tol, caution[qp.lower == qp.upper].max(initial=least)])
        fields |= arrays.row_fields(
            qp, self._layout, np.maximum(self._diagonal, 1e-100), caution, exact
        )
        slots = len(fields["z"])
        threads = (
            max(1, min(threads, slots // _SLOTS_A_THREAD)) if link.size == 1 and not exact else 1
        )
        kind = StagedDual if link.size == 1 else RankDual
        self._duals = [
            kind(**fields, **own) for own in arrays.shares(fields, self._layout, threads)
        ]
        self._dual = dual = self._duals[0]
        self._run = dual.run_compiled if threads == 1 else team.Team(self._duals).run
        if isinstance(dual, RankDual):
            dual.join(qp.halo)
            self._run = np.errstate(over="ignore", invalid="ignore")(dual.run)
        self._start = COLD
        self._rest = 0.0  # the cost that folded rows leave over
        self.past: Array = dual.past
        self.z: Array = dual.z.reshape(-1, dual.stride)[: qp.owned, : qp.steps + 1]
        overhead = 1e-6 if link.size == 1 else 2e-4
        work = 12 * slots + 2 * qp.G.nnz * dual.stride + 2 * len(dual.factors)
        self.seconds = overhead + 1e-10 * link.largest(work)  # of an iteration, roughly

    @property
    def threads(self) -> int:
        return len(self._duals)

    def factorise(self, tiles: Index | None = None) -> None:
        """Factorise these tiles of the metric, or all."""
        chosen = range(len(self._layout.tiles) - 1) if tiles is None else tiles.tolist()
        for tile in chosen:
            self._dual.factorise(tile)
        self.factorised = len(chosen)
        if self._dual.lone:
            m, ends = self._layout.tiles[0, [metric.ROWS, metric.ENDS]].tolist()
            self._dual.lone_factors[:] = lone.rearranged(self._dual.factors, m, ends, self.qp.steps)

    def take_over(self, previous: "FastSolver", origin: Index, intact: Mask) -> None:
        """Copy λ from the rows' origins in `previous`, and the factors of unchanged blocks."""
        layout, old = self._layout, previous._layout
        old_slot = np.full(len(previous.qp.lower) + 1, -1)
        old_slot[old.rows] = old.slots
        source = old_slot[origin[layout.rows]]
        known = source >= 0
        slots = np.array([layout.slots[known], source[known]])
        self._dual.copy_multipliers(previous._dual.address, slots.ctypes.data, slots.shape[1])
        if self._exact or previous._exact:
            return self.factorise()
        same = known & intact[layout.rows]
        kept = layout.rows[same]
        same[same] = self._signature[kept] == previous._signature[origin[kept]]
        changed = np.searchsorted(layout.tiles[:, metric.FIRST_ROW], layout.slots[~same], "right")
        stale = np.unique(changed[changed < len(layout.tiles)]) - 1
        blocks = layout.leaders[same[layout.leaders]]
        target, packs = layout.factor_of(layout.slots[blocks])
        found, _ = old.factor_of(source[blocks])
        table = np.array([target, found, packs])
        self._dual.copy_factors(previous._dual.address, table.ctypes.data, len(blocks))
        return self.factorise(stale)

    def aim(self, aim: Aim) -> None:
        """Take new references and disturbances."""
        centre, rest = self._weights.centre(self.qp, aim)
        self._rest = self.qp.halo.link.total(rest)
        dual = self._dual
        # Zeros that were never written take no memory and no bandwidth.
        if dual.pitch[0] or centre.any():
            dual.pitch[0] = dual.stride
            self._stages(dual.centre)[: self.qp.owned] = centre
        if dual.pitch[1] or aim.offset.any():
            dual.pitch[1] = dual.stride
            self._stages(dual.offset)[self._layout.slots] = aim.offset[self._layout.rows]

    @property
    def multipliers(self) -> Array:
        """λ by row and stage, in the problem's order."""
        values = np.zeros((len(self.qp.lower), self.qp.steps))
        values[self._layout.rows] = self._stages(self._dual.lam)[self._layout.slots]
        return values

    @multipliers.setter
    def multipliers(self, values: Array) -> None:
        self._stages(self._dual.lam)[self._layout.slots] = values[self._layout.rows]

    def solve(
        self,
        start: int,
        max_iter: int | None,
        deadline: float,
        patience: Callable[[], float] | None,
    ) -> tuple[Status | None, int]:
        """The status, or `None` to hand over, and the number of iterations."""
        self._start, memory = start, self._dual.memory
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
        sizes = np.abs(multipliers) * np.sqrt(self._diagonal)[:, None]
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
        if code == ascent.BROKEN and start > COLD:  # a far-off warm start leaves rounding errors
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
    awkward = qp.G.nnz > rows**2 / 3 or not qp.weight.all() or not qp.structural[tight].all()
    return bool(rows <= 16 or awkward)
