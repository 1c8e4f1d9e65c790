"""The long arrays and the threads of a solver, with room to outlast a small change."""

from bisect import bisect_left
from operator import sub
from typing import NamedTuple

import numpy as np

from dmpc._jit.kernel import aligned
from dmpc._jit.struct import assign
from dmpc._jit.threads import ThreadPool
from dmpc._memory import TooLarge, check_memory
from dmpc._types import Array
from dmpc.qp.staged import StagedQP
from dmpc.solvers.dual_cg.hessian import Hessian
from dmpc.solvers.dual_cg.kernels import cholesky, preconditioner, single_block
from dmpc.solvers.dual_cg.kernels.preconditioner import ENDS, FIRST_FACTOR, FIRST_ROW, LANES, ROWS
from dmpc.solvers.dual_cg.kernels.workspace import Sparse
from dmpc.solvers.dual_cg.ordering import Ordering, stride_of
from dmpc.solvers.dual_cg.rank_dual import RankDual
from dmpc.solvers.dual_cg.staged_dual import StagedDual, StagedState

_SPARE = 16  # entries of room in even the shortest array
_CACHED_SLOTS = 50_000  # of variables, for which a thread needs about 2 MB

_PATTERN = ("owned", "window", "structural", "variable_block", "row_block", "row_start", "column")
_RANGES = (
    *("first_batch", "first_equality", "first_inequality", "first_variable"),
    *("stop_batch", "stop_equality", "stop_inequality", "stop_variable"),
)


class Sizes(NamedTuple):
    variables: int
    rows: int
    positions: int
    entries: int
    factors: int
    scratch: int

    @classmethod
    def of(cls, qp: StagedQP, ordering: Ordering) -> "Sizes":
        batches, stride = ordering.batches, stride_of(qp.steps)
        widest = max((batches[:, ROWS] + batches[:, ENDS]).tolist())
        return cls(
            variables=len(qp.variable_block),
            rows=len(qp.lower),
            positions=len(ordering.row_at),
            entries=len(qp.value),
            factors=batches.item(-1, FIRST_FACTOR),
            scratch=max(cholesky.scratch_size(widest), preconditioner.scratch_size(widest, stride)),
        )


def check_size(qp: StagedQP, ordering: Ordering, sizes: Sizes, threads: int) -> None:
    """Refuse a problem whose arrays would not fit, before any is made."""
    stride = stride_of(qp.steps)
    what = f"a horizon of {qp.steps:,} steps makes {qp.owned * qp.steps:,} variables"
    lines = 6 * (sizes.variables + sizes.positions)  # with the plan's copies
    if qp.time_varying:
        lines += 5 * sizes.variables + 3 * sizes.rows + 2 * sizes.entries
    floats = lines * stride + threads * sizes.scratch
    if ordering.batches[:, LANES].sum() == 1:
        m, ends = ordering.batches[0, [ROWS, ENDS]].tolist()
        floats += single_block.factors_size(m, ends, qp.steps)
    check_memory(what, 8 * floats + 4 * sizes.factors)
    if (max(sizes.variables, sizes.positions) + 1) * stride >= 2**31:
        raise TooLarge(f"{what}; a process takes at most 2³¹. Spread the network over more ranks.")


