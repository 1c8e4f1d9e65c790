"""`dg-fast` on a staged problem: its memory, its threads and its warm start."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from dmpc._memory import TooLarge, check_memory
from dmpc._types import Array, Index, Mask
from dmpc.solver import ascent
from dmpc.solver.auto import race
from dmpc.solver.staged import dual as duals
from dmpc.solver.staged import metric, rows, team
from dmpc.solver.staged.bundle import aligned
from dmpc.solver.staged.dual import COLD, RESUME, RankDual, StagedDual
from dmpc.solver.staged.layout import LARGEST_BLOCK, Layout, runs, stride_of
from dmpc.solver.staged.qp import LAST, STATE, Aim, StagedQP
from dmpc.solver.staged.simd import WIDTH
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
            _check_size(qp)
        self._weights = Weights.of(qp, _DAMPING[exact])
        self._layout = Layout.of(qp, self._weights.folded, exact)
        fields = _variable_fields(qp, self._weights)
        squares = sparse.csr_array((qp.G.data**2, qp.G.indices, qp.G.indptr), qp.G.shape)
        early, last = (squares @ np.repeat(fields[key], 2) for key in ("give", "last_give"))
        self._diagonal = np.where(qp.window == LAST, last, early) + qp.compliance
        self._signature = early + math.pi * last  # changes with any weight that a row touches
        on_states = squares @ np.repeat(fields["role"] == STATE, 2) > 0
        caution = np.where(on_states, PINNED_CAUTION, _INPUT_ROW_CAUTION) * ~qp.structural
        # A residual costs little in a damped variable, and so looks smaller than it is.
        least = _DAMPING[exact] ** -0.5 if fields["damped"] else 1.0
        fields["limits"] = np.array([tol, caution[qp.lower == qp.upper].max(initial=least)])
        fields |= _row_fields(qp, self._layout, np.maximum(self._diagonal, 1e-100), caution)
        slots = len(fields["z"])
        threads = max(1, min(threads, slots // _SLOTS_A_THREAD)) if link.size == 1 else 1
        kind = StagedDual if link.size == 1 else RankDual
        self._duals = [kind(**fields, **own) for own in _shares(fields, self._layout, threads)]
        self._dual = dual = self._duals[0]
        self._run = dual.run_compiled if threads == 1 else team.Team(self._duals).run
        if isinstance(dual, RankDual):
            dual.join(qp.halo)
            self._run = np.errstate(over="ignore", invalid="ignore")(dual.run)
        self._start = COLD
        self._rest = 0.0
        self.past: Array = dual.past
        self.z: Array = dual.z.reshape(-1, dual.stride)[: qp.owned, : qp.steps + 1]
        self.seconds = 1e-6 + link.largest(1e-9 * slots + 3e-10 * len(dual.factors))

    @property
    def threads(self) -> int:
        return len(self._duals)

    def factorise(self, tiles: Index | None = None) -> None:
        """Factorise these tiles of the metric, or all."""
        chosen = range(len(self._layout.tiles) - 1) if tiles is None else tiles.tolist()
        for tile in chosen:
            self._dual.factorise(tile)
        self.factorised = len(chosen)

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
        same &= self._signature[layout.rows] == previous._signature[origin[layout.rows]]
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
        self._stages(self._dual.centre)[: self.qp.owned] = centre
        self._stages(self._dual.offset)[self._layout.slots] = aim.offset[self._layout.rows]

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
        self, start: int, max_iter: int | None, deadline: float, patience: float
    ) -> tuple[Status | None, int]:
        """The status, or `None` to hand over, and the number of iterations."""
        self._start, memory = start, self._dual.memory
        for dual in self._duals:
            dual.memory[ascent.COUNT] = 0
        status = race(
            self._slice,
            memory,
            self.qp.halo.link,
            max_iter=max_iter,
            deadline=deadline,
            seconds=self.seconds,
            patience=patience,
        )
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

    def memory(self) -> tuple[Array, ...]:
        """All that the next solve starts from."""
        return self.z.copy(), self.multipliers, self._dual.memory.copy()

    def restore(self, memory: tuple[Array, ...]) -> None:
        self.z[:], self.multipliers, loop = memory
        for dual in self._duals:
            dual.memory[:] = loop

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
    return bool(rows <= 12 or awkward)


def _check_size(qp: StagedQP) -> None:
    signals = max(len(qp.variable_block), len(qp.lower))
    block = np.minimum(np.bincount(qp.row_block[qp.lower == qp.upper]), LARGEST_BLOCK)
    a_stage = 8 * 6 * (len(qp.variable_block) + len(qp.lower)) + 6 * int((block**2).sum())
    needed = a_stage * stride_of(qp.steps)
    what = f"a horizon of {qp.steps:,} steps makes {qp.owned * qp.steps:,} variables"
    check_memory(what, needed)
    if (signals + WIDTH * int(np.unique(block).sum())) * stride_of(qp.steps) >= 2**31:
        raise TooLarge(f"{what}; a process takes at most 2³¹. Spread the network over more ranks.")


def _variable_fields(qp: StagedQP, weights: Weights) -> dict[str, Any]:
    stride, count = stride_of(qp.steps), len(weights.early)
    slot = np.arange(stride)
    windows = aligned(3 * stride)
    windows[:] = np.concatenate([slot <= qp.steps, slot < qp.steps, slot == qp.steps])
    windows[::stride] = 0
    early, last = weights.early + weights.early_damping, weights.last + weights.last_damping
    role = np.zeros(count, np.int64)
    role[: qp.owned] = qp.role
    qp.halo.share(role)  # type: ignore[arg-type]
    damped = weights.early_damping.any() or weights.last_damping.any()
    return {
        "steps": qp.steps,
        "stride": stride,
        "owned": qp.owned,
        "variables": count,
        "damped": int(qp.halo.link.total(damped) > 0),
        "windows": windows,
        "weight": weights.early,
        "last_weight": weights.last,
        "damping": weights.early_damping,
        "last_damping": weights.last_damping,
        "give": 1 / early,
        "last_give": 1 / last,
        "unit": np.sqrt(early),
        "price": qp.price,
        "lb": qp.lb,
        "ub": qp.ub,
        "role": role,
        "past": np.zeros(qp.owned),
        "dense_row": np.zeros(2 * count),
    } | {name: aligned(count * stride) for name in ("z", "pull", "pull_rate", "centre", "anchor")}


def _row_fields(qp: StagedQP, layout: Layout, diagonal: Array, caution: Array) -> dict[str, Any]:
    stride, G = stride_of(qp.steps), qp.G

    def placed(values: Any) -> Any:
        spread = np.zeros(layout.size, values.dtype)
        spread[layout.slots] = values[layout.rows]
        return spread

    lengths = np.diff(G.indptr).astype(np.int64)
    entries = runs(G.indptr[layout.rows], lengths[layout.rows])
    start = np.concatenate([[0], placed(lengths).cumsum()]).astype(np.int32)
    column, value = G.indices[entries].astype(np.int32), G.data[entries]
    by_column = sparse.csr_array((value, column, start), (layout.size, G.shape[1])).tocsc()
    lag = np.repeat(np.arange(G.shape[1], dtype=np.int32) & 1, np.diff(by_column.indptr))
    return {
        "row_metric": placed(diagonal),
        "row_caution": placed(caution),
        "lower": placed(qp.lower),
        "upper": placed(qp.upper),
        "compliance": placed(qp.compliance),
        "window": placed(qp.window),
        "busy": np.zeros(layout.size, np.int64),
        "row_start": start,
        "row_column": column,
        "row_shift": (column >> 1) * stride - (column & 1),
        "row_value": value,
        "column_start": by_column.indptr[::2],
        "column_shift": by_column.indices * stride + lag,
        "column_value": by_column.data,
        "tiles": layout.tiles,
        "factors": aligned(int(layout.tiles[-1, metric.FACTOR]), np.float32),
    } | {name: aligned(layout.size * stride) for name in ("lam", "s", "p", "slope", "offset")}


def _shares(fields: dict[str, Any], layout: Layout, threads: int) -> list[dict[str, Any]]:
    """Each thread's ranges, of about equal work, and its own memory."""
    tiles = layout.tiles
    widest = int((tiles[:, metric.ROWS] + tiles[:, metric.ENDS]).max())
    space = max(metric.factor_space(widest), rows.gradient_space(widest, fields["stride"]))
    fraction = np.arange(threads + 1) / threads
    tile_work = tiles[:, metric.FACTOR] + 2 * fields["stride"] * tiles[:, metric.FIRST_ROW]
    tile = np.searchsorted(tile_work, fraction * tile_work[-1])
    cuts = {
        "variable": (fraction * fields["owned"]).astype(int).tolist(),
        "tile": tile.tolist(),
        "equality": tiles[tile, metric.FIRST_ROW].tolist(),
        "inequality": np.interp(fraction, (0, 1), (layout.equalities, layout.size))
        .astype(int)
        .tolist(),
    }
    seats = aligned(threads * team.SEAT)
    return [
        {
            "thread": k,
            "threads": threads,
            "yield_address": team.yield_address(),
            "seats": seats,
            "scratch": aligned(space),
            "tally": aligned(team.TALLY),
            "kept": aligned(WIDTH),
            "memory": aligned(len(ascent.fresh_memory())),
        }
        | {f"first_{name}": cut[k] for name, cut in cuts.items()}
        | {f"stop_{name}": cut[k + 1] for name, cut in cuts.items()}
        for k in range(threads)
    ]
