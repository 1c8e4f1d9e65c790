"""Where scheduled limits, prices, weights and matrices go in a staged problem."""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dmpc._types import Array, Index, Mask
from dmpc.horizon import tables as t
from dmpc.horizon.describe import SIDES, output_scale
from dmpc.horizon.edits import Edits
from dmpc.horizon.layout import Layout
from dmpc.horizon.pattern import Scheduled
from dmpc.model.parts import Subsystem
from dmpc.model.schedules import Schedules

# A limit's keyword: its kind of row, the signal that it runs over, and its side.
_LIMITS = {
    keyword: (kind, signal, side)
    for kind, signal in (
        (t.STATE_LIMIT, "x"),
        (t.OUTPUT_LIMIT, "y"),
        (t.RATE_LIMIT, "u"),
        (t.CONSTRAINT, "row"),
    )
    for side, keyword in enumerate(SIDES[kind])
}
_BOUNDS = {"u_min": "lb", "u_max": "ub", "x_min": "lb", "x_max": "ub"}


class _Blocks(NamedTuple):
    """Scheduled matrices, flattened."""

    entry: Index  # among the entries of G, or −1 where the pattern has none
    values: Array  # (entries, columns)


class Scheduler:
    """Writes schedules into the problem of one pattern, and tells what that pattern lacks."""

    def __init__(self, layout: Layout, scheduled: Scheduled) -> None:
        self._layout, self._scheduled = layout, scheduled
        self._no_room: dict[str, Index] = {}

    def missing(self, schedules: Schedules) -> Scheduled:
        """What must have rows or entries reserved before `write` can take these schedules."""
        found: set[str | tuple[str, ...]] = set()
        for keyword in schedules.keys() & _LIMITS.keys() - self._scheduled:
            if np.isfinite(schedules[keyword][self._lacking(keyword)]).any():
                found.add(keyword)
        if "Qy" in schedules and "Qy" not in self._scheduled:
            absent = self._layout.rows_of(t.OUTPUT_COST, "y") < 0
            if schedules["Qy"][absent & schedules.given["Qy"]].any():
                found.add("Qy")
        if not self._scheduled.issuperset(pairs := [pair for pair, _ in self._own(schedules)]):
            entry, values = self._blocks(schedules)
            if values[entry < 0].any():
                found.update(pairs)
        return frozenset(found)

    def write(self, edits: Edits, schedules: Schedules) -> None:
        layout = self._layout
        for keyword, values in schedules.items():
            if keyword in ("u_price", "x_price"):
                edits.put("price", layout.variables_of(keyword[0]), values)
            elif keyword in ("Q", "R"):
                self._weights(edits, keyword, values, schedules.given[keyword])
            elif keyword == "Qy":
                self._output_weights(edits, values, schedules.given[keyword])
            if keyword in _BOUNDS:
                hard = np.s_[:] if keyword[0] == "u" else self._hard_states
                edits.put(_BOUNDS[keyword], layout.variables_of(keyword[0])[hard], values[hard])
            if keyword in _LIMITS:
                self._limits(edits, keyword, values)
        if any(schedules.matrices.values()):
            self._dynamics(edits, self._blocks(schedules))

    def _limits(self, edits: Edits, keyword: str, values: Array) -> None:
        kind, signal, side = _LIMITS[keyword]
        rows = self._layout.rows_of(kind, signal)
        present = np.flatnonzero(rows >= 0)
        values = values[present]
        if signal == "y":
            values -= self._layout.signals["y"].operating_point[present, None]
        edits.put(("lower", "upper")[side], rows[present], values)

    def _weights(self, edits: Edits, keyword: str, values: Array, given: Mask) -> None:
        variables = self._layout.variables_of("u" if keyword == "R" else "x")
        edits.put("weight", variables[given], _narrowed(values[given]))
        to_the_end = given if keyword == "R" else given & ~self._has_terminal_weight
        edits.writable("last_weight")[variables[to_the_end]] = values[to_the_end, -1]

    def _output_weights(self, edits: Edits, values: Array, given: Mask) -> None:
        rows = self._layout.rows_of(t.OUTPUT_COST, "y")
        chosen = given & (rows >= 0)
        weight, rows = _narrowed(values[chosen]), rows[chosen]
        scale = self._output_scale[chosen, None]
        edits.put("compliance", rows, scale / np.where(weight > 0, weight, scale))
        reach = _narrowed(np.where(weight > 0, 0.0, np.inf))
        edits.put("lower", rows, -reach)
        edits.put("upper", rows, reach)

    def _dynamics(self, edits: Edits, blocks: _Blocks) -> None:
        qp, present = self._layout.qp, blocks.entry >= 0
        entry, values = blocks.entry[present], -_narrowed(blocks.values[present])
        edits.put("value", entry, values)
        if self._layout.has_point:  # the matrices act on deviations
            rows = np.searchsorted(qp.row_start, entry, side="right") - 1
            point = self._layout.operating_point[qp.column[entry] >> 1, 0]
            places = rows, np.arange(len(entry))
            at_point = sparse.csr_array((point, places), (len(qp.lower), len(entry)))
            edits.add_all("offset", at_point @ (values - qp.value[entry]))

    def _own(self, schedules: Schedules) -> Iterator[tuple[tuple[str, str, str], Array]]:
        """The scheduled matrices that act on this rank's subsystems."""
        own = self._layout.net._subsystems
        for key, matrices in schedules.matrices.items():
            yield from (((key, *pair), M) for pair, M in matrices.items() if pair[1] in own)

    def _blocks(self, schedules: Schedules) -> _Blocks:
        layout, own = self._layout, list(self._own(schedules))
        if not own:
            return _Blocks(np.zeros(0, np.int64), np.zeros((0, 1)))
        described = [
            (key == "A", layout.number[source], layout.number[target], *matrix.shape)
            for (key, source, target), matrix in own
        ]
        lag, source, target, height, width, columns = np.array(described).T
        size, steps = height * width, columns.max()
        block = np.arange(len(own)).repeat(size)
        down, across = np.divmod(
            np.arange(len(block)) - (size.cumsum() - size)[block], width[block]
        )
        # A subsystem's dynamics are its first rows.
        row = np.searchsorted(layout.qp.row_block, target).take(block) + down
        variable = layout.starts[np.where(lag, t.X, t.U), source][block] + across
        wanted = row * 2 * len(layout.qp.variable_block) + 2 * variable + lag[block]
        keys, order = self._sorted_entries
        found = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        flat = [M.reshape(-1, M.shape[2]) for _, M in own]
        values = np.concatenate([M if M.shape[1] == steps else M.repeat(steps, 1) for M in flat])
        return _Blocks(np.where(keys[found] == wanted, order[found], -1), values)

    @cached_property
    def _sorted_entries(self) -> tuple[Index, Index]:
        """The position row · width + column of G's entries, ascending, and their order."""
        qp = self._layout.qp
        row = np.arange(len(qp.lower)).repeat(np.diff(qp.row_start))
        keys = row * 2 * len(qp.variable_block) + qp.column
        order = keys.argsort()
        return keys[order], order

    def _lacking(self, keyword: str) -> Index:
        """The entries at which a finite limit would find no row, or no slack variable."""
        if keyword not in self._no_room:
            kind, signal, side = _LIMITS[keyword]
            rows, qp = self._layout.rows_of(kind, signal), self._layout.qp
            unlimited = np.isinf(np.append((qp.lower, qp.upper)[side][:, 0], np.inf)[rows])
            priced = self._each(signal, lambda p: bool(getattr(p, "soft", None) and p.soft.linear))
            lacking = (rows < 0) | (unlimited & priced)
            if signal == "x":
                lacking[self._hard_states] = False
            self._no_room[keyword] = np.flatnonzero(lacking)
        return self._no_room[keyword]

    @cached_property
    def _hard_states(self) -> Index | slice:
        hard = self._each("x", lambda part: part.soft is None)
        return np.s_[:] if hard.all() else np.flatnonzero(hard)

    @cached_property
    def _has_terminal_weight(self) -> Mask:
        return self._each("x", lambda part: part.P is not None)

    @cached_property
    def _output_scale(self) -> Array:
        parts: Mapping[str, Subsystem] = self._layout.net._subsystems
        return np.concatenate([np.zeros(0), *map(output_scale, parts.values())])

    def _each(self, signal: str, test: Callable[[Any], bool]) -> Mask:
        """For each entry of a signal, whether its part passes the test."""
        net = self._layout.net
        parts = net._joint if signal == "row" else net._subsystems
        passed = np.fromiter(map(test, parts.values()), bool, len(parts))
        return passed.repeat(np.diff(self._layout.entry_starts(signal)))


def _narrowed(values: Array) -> Array:
    """One column in place of equal ones, which every method can take."""
    return values[:, :1] if (values == values[:, :1]).all() else values