class Storage:
    """A `StagedDual` for each thread, and `run`, which drives them all."""

    def __init__(self, qp: StagedQP, sizes: Sizes, threads: int) -> None:
        steps, stride, one_rank = qp.steps, stride_of(qp.steps), qp.halo.link.size == 1
        # An eighth more. Memory that is never touched costs nothing.
        self._room = room = Sizes(*(n + n // 8 + _SPARE for n in sizes))
        slot, windows = np.arange(stride), aligned(3 * stride)
        windows[:] = np.concatenate([slot <= steps, slot < steps, slot == steps])
        windows[::stride] = 0
        arrays = {
            ("z", "Gt_p", "clipped", "proximal_centre"): (room.variables * stride, np.float64),
            ("lam", "s", "p", "projected_step", "gradient"): (room.positions * stride, np.float64),
            ("past", "dense_row"): (2 * room.variables, np.float64),
            ("clipped_line",): (room.variables, np.int64),
            ("row_safety", "fingerprint"): (room.rows, np.float64),
            ("activity",): (room.positions, np.int64),
            ("factors",): (room.factors, np.float32),
        }
        shared = {name: aligned(*kind) for names, kind in arrays.items() for name in names}
        shared |= {"steps": steps, "stride": stride, "windows": windows}
        for name, lines in (("G", room.positions), ("Gt", room.variables)):
            shared[name] = Sparse(
                start=aligned(2 * lines, np.int64), slot=aligned(room.entries, np.int32)
            )
        kind = StagedDual if one_rank else RankDual
        self.duals = [
            kind(**shared, scratch=aligned(room.scratch), state=StagedState())
            for _ in range(threads)
        ]
        self._given: dict[str, Array | None] = {}  # what each table was last copied from
        self._views: dict[str, Array] = {}  # and to
        self.pool = ThreadPool(StagedDual.run_compiled, self.duals) if threads > 1 else None
        self.run = self.pool.run if self.pool else self.duals[0].run_compiled
        if not one_rank:
            self.run = np.errstate(over="ignore", invalid="ignore")(self.duals[0].run)

    def suits(self, sizes: Sizes, threads: int) -> bool:
        """Whether a problem fits, without leaving most of the memory idle."""
        tightest = min(map(sub, self._room, sizes))  # some arrays have up to two entries more
        roomy = self._room.variables > 2 * (sizes.variables + _SPARE)
        return threads == len(self.duals) and tightest >= 2 and not roomy

    def set_matrices(self, qp: StagedQP, ordering: Ordering, hessian: Hessian, exact: bool) -> None:
        """Point the duals at a problem, and derive all but the factors."""
        if self.pool:
            self.pool.settle()
        first, count, role = self.duals[0], len(qp.variable_block), qp.role
        if count > qp.owned or qp.halo.exports:
            role = np.pad(role, (0, count - qp.owned))
            qp.halo.share(role)  # type: ignore[arg-type]
        weight = hessian.weight + hessian.proximal_weight
        weights = {"weight": hessian.weight, "proximal_weight": hessian.proximal_weight}
        weights["inverse_weight"] = 1 / weight
        varying = qp.time_varying or weight.shape[1] > 2
        diagonals = np.empty((2, len(qp.lower), first.stride if varying else 1))
        self.set_tables(value=qp.value, compliance=qp.compliance)
        assign(
            self.duals,
            **{name: a if a.shape[1] == 2 else self._lines(a) for name, a in weights.items()},
            **{name: getattr(qp, name) for name in _PATTERN},
            **ordering._asdict(),
            unit=np.sqrt(weight[:, :-1].min(axis=1)),
            has_proximal=hessian.has_proximal,
            role=role,
            diagonal=diagonals[0],
            inverse_diagonal=diagonals[1],
            time_varying=varying,
            exact=exact,
            single_block=exact and ordering.batches[:, LANES].sum() == 1,
            variables=count,
            rows=len(qp.lower),
            inequalities=len(ordering.row_at) - ordering.batches.item(-1, FIRST_ROW),
            prefetch=count * first.stride > _CACHED_SLOTS * len(self.duals),
        )
        for matrix in (first.G, first.Gt):
            assign([matrix], value=aligned(first.value.size).reshape(first.value.shape))
        self._divide(ordering, qp.owned)
        first.set_up()
        if isinstance(first, RankDual):
            first.connect(qp.halo)

    def set_tables(self, **tables: Array) -> None:
        """Take data with one column, or a column a stage. What was given last time is skipped."""
        given, views = self._given, self._views
        for name, table in tables.items():
            if table is not given.get(name):
                given[name] = None  # until it is written whole
                if name in views and views[name].shape == table.shape:
                    views[name][:] = table
                else:
                    views.pop(name, None)
                    own = table.copy() if table.shape[1] == 1 else self._lines(table)
                    assign(self.duals, **{name: own})
                    views[name] = own if table.shape[1] == 1 else own[:, 1 : table.shape[1] + 1]
                given[name] = table

    def _lines(self, by_stage: Array) -> Array:
        stride = self.duals[0].stride
        lines = aligned(len(by_stage) * stride).reshape(-1, stride)
        lines[:, 1 : by_stage.shape[1] + 1] = by_stage
        return lines

    def _divide(self, ordering: Ordering, variables: int) -> None:
        """Give each thread about equal work."""
        first_row, threads = ordering.batches[:, FIRST_ROW], len(self.duals)
        work = ordering.batches[:, FIRST_FACTOR] + 2 * self.duals[0].stride * first_row
        equalities, inequalities = first_row.item(-1), self.duals[0].inequalities
        starts = 0, 0, equalities, 0
        for k, dual in enumerate(self.duals, start=1):
            batch = bisect_left(work, work.item(-1) * k // threads)
            inequality = equalities + inequalities * k // threads
            stops = batch, first_row.item(batch), inequality, variables * k // threads
            assign([dual], **dict(zip(_RANGES, starts + stops, strict=True)))
            starts = stops
