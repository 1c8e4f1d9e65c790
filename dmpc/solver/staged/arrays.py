"""Making the arrays of a `StagedDual`."""

from typing import Any

import numpy as np
from scipy import sparse

from dmpc._memory import TooLarge, check_memory
from dmpc._types import Array
from dmpc.solver import ascent
from dmpc.solver.staged import lone, metric, rows, team
from dmpc.solver.staged.bundle import aligned
from dmpc.solver.staged.layout import LARGEST_BLOCK, Layout, runs, stride_of
from dmpc.solver.staged.qp import StagedQP
from dmpc.solver.staged.simd import WIDTH
from dmpc.solver.staged.weights import Weights


def check_size(qp: StagedQP) -> None:
    """Refuse a problem whose arrays would not fit, before any is made."""
    signals = max(len(qp.variable_block), len(qp.lower))
    block = np.minimum(np.bincount(qp.row_block[qp.lower == qp.upper]), LARGEST_BLOCK)
    a_stage = 8 * 6 * (len(qp.variable_block) + len(qp.lower)) + 6 * int((block**2).sum())
    a_stage += 100_000 * (len(qp.lower) <= 2 * LARGEST_BLOCK)  # a small problem's one block
    needed = a_stage * stride_of(qp.steps)
    what = f"a horizon of {qp.steps:,} steps makes {qp.owned * qp.steps:,} variables"
    check_memory(what, needed)
    if (signals + WIDTH * int(np.unique(block).sum())) * stride_of(qp.steps) >= 2**31:
        raise TooLarge(f"{what}; a process takes at most 2³¹. Spread the network over more ranks.")


def variable_fields(qp: StagedQP, weights: Weights) -> dict[str, Any]:
    """The fields with an entry or a run for each variable."""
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
        "mirrored": count,
        "damped": int(qp.halo.link.total(bool(damped)) > 0),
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
        "cut_run": np.zeros(count, np.int64),
        "cuts": aligned((count + 1) * stride),
        "pitch": np.zeros(2, np.int64),
        "past": np.zeros(qp.owned),
        "dense_row": np.zeros(2 * count),
    } | {name: aligned(count * stride) for name in ("z", "pull_rate", "centre", "anchor")}


def row_fields(
    qp: StagedQP, layout: Layout, diagonal: Array, caution: Array, exact: bool
) -> dict[str, Any]:
    """The fields with an entry or a run for each row, and G in the order of the slots."""
    stride, G = stride_of(qp.steps), qp.G

    def placed(values: Any) -> Any:
        spread = np.zeros(layout.size, values.dtype)
        spread[layout.slots] = values[layout.rows]
        return spread

    alone = exact and len(layout.leaders) == 1
    width = lone.side(*layout.tiles[0, [metric.ROWS, metric.ENDS]].tolist()) if alone else 0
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
        "lone": int(alone),
        "lone_factors": aligned(4 * (qp.steps + 1) * width**2),
        "factors": aligned(int(layout.tiles[-1, metric.FACTOR]), np.float32),
    } | {
        name: aligned(layout.size * stride)
        for name in ("lam", "s", "p", "projected", "slope", "offset")
    }


def shares(fields: dict[str, Any], layout: Layout, threads: int) -> list[dict[str, Any]]:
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
            "followers": np.zeros(threads, np.int64),
            "scratch": aligned(space),
            "spare_run": aligned(WIDTH, np.int64),
            "tally": aligned(team.TALLY),
            "kept": aligned(WIDTH),
            "memory": aligned(len(ascent.fresh_memory())),
        }
        | {f"first_{name}": cut[k] for name, cut in cuts.items()}
        | {f"stop_{name}": cut[k + 1] for name, cut in cuts.items()}
        for k in range(threads)
    ]
