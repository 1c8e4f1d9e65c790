"""A staged problem's variables and rows, sorted by subsystem and into the tiles of `riccati`."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dmpc._jit.simd import WIDTH
from dmpc._types import Index, Mask
from dmpc.linalg import riccati
from dmpc.solvers.interior_point.staged_matrices import Pattern

# Shared rows times stages. With more, and a Krylov method that runs anyway, the Schur complement
# keeps only each row's own block: the others cost more to factorise than the iterations they save.
_FEW_SHARED = 300


class Tables(NamedTuple):
    """What the kernels read. A lane without a subsystem repeats the tile's first, without ports."""

    tiles: Index  # (tiles, riccati.COLUMNS)
    offsets: Index  # by tile, line and lane: where the run of a variable or row begins
    source: Index  # by tile, line, column and lane: the coefficient's entry, or −1 for zero
    ports: list[Index]  # for each shape with ports, (tiles, ports, lanes): the shared row, or −1
    factor_size: int


class Tiling:
    """Each row is a line of a subsystem's dynamics, another of its own rows, or shared.

    Entries of the dynamics on other subsystems' variables are couplings, which no tile holds.
    Shared rows are numbered across all ranks.
    """

    def __init__(self, pattern: Pattern) -> None:
        self._pattern, link = pattern, pattern.link
        row, variable, lag = pattern.row, pattern.variable, pattern.lag
        _, self._block = np.unique(pattern.block, return_inverse=True)
        blocks, rows, of_entry = (
            self._block.max(initial=-1) + 1,
            pattern.all_rows,
            self._block[variable],
        )

        dynamic = np.pad(pattern.is_dynamics, (0, rows - pattern.rows))
        self.pivots = _pivots(dynamic[row] & (lag == 0) & pattern.is_state[variable], row, variable)
        self.dynamic = np.zeros(rows, bool)
        self.dynamic[row[self.pivots]] = True
        pattern.row_halo.share(self.dynamic)

        lowest, highest = np.full(rows, blocks), np.full(rows, -1)
        np.minimum.at(lowest, row, of_entry)
        np.maximum.at(highest, row, of_entry)
        for crossing in (*pattern.row_halo.exports.values(), *pattern.row_halo.imports.values()):
            highest[crossing] = -1
        self._row_block = np.where((lowest == highest) & ~self.dynamic, lowest, -1)
        self._row_block[row[self.pivots]] = of_entry[self.pivots]
        self._is_own = self._row_block[row] == of_entry
        self.couplings = np.flatnonzero(self.dynamic[row] & ~self._is_own)
        self.coupled = link.largest(len(self.couplings)) > 0

        self.own_shared = np.flatnonzero((~self.dynamic & (self._row_block < 0))[: pattern.rows])
        counts = [int(count[0]) for count in link.gather(np.array([len(self.own_shared)]))]
        self.first_shared, self.shared = sum(counts[: link.rank]), sum(counts)
        self.shared_number = np.full(rows, -1)
        self.shared_number[self.own_shared] = self.first_shared + np.arange(len(self.own_shared))
        pattern.row_halo.share(self.shared_number)
        self.joins_shared_rows = not self.coupled or self.shared * pattern.steps <= _FEW_SHARED
        self.in_shared = np.flatnonzero(self.shared_number[row] >= 0)
        keys = of_entry[self.in_shared] * self.shared + self.shared_number[row[self.in_shared]]
        keys, self._port_of_entry = np.unique(keys, return_inverse=True)
        self._port_block, self._port_row = np.divmod(keys, max(self.shared, 1))

        # 0 for a state, 1 for another variable that the next stage looks back at, 2 for the rest.
        self._kind = np.full(pattern.variables, 2)
        looks_back = (lag == 1) & (self._is_own | (self.shared_number[row] >= 0))
        self._kind[variable[looks_back]] = 1
        self._kind[variable[self.pivots]] = 0
        members = (
            self._block[self._kind == 0],
            self._block[self._kind > 0],
            self._block[self._kind < 2],
            self._row_block[(self._row_block >= 0) & ~self.dynamic],
            self._port_block,
        )
        sizes = np.array([np.bincount(part, minlength=blocks) for part in members]).T
        self.shapes, self._shape, self._counts = _distinct(sizes)
        self.tile_counts = -(-self._counts // WIDTH)

    @cached_property
    def tables(self) -> Tables:
        pattern, block, stride = self._pattern, self._block, self._pattern.stride
        # Subsystems that share the same rows go side by side, so that they are summed as packs.
        first_port = np.zeros(len(self._shape), np.int64)
        first_port[self._port_block[::-1]] = self._port_row[::-1]
        tile, lane = np.divmod(_ranks(self._shape, first_port), WIDTH)
        tile += _starts(self.tile_counts)[self._shape]

        shapes = self.shapes.repeat(self.tile_counts, axis=0)
        n, c, k, rows, ports = shapes.T
        lines, width = 2 * n + c + rows, n + c + k
        packs: Any = (
            lines,
            (n + rows + ports) * width,
            pattern.steps * riccati.factor_size(n, c, k, rows),
        )
        first_line, first_coefficient, first_factor = map(_starts, packs)
        starts = WIDTH * np.column_stack([first_line, first_coefficient, first_factor])

        place = _ranks(block, self._kind)
        own = np.flatnonzero(self._row_block >= 0)
        owner, order = self._row_block[own], np.full(pattern.all_rows, pattern.variables)
        order[pattern.row[self.pivots]] = place[pattern.variable[self.pivots]]
        line = np.zeros(pattern.all_rows, np.int64)
        line[own] = _ranks(owner, order[own])

        offsets = np.zeros((packs[0].sum(), WIDTH), np.int64)
        offsets[first_line[tile[block]] + place, lane[block]] = np.arange(len(block)) * stride
        at = (first_line + n + c)[tile[owner]] + line[own]
        offsets[at, lane[owner]] = (pattern.variables + own) * stride

        port = _ranks(self._port_block, self._port_row)
        entry_line, of_entry = line[pattern.row], tile[block[pattern.variable]]
        entry_line[self.in_shared] = (n + rows)[of_entry[self.in_shared]] + port[
            self._port_of_entry
        ]
        column = place[pattern.variable] + pattern.lag * (n + c)[of_entry]
        at = first_coefficient[of_entry] + entry_line * width[of_entry] + column
        held = np.append(np.flatnonzero(self._is_own), self.in_shared)
        source = np.full((packs[1].sum(), WIDTH), -1)
        source[at[held], lane[block[pattern.variable[held]]]] = held

        port_rows = np.full((ports.sum(), WIDTH), -1)
        port_rows[_starts(ports)[tile[self._port_block]] + port, lane[self._port_block]] = (
            self._port_row
        )
        by_shape = np.split(port_rows, (self.tile_counts * self.shapes[:, -1]).cumsum()[:-1])

        idle = np.arange(WIDTH) >= np.bincount(tile, minlength=len(shapes))[:, None]
        offsets = np.where(idle.repeat(packs[0], axis=0), offsets[:, :1], offsets)
        source = np.where(idle.repeat(packs[1], axis=0), source[:, :1], source)
        return Tables(
            np.column_stack([shapes, starts]).astype(np.int64),
            offsets.ravel(),
            source.ravel(),
            [
                p.reshape(count, -1, WIDTH)
                for p, count in zip(by_shape, self.tile_counts, strict=False)
                if p.size
            ],
            WIDTH * int(packs[2].sum()),
        )


def _pivots(candidate: Mask, row: Index, variable: Index) -> Index:
    """The candidate entries that have their row and their variable to themselves."""
    entries = np.flatnonzero(candidate)
    alone = [np.bincount(part[entries])[part[entries]] == 1 for part in (row, variable)]
    return entries[alone[0] & alone[1]]


def _distinct(lines: Index) -> tuple[Index, Index, Index]:
    """The distinct lines, each line's number among them, and how often each occurs."""
    keys = np.ravel_multi_index(tuple(lines.T), tuple(lines.max(axis=0, initial=0) + 1))
    _, first, number, counts = np.unique(keys, True, True, True)
    return lines[first], number, counts


def _starts(counts: Index) -> Index:
    return counts.cumsum() - counts


def _ranks(group: Index, key: Index) -> Index:
    """Each item's place within its group, in the order of the keys."""
    order = np.lexsort((key, group))
    ranks = np.empty(len(group), np.int64)
    ranks[order] = np.arange(len(group)) - _starts(np.bincount(group))[group[order]]
    return ranks
