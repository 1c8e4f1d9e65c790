"""The permutation of a staged problem's rows that the preconditioner needs."""

from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from dmpc._jit.cache import compiled
from dmpc._jit.simd import WIDTH
from dmpc._types import Index, Mask
from dmpc.qp.staged import ALWAYS, EARLY, LAST, StagedQP
from dmpc.solvers.dual_cg.kernels.preconditioner import (
    COLUMNS,
    ENDS,
    FIRST_FACTOR,
    FIRST_ROW,
    LANES,
    ROWS,
    stage_size,
)

_LARGEST_BLOCK = 96  # rows a stage; the factors grow with its square
# A subsystem with many rows of two entries holds a shift register, which is cut into short blocks.
_LONG_REGISTER, _REGISTER_BLOCK = 32, 8

_INEQUALITY, _FOLDED = LAST + 1, LAST + 2  # the kinds of row beside an equality's three windows


def stride_of(steps: int) -> int:
    """The slots of one signal: the past and the stages, padded to whole packs."""
    return (steps // WIDTH + 1) * WIDTH


class Ordering(NamedTuple):
    """Equality rows by batch, lane and window, with every batch padded to full; then inequalities.

    A row's position is the number of its line in the arrays that have one for each row.
    """

    position: Index  # of each row, or −1 if it is folded into a weight; then one more −1
    row_at: Index  # at each position, or −1 for padding
    batches: Index  # (batches + 1, COLUMNS); the last line holds the totals

    @classmethod
    def of(cls, qp: StagedQP, equalities: Mask, folded: Index, one_block: bool) -> "Ordering":
        kind = np.where(equalities, qp.window, _INEQUALITY)
        kind[folded] = _FOLDED
        label = 0 * qp.row_block if one_block else qp.row_block
        most = np.full(len(kind), _LARGEST_BLOCK)
        if not one_block:
            copies = (qp.row_start[1:] - qp.row_start[:-1] == 2) & equalities
            most[copies & (np.bincount(label, copies)[label] > _LONG_REGISTER)] = _REGISTER_BLOCK
        return cls(
            *_arrange(kind, label, most, min(qp.steps, 2**31))
        )  # a longer horizon is refused


@compiled
def _arrange(kind: Index, label: Index, most: Index, steps: int) -> tuple[Index, Index, Index]:
    """The fields of a `Ordering`."""
    block, counts = _blocks(kind, label, most)
    batches, lanes = _batches(counts, steps)
    for k in range(len(counts)):  # from here on, `counts` holds the next position for each window
        batch = batches[lanes[k] // WIDTH]
        at = batch[FIRST_ROW] + lanes[k] % WIDTH * (batch[ROWS] + batch[ENDS])
        for window in range(3):
            counts[k, window], at = at, at + counts[k, window]
    end = batches[-1, FIRST_ROW]
    position, row_at = _filled(len(kind) + 1, -1), _filled(end + len(kind), -1)
    for row in range(len(kind)):
        if kind[row] == _FOLDED:
            continue
        if kind[row] == _INEQUALITY:
            position[row], end = end, end + 1
        else:
            position[row] = counts[block[row], kind[row]]
            counts[block[row], kind[row]] += 1
        row_at[position[row]] = row
    return position, row_at[:end], batches


@register_jitable
def _blocks(kind: Index, label: Index, most: Index) -> tuple[Index, Index]:
    """Each equality row's block, and each block's number of rows in the three windows."""
    block, counts = _filled(len(kind), 0), _filled(3 * len(kind), 0).reshape(-1, 3)
    found, size, current = 0, 0, -1
    for row in range(len(kind)):
        if kind[row] <= LAST:
            if label[row] != current or size >= most[row]:
                found, size, current = found + 1, 0, label[row]
            block[row], size = found - 1, size + 1
            counts[found - 1, kind[row]] += 1
    return block, counts[:found]


@register_jitable
def _batches(counts: Index, steps: int) -> tuple[Index, Index]:
    """The table of batches, and each block's lane among all.

    A block joins the latest batch of its shape or opens a new one. So batches follow the network's
    order, and a block that is added at the end moves no other.
    """
    batches = _filled((len(counts) + 1) * COLUMNS, 0).reshape(-1, COLUMNS)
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
        if shapes[known] < 0 or batches[latest[known], LANES] == WIDTH:
            batch, after = batches[opened], batches[opened + 1]
            shapes[known], latest[known], opened = shape, opened, opened + 1
            batch[ROWS], batch[ENDS] = m, ends
            after[FIRST_ROW] = batch[FIRST_ROW] + WIDTH * (m + ends)
            after[FIRST_FACTOR] = batch[FIRST_FACTOR] + WIDTH * (
                steps * stage_size(m, m) + stage_size(m, ends)
            )
        lanes[k] = WIDTH * latest[known] + batches[latest[known], LANES]
        batches[latest[known], LANES] += 1
    return batches[: opened + 1], lanes


@register_jitable
def _filled(size: int, value: int) -> Index:
    """Compiles far sooner than `np.full`."""
    array = np.empty(size, np.int64)
    for k in range(size):
        array[k] = value
    return array
