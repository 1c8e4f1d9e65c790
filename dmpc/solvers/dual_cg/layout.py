"""Where each row of a staged problem lies in the kernels' memory."""

from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from dmpc._jit.cache import compiled
from dmpc._jit.simd import WIDTH
from dmpc._types import Index
from dmpc.qp.staged import ALWAYS, EARLY, LAST, StagedQP
from dmpc.solvers.dual_cg.metric import (
    ENDS,
    FACTOR,
    FIRST_ROW,
    LANES,
    ROWS,
    TILE_COLUMNS,
    stage_size,
)

LARGEST_BLOCK = 96  # rows a stage; the factors grow with its square

_INEQUALITY, _FOLDED = LAST + 1, LAST + 2  # the kinds of row beside an equality's three windows


def stride_of(steps: int) -> int:
    """The slots of one signal: the past and the stages, padded to whole packs."""
    return (steps // WIDTH + 1) * WIDTH


class Layout(NamedTuple):
    """Equality rows by tile, lane and window, with every tile padded to full; then inequalities.

    A row's place is the number of its run in the arrays that have one for each row.
    """

    place: Index  # of each row, or −1 if it is folded into a weight; then one more −1
    row_at: Index  # at each place, or −1 for padding
    tiles: Index  # (tiles + 1, TILE_COLUMNS); the last line holds the totals

    @classmethod
    def of(cls, qp: StagedQP, folded: Index, one_block: bool) -> "Layout":
        kind = np.where((qp.lower == qp.upper).all(axis=1), qp.window, _INEQUALITY)
        kind[folded] = _FOLDED
        label = 0 * qp.row_block if one_block else qp.row_block
        return cls(*_arrange(kind, label, min(qp.steps, 2**31)))  # a longer horizon is refused


@compiled
def _arrange(kind: Index, label: Index, steps: int) -> tuple[Index, Index, Index]:
    """The fields of a `Layout`."""
    block, counts = _blocks(kind, label)
    tiles, lanes = _tiles(counts, steps)
    for k in range(len(counts)):  # from here on, `counts` holds the next place for each window
        tile = tiles[lanes[k] // WIDTH]
        at = tile[FIRST_ROW] + lanes[k] % WIDTH * (tile[ROWS] + tile[ENDS])
        for window in range(3):
            counts[k, window], at = at, at + counts[k, window]
    end = tiles[-1, FIRST_ROW]
    place, row_at = _filled(len(kind) + 1, -1), _filled(end + len(kind), -1)
    for row in range(len(kind)):
        if kind[row] == _FOLDED:
            continue
        if kind[row] == _INEQUALITY:
            place[row], end = end, end + 1
        else:
            place[row] = counts[block[row], kind[row]]
            counts[block[row], kind[row]] += 1
        row_at[place[row]] = row
    return place, row_at[:end], tiles


@register_jitable
def _blocks(kind: Index, label: Index) -> tuple[Index, Index]:
    """Each equality row's block, and each block's number of rows in the three windows."""
    block, counts = _filled(len(kind), 0), _filled(3 * len(kind), 0).reshape(-1, 3)
    found, size, current = 0, 0, -1
    for row in range(len(kind)):
        if kind[row] <= LAST:
            if label[row] != current or size == LARGEST_BLOCK:
                found, size, current = found + 1, 0, label[row]
            block[row], size = found - 1, size + 1
            counts[found - 1, kind[row]] += 1
    return block, counts[:found]


@register_jitable
def _tiles(counts: Index, steps: int) -> tuple[Index, Index]:
    """The table of tiles, and each block's lane among all.

    A block joins the latest tile of its shape or opens a new one. So tiles follow the network's
    order, and a block that is added at the end moves no other.
    """
    tiles = _filled((len(counts) + 1) * TILE_COLUMNS, 0).reshape(-1, TILE_COLUMNS)
    lanes, shapes, latest = (
        _filled(len(counts), 0),
        _filled(len(counts), -1),
        _filled(len(counts), 0),
    )
    opened = 0
    for k in range(len(counts)):
        m, ends = counts[k, ALWAYS] + counts[k, EARLY], counts[k, LAST]
        shape, known = (m * 256 + counts[k, EARLY]) * 256 + ends, 0
        while shapes[known] >= 0 and shapes[known] != shape:
            known += 1
        if shapes[known] < 0 or tiles[latest[known], LANES] == WIDTH:
            tile, after = tiles[opened], tiles[opened + 1]
            shapes[known], latest[known], opened = shape, opened, opened + 1
            tile[ROWS], tile[ENDS] = m, ends
            after[FIRST_ROW] = tile[FIRST_ROW] + WIDTH * (m + ends)
            after[FACTOR] = tile[FACTOR] + WIDTH * (steps * stage_size(m, m) + stage_size(m, ends))
        lanes[k] = WIDTH * latest[known] + tiles[latest[known], LANES]
        tiles[latest[known], LANES] += 1
    return tiles[: opened + 1], lanes


@register_jitable
def _filled(size: int, value: int) -> Index:
    """Compiles far sooner than `np.full`."""
    array = np.empty(size, np.int64)
    for k in range(size):
        array[k] = value
    return array
