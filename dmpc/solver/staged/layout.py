"""Where each row of a staged problem lies in the kernels' memory."""

from dataclasses import dataclass

import numpy as np

from dmpc._types import Index
from dmpc.solver.staged import metric
from dmpc.solver.staged.qp import EARLY, LAST, StagedQP
from dmpc.solver.staged.simd import WIDTH

LARGEST_BLOCK = 96  # rows a stage; the factors grow with its square


def stride_of(steps: int) -> int:
    """The slots of one signal: the past and the stages, padded to whole packs."""
    return (steps // WIDTH + 1) * WIDTH


def runs(starts: Index, lengths: Index) -> Index:
    """The ranges [start, start + length), joined."""
    ends = lengths.cumsum()
    return np.repeat(starts + lengths - ends, lengths) + np.arange(ends[-1] if len(ends) else 0)


@dataclass(frozen=True)
class Layout:
    """Equality rows by tile, lane and window, with every tile padded to full; then inequalities."""

    rows: Index  # the problem's rows that have a slot, in the order of their slots
    slots: Index
    tiles: Index  # (tiles + 1, metric.TILE_COLUMNS); the last line holds the totals
    leaders: Index  # the places in `rows` at which a block starts
    size: int

    @classmethod
    def of(cls, qp: StagedQP, folded: Index, one_block: bool) -> "Layout":
        tight = qp.lower == qp.upper
        inequalities = np.flatnonzero(~tight)
        tight[folded] = False
        rows = np.flatnonzero(tight)
        first = _block_starts(qp.row_block[rows] * (not one_block))
        sizes = np.diff(first, append=len(rows))
        block, window = np.repeat(np.arange(len(first)), sizes), qp.window[rows]
        if window.any():
            rows = rows[np.lexsort((window, block))]
        early = np.bincount(block[window == EARLY], minlength=len(first))
        ends = np.bincount(block[window == LAST], minlength=len(first))

        shape = (sizes * (LARGEST_BLOCK + 1) + early) * (LARGEST_BLOCK + 1) + ends
        order = np.argsort(shape, kind="stable")
        lane = _place_in_run(shape[order]) % WIDTH
        heads = np.flatnonzero(lane == 0)
        size, end = sizes[order[heads]], ends[order[heads]]
        m = size - end
        tiles = np.zeros((len(heads) + 1, metric.TILE_COLUMNS), np.int64)
        tiles[:-1, metric.LANES] = np.diff(heads, append=len(order))
        tiles[:-1, metric.ROWS], tiles[:-1, metric.ENDS] = m, end
        tiles[1:, metric.FIRST_ROW] = WIDTH * size.cumsum()
        packs = qp.steps * metric.stage_size(m, m) + metric.stage_size(m, end)
        tiles[1:, metric.FACTOR] = WIDTH * packs.cumsum()

        block_slot = tiles[(lane == 0).cumsum() - 1, metric.FIRST_ROW] + lane * sizes[order]
        padded = int(tiles[-1, metric.FIRST_ROW])
        return cls(
            rows=np.concatenate([rows[runs(first[order], sizes[order])], inequalities]),
            slots=np.concatenate(
                [runs(block_slot, sizes[order]), padded + np.arange(len(inequalities))]
            ),
            tiles=tiles,
            leaders=sizes[order].cumsum() - sizes[order],
            size=padded + len(inequalities),
        )

    @property
    def equalities(self) -> int:
        """The slots before the first inequality."""
        return int(self.tiles[-1, metric.FIRST_ROW])

    def factor_of(self, slots: Index) -> tuple[Index, Index]:
        """For the blocks that start at these slots: their factors' first entry, and their packs."""
        index = np.searchsorted(self.tiles[:, metric.FIRST_ROW], slots, "right") - 1
        tile = self.tiles[index].T
        lane = (slots - tile[metric.FIRST_ROW]) // (tile[metric.ROWS] + tile[metric.ENDS])
        return tile[metric.FACTOR] + lane, np.diff(self.tiles[:, metric.FACTOR])[index] // WIDTH


def _place_in_run(labels: Index) -> Index:
    """0, 1, 2, … along each run of equal labels."""
    position = np.arange(len(labels))
    new = np.ones(len(labels), bool)
    new[1:] = labels[1:] != labels[:-1]
    return position - np.maximum.accumulate(position * new)


def _block_starts(labels: Index) -> Index:
    return np.flatnonzero(_place_in_run(labels) % LARGEST_BLOCK == 0)
