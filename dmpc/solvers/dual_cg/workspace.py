"""The long arrays and the threads of a solver, which have room to outlast a small change."""

from bisect import bisect_left
from operator import sub
from typing import NamedTuple

import numpy as np

from dmpc._jit.simd import WIDTH
from dmpc._jit.struct import aligned, assign
from dmpc._memory import TooLarge, check_memory
from dmpc.qp.staged import StagedQP
from dmpc.solvers.dual_cg import loop as ascent
from dmpc.solvers.dual_cg import metric, rows, team
from dmpc.solvers.dual_cg.dual import RankDual, StagedDual
from dmpc.solvers.dual_cg.layout import LARGEST_BLOCK, Layout, stride_of
from dmpc.solvers.dual_cg.weights import Weights

_SPARE = 16
_CACHED_SLOTS = 50_000  # of variables, for which a thread needs about 2 MB

# The fields of a `StagedDual`: a problem's, those that a workspace holds, and a thread's ranges.
_GIVEN = (
    *("owned", "price", "lb", "ub", "lower", "upper", "compliance", "window", "structural"),
    *("variable_block", "row_block", "row_start", "column", "value"),
)
_HELD = {
    "variables": ("cut_run", "past", "give", "last_give", "unit", "column_start"),
    "rows": ("row_metric", "row_caution", "signature"),
    "places": ("busy",),
    "entries": ("row_shift", "column_shift", "column_value"),
    "factors": ("factors",),
}
_HELD_RUNS = {
    "variables": ("z", "pull_rate", "cuts", "centre", "anchor"),
    "places": ("lam", "s", "p", "projected", "slope", "offset"),
}
_RANGES = (
    *("first_tile", "first_equality", "first_inequality", "first_variable"),
    *("stop_tile", "stop_equality", "stop_inequality", "stop_variable"),
)


class Needs(NamedTuple):
    """How much of each kind a problem takes."""

    variables: int
    rows: int
    places: int
    entries: int
    factors: int
    scratch: int

    @classmethod
    def of(cls, qp: StagedQP, layout: Layout) -> "Needs":
        tiles, stride = layout.tiles, stride_of(qp.steps)
        widest = max((tiles[:, metric.ROWS] + tiles[:, metric.ENDS]).tolist())
        return cls(
            variables=len(qp.variable_block),
            rows=len(qp.lower),
            places=len(layout.row_at),
            entries=len(qp.value),
            factors=tiles.item(-1, metric.FACTOR),
            scratch=max(metric.factor_space(widest), rows.gradient_space(widest, stride)),
        )

    def with_room(self) -> "Needs":
        """An eighth more. Memory that is never touched costs nothing."""
        return Needs(*(n + n // 8 + _SPARE for n in self))


def _check_size(qp: StagedQP, needs: Needs) -> None:
    """Refuse a problem whose arrays would not fit, before any is made."""
    stride = stride_of(qp.steps)
    what = f"a horizon of {qp.steps:,} steps makes {qp.owned * qp.steps:,} variables"
    runs = 6 * (needs.variables + needs.places)  # with the plan's copies
    runs += 4 * LARGEST_BLOCK**2 * (len(qp.lower) <= 2 * LARGEST_BLOCK)  # a lone block's factors
    check_memory(what, 8 * (runs * stride + needs.scratch) + 4 * needs.factors)
    if (max(needs.variables, needs.places) + 1) * stride >= 2**31:
        raise TooLarge(f"{what}; a process takes at most 2³¹. Spread the network over more ranks.")


class Workspace:
    """A `StagedDual` for each thread, and `run`, which drives them all."""

    def __init__(self, qp: StagedQP, needs: Needs, threads: int) -> None:
        with qp.halo.link.together():
            _check_size(qp, needs)
        steps, stride, one_rank = qp.steps, stride_of(qp.steps), qp.halo.link.size == 1
        self._room = room = needs.with_room()
        slot = np.arange(stride)
        windows = aligned(3 * stride)
        windows[:] = np.concatenate([slot <= steps, slot < steps, slot == steps])
        windows[::stride] = 0
        shared = {
            "steps": steps,
            "stride": stride,
            "windows": windows,
            "pitch": np.zeros(2, np.int64),
            "limits": np.zeros(2),
            "dense_row": np.zeros(2 * room.variables),
            "threads": threads,
            "yield_address": team.yield_address(),
            "seats": aligned(threads * team.SEAT),
        }
        for held, length in ((_HELD, 1), (_HELD_RUNS, stride)):
            for count, names in held.items():
                size = getattr(room, count) * length
                shared |= {name: aligned(size, StagedDual.element(name)) for name in names}
        self.duals = [
            (StagedDual if one_rank else RankDual)(
                **shared,
                thread=k,
                followers=np.zeros(threads, np.int64),
                scratch=aligned(room.scratch),
                spare_run=aligned(WIDTH, np.int64),
                tally=aligned(team.TALLY),
                kept=aligned(WIDTH),
                memory=aligned(len(ascent.fresh_memory())),
            )
            for k in range(threads)
        ]
        self._team = team.Team(self.duals) if threads > 1 else None
        self.run = self._team.run if self._team else self.duals[0].run_compiled
        if not one_rank:
            self.run = np.errstate(over="ignore", invalid="ignore")(self.duals[0].run)

    def suits(self, needs: Needs, threads: int) -> bool:
        """Whether a problem fits, without leaving most of the memory idle."""
        tightest = min(map(sub, self._room, needs))  # some arrays have up to two entries more
        roomy = self._room.variables > 2 * (needs.variables + _SPARE)
        return threads == len(self.duals) and tightest >= 2 and not roomy

    def load(self, qp: StagedQP, layout: Layout, weights: Weights, exact: bool) -> None:
        """Point the duals at a problem."""
        if self._team:
            self._team.settle()
        count, role = len(qp.variable_block), qp.role
        if count > qp.owned or qp.halo.exports:
            role = np.pad(role, (0, count - qp.owned))
            qp.halo.share(role)  # type: ignore[arg-type]
        assign(
            self.duals,
            weight=weights.early,
            last_weight=weights.last,
            damping=weights.early_damping,
            last_damping=weights.last_damping,
            damped=weights.damped,
            role=role,
            **layout._asdict(),
            **{name: getattr(qp, name) for name in _GIVEN},
            exact=exact,
            lone=int(exact and layout.tiles[:, metric.LANES].sum() == 1),
            mirrored=count,
            large=count * self.duals[0].stride > _CACHED_SLOTS * len(self.duals),
            inequalities=len(layout.row_at) - layout.tiles.item(-1, metric.FIRST_ROW),
            row_count=len(qp.lower),
        )
        self._divide(layout, qp.owned)
        first = self.duals[0]
        first.derive()
        if isinstance(first, RankDual):
            first.join(qp.halo)

    def _divide(self, layout: Layout, variables: int) -> None:
        """Give each thread about equal work."""
        first_place, threads = layout.tiles[:, metric.FIRST_ROW], len(self.duals)
        work = layout.tiles[:, metric.FACTOR] + 2 * self.duals[0].stride * first_place
        equalities = first_place.item(-1)
        inequalities = self.duals[0].inequalities
        starts = 0, 0, equalities, 0
        for share, dual in enumerate(self.duals, start=1):
            tile = bisect_left(work, work.item(-1) * share // threads)
            inequality = equalities + inequalities * share // threads
            stops = tile, first_place.item(tile), inequality, variables * share // threads
            assign([dual], **dict(zip(_RANGES, starts + stops, strict=True)))
            starts = stops
