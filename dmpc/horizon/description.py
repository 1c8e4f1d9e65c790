"""A network's tables, and those of a changed network without describing all of it again."""

from collections.abc import Iterator
from itertools import chain, compress, count, repeat
from operator import is_not
from typing import NamedTuple, cast

import numpy as np

from dmpc._types import Index
from dmpc.horizon.describe import describe
from dmpc.horizon.pattern import Pattern
from dmpc.horizon.tables import ENTRY_COUNT, ROW_COUNT, VARIABLE_COUNT, Tables, X
from dmpc.model.network import Network
from dmpc.qp.staged import RowMap


class Description(NamedTuple):
    net: Network
    names: list[str]  # of the parts: subsystems, then rows across them, then neighbours
    number: dict[str, int]
    tables: Tables
    row_map: RowMap  # with the rows of the description before

    @classmethod
    def of(cls, net: Network, pattern: Pattern) -> "Description":
        names = _names(net)
        number = dict(zip(names, count()))
        tables = describe(net, names, number, pattern)
        rows = tables.rows.shape[1]
        return cls(net, names, number, tables, RowMap(np.full(rows, -1), np.zeros(rows, bool)))

    def changed_to(self, net: Network, pattern: Pattern) -> "Description":
        """The description of `net`. Parts that are the very same objects keep their lines."""
        names, before, old = _names(net), len(self.names), self.tables
        if not names:  # a rank with nothing left
            return Description.of(net, pattern)
        in_order = names[:before] == self.names
        if in_order:
            number = self.number.copy()
            number.update(zip(names[before:], count(before)))
            source = np.arange(len(names))
        else:
            number = dict(zip(names, count()))
            source = np.fromiter(map(self.number.get, names, repeat(-1)), int, len(names))
            renumber = np.zeros(before + 1, old.entries.dtype)
            renumber[source] = np.arange(len(names))
            old = old._replace(entries=np.vstack([renumber[old.entries[0]], old.entries[1:]]))
        numbers = sorted(map(number.__getitem__, set(_differing(net, self.net, in_order))))
        changed = [names[k] for k in numbers]
        fresh = describe(net, changed, number, pattern)
        source[numbers] = range(before, before + len(changed))
        ancestors = [self._ancestor(net, name) for name in changed]
        return Description(net, names, number, *_spliced(old, fresh, source, ancestors))

    def _ancestor(self, net: Network, name: str) -> int:
        """The number of the subsystem whose dynamics have multipliers to pass on, or −1."""
        new, old = net._subsystems.get(name), self.net._subsystems.get(name)
        return self.number[name] if new and old and new.n_x == old.n_x else -1


def _names(net: Network) -> list[str]:
    return [*net._subsystems, *net._joint, *net._neighbors]


def _differing(net: Network, old: Network, in_order: bool) -> Iterator[str]:
    """The parts of `net` for which `old` does not hold the very same objects."""
    for table in ("_subsystems", "_incoming", "_joint", "_neighbors"):
        mine, theirs = getattr(net, table), getattr(old, table)
        others = chain(theirs.values(), repeat(None)) if in_order else map(theirs.get, mine)
        yield from compress(mine, map(is_not, mine.values(), others))


def _spliced(
    old: Tables, fresh: Tables, source: Index, ancestors: list[int]
) -> tuple[Tables, RowMap]:
    """The parts that `source` picks from `old` followed by `fresh`."""
    before, sizes = old.sizes.shape[1], np.concatenate([old.sizes, fresh.sizes], axis=1)
    edges = np.zeros((3, sizes.shape[1] + 1), np.int64)
    sizes[VARIABLE_COUNT : ENTRY_COUNT + 1].cumsum(axis=1, out=edges[:, 1:])
    # Runs of consecutive parts are copied whole: (0 for old or 1 for fresh, the lines there).
    variables, rows, entries = all_pieces = cast(list[list[tuple[int, slice]]], [[], [], []])
    breaks = ((source[1:] != source[:-1] + 1) | (source[1:] == before)).nonzero()[0].tolist()
    for head, tail in zip([-1, *breaks], [*breaks, -1], strict=True):
        first, last = source.item(head + 1), source.item(tail)
        which = int(first >= before)
        for line, pieces in enumerate(all_pieces):
            start, stop, base = (edges.item(line, k) for k in (first, last + 1, which * before))
            pieces.append((which, slice(start - base, stop - base)))

    def join(pieces: list[tuple[int, slice]], *pair: np.ndarray) -> np.ndarray:
        return np.concatenate([pair[which][..., lines] for which, lines in pieces], -1)

    tables = Tables(
        sizes.take(source, axis=1),
        join(variables, old.variables, fresh.variables),
        join(rows, old.limits, fresh.limits),
        join(rows, old.rows, fresh.rows),
        join(entries, old.entries, fresh.entries),
        join(entries, old.values, fresh.values),
    )
    inherited: list[int] = []  # a subsystem's dynamics are its first rows
    for ancestor, n_x, lines in zip(
        ancestors, fresh.sizes[X].tolist(), fresh.sizes[ROW_COUNT].tolist(), strict=True
    ):
        first, kept = edges.item(1, ancestor), n_x if ancestor >= 0 else 0
        inherited += [*range(first, first + kept), *[-1] * (lines - kept)]
    origin = join(rows, np.arange(old.rows.shape[1]), np.array(inherited, np.int64))
    return tables, RowMap(origin, (source < before).repeat(tables.sizes[ROW_COUNT]))
