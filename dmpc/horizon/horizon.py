"""A network and a horizon as a staged problem, and the way from signals to its vectors."""

from collections.abc import Collection, Mapping
from functools import cached_property

import numpy as np
from scipy import sparse

from dmpc._memory import check_memory
from dmpc._types import Array, Index
from dmpc.comm.link import Link
from dmpc.horizon import tables as t
from dmpc.horizon.description import Description
from dmpc.horizon.edits import Edits
from dmpc.horizon.layout import Layout
from dmpc.horizon.meters import Meters
from dmpc.horizon.pattern import Pattern, Scheduled
from dmpc.horizon.scheduling import Scheduler
from dmpc.horizon.targets import Targets
from dmpc.model.network import Network
from dmpc.model.schedules import EMPTY
from dmpc.model.signals import held
from dmpc.qp.staged import RowMap, StagedQP

_PRICES = frozenset(("u_price", "x_price", "buy", "sell"))
_FROM_REFERENCES = t.WEIGHT, t.TERMINAL
_FROM_OPERATING_POINT = t.DYNAMICS, t.OUTPUT_COST, t.OUTPUT_LIMIT, *_FROM_REFERENCES


class Horizon:
    """The problem of one rank's subsystems over `steps` stages. The network has no dead time.

    `pinned` puts x(N) on its reference, but only the first `visible` states of each subsystem.
    `moves` names the steps at which inputs may change. `scheduled` reserves rows and entries; see
    `missing`. Given the `previous` horizon, only the parts that changed are described again.
    """

    def __init__(
        self,
        net: Network,
        steps: int,
        pinned: bool,
        link: Link,
        previous: "Horizon | None" = None,
        scheduled: Scheduled = frozenset(),
        moves: Collection[int] | None = None,
        visible: Mapping[str, int] | None = None,
    ) -> None:
        self.net, self.steps, self.scheduled, self._link = net, steps, scheduled, link
        self.pinned, self.moves, self.visible = pinned, moves, visible
        pattern = Pattern(pinned, moves is not None, scheduled, visible)
        same = previous is not None and previous.scheduled == scheduled
        self._description: Description = (
            previous._description.changed_to(net, pattern)
            if previous and same
            else Description.of(net, pattern)
        )
        self.layout = layout = Layout(self._description, steps, link)
        self.names, self.number, self.tables = layout.names, layout.number, layout.tables
        self.signals, self.inputs, self.states = layout.signals, layout.inputs, layout.states
        self.starts, self.locate = layout.starts, layout.locate
        self.halo, self.disturbance_halo = layout.halo, layout.disturbance_halo
        self.has_moves, self.has_point = layout.has_moves, layout.has_point
        self.row_map: RowMap = self._description.row_map
        if previous and not same:
            origin = _counterparts(self._row_keys(previous), previous._row_keys(previous))
            self.row_map = RowMap(origin, np.zeros(len(origin), bool))

        meters, self.meters = net._meters, None  # None where no rank has a meter
        if link.total(len(meters)):
            parts = np.array([self.number[name] for name in meters], np.int64)
            self.meters = Meters(
                meters, parts, self.tables.rows[0], self.starts[t.SLACK], layout.qp
            )
        self.qp = self._without_targets()

    def problem(self, targets: Targets) -> StagedQP:
        """The problem for these targets. Fields that they do not touch stay the same objects."""
        edits, schedules = Edits(self.qp), targets.schedules
        d_columns = 0 if targets.d is None else self._fitted(targets.d).shape[1]
        priced = not _PRICES.isdisjoint(schedules.arrays)
        if self._link.size > 1:
            d_columns, priced = map(int, self._link.reduce(maxima=[d_columns, priced])[1])  # type: ignore[assignment]
        self._references(edits, targets)
        if d_columns:
            self._disturbances(edits, targets.d, d_columns)
        if self.meters and priced:
            edits.restore("price", self.layout.qp.price)
        if targets.scheduled:
            self._scheduler.write(edits, schedules)
        if self.meters and "base" in schedules:
            self.meters.load(edits, schedules)
        if self.meters and priced:
            self.meters.price(edits, schedules)
        return edits.result()

    def missing(self, targets: Targets) -> Scheduled:
        """What a new horizon must add to `scheduled` before it can take these targets."""
        schedules = targets.schedules
        if not targets.scheduled:
            return frozenset()
        found = self._scheduler.missing(schedules)
        if self.meters and "buy" in schedules:
            lacking = (schedules["buy"] != schedules["sell"]).any(axis=1) & ~self.meters.imports
            if lacking.any():
                lacking |= schedules.given["sell"]
                found |= {("sell", self.meters.names[k]) for k in np.flatnonzero(lacking)}
        return found

    def reserving(self, missing: Scheduled) -> "Horizon":
        """The same horizon with room for what was `missing`. All ranks must call it."""
        shape = self.net, self.steps, self.pinned, self._link
        return Horizon(*shape, self, self.scheduled | missing, self.moves, self.visible)

    def past(self, x: Array, u_prev: Array | None, paid: Array | None = None) -> Array:
        """Column 0 of the variables."""
        past = np.zeros(len(self.qp.weight))
        past[self.states] = x
        if self.has_moves:
            past[self.inputs] = self.resting_input if u_prev is None else u_prev
        if self.meters:
            self.meters.remember(past, paid)
        return past

    @cached_property
    def resting_input(self) -> Array:
        """The input assumed before the first step: the operating point, within the limits."""
        point = self.signals["u"].operating_point if self.has_point else 0.0
        return np.minimum(np.maximum(point, self.qp.lb[self.inputs, 0]), self.qp.ub[self.inputs, 0])

    def admissible(self, u: Array, u_prev: Array | None, qp: StagedQP | None = None) -> Array:
        """u, moved into the first rate limits of `qp` and then into its first input limits."""
        qp, own = qp or self.qp, self.qp
        usual = (
            qp.lb is own.lb and qp.ub is own.ub and qp.lower is own.lower and qp.upper is own.upper
        )
        down, up, lowest, highest = self._own_input_limits if usual else self._input_limits(qp)
        if self.has_moves:
            before = self.resting_input if u_prev is None else u_prev
            u = np.minimum(np.maximum(u, before + down), before + up)
        return np.minimum(np.maximum(u, lowest), highest)

    @property
    def dynamics_rows(self) -> Index:
        """The row that defines each state."""
        return self.layout.rows_of(t.DYNAMICS, "x")

    @cached_property
    def limit_rows(self) -> Index:
        """The row of each limit of the constraints and meters, or −1 where none is needed."""
        return self.layout.rows_of(t.CONSTRAINT, "row")

    def variable_origins(self, previous: "Horizon") -> Index:
        """Each own variable's counterpart in another horizon, or −1."""

        def keys(horizon: Horizon) -> Index:
            parts = horizon._parts_in(previous).repeat(horizon.tables.sizes[t.VARIABLE_COUNT])
            return parts[: horizon.qp.owned] * (t.SLACK + 1) + horizon.qp.role

        return _counterparts(keys(self), keys(previous))

    def _row_keys(self, previous: "Horizon") -> Index:
        kind, _, index, _ = self.tables.rows
        part = self._parts_in(previous)[self.layout.qp.row_block]
        return ((part * t.ROW_KINDS + kind) << 32) + index

    def _parts_in(self, other: "Horizon") -> Index:
        return np.array([other.number.get(name, -1) for name in self.names], np.int64)

    def _without_targets(self) -> StagedQP:
        layout, kind = self.layout, self.tables.rows[0]
        edits = Edits(layout.qp)
        if self.moves is not None or self.meters:  # their limits and prices have a column a stage
            variables, limits = (self.steps * len(a) for a in (layout.qp.lb, layout.qp.lower))
            with self._link.together():
                what = f"the problem has {variables:,} variables and {limits:,} rows"
                check_memory(what, 16 * (variables + limits))
        if self.has_point:
            point, rows = layout.operating_point, np.isin(kind, _FROM_OPERATING_POINT).nonzero()[0]
            edits.restore("centre", point[: layout.qp.owned])
            edits.put("offset", rows, (layout.qp.G @ np.repeat(point, 2, axis=0))[rows])
        if self.moves is not None:
            reach, rows = np.zeros((1, self.steps)), np.flatnonzero(kind == t.BLOCKING)
            reach[0, list(self.moves)] = np.inf
            edits.put("lower", rows, -reach)
            edits.put("upper", rows, reach)
        if self.meters:
            self.meters.load(edits, EMPTY)
            self.meters.price(edits, EMPTY)
        return edits.result()

    def _references(self, edits: Edits, targets: Targets) -> None:
        for reference, variables in ((targets.x_ref, self.states), (targets.u_ref, self.inputs)):
            if reference is not None:
                edits.put("centre", variables, self._fitted(reference))
        if targets.x_ref is not None or targets.u_ref is not None:
            rows, G = self._tracking_rows
            if G is not None:
                edits.put("offset", rows, G @ edits.writable("centre"))
        if targets.y_ref is not None:
            change = self.signals["y"].operating_point[:, None] - self._fitted(targets.y_ref)
            edits.add_all("offset", self._feeds[t.Y_REF] @ change)
        if targets.bias is not None:
            edits.add_all("offset", self._feeds[t.Y_BIAS] @ -self._fitted(targets.bias))
        if targets.load is not None:
            edits.add("offset", self.dynamics_rows, self._fitted(targets.load))

    def _disturbances(self, edits: Edits, d: Array | None, columns: int) -> None:
        change = np.zeros((self._feeds[t.D].shape[1], columns))
        if d is not None:
            change[: len(d)] = self.signals["d"].operating_point[:, None] - self._fitted(d)
        self.disturbance_halo.share(change)
        edits.add_all("offset", self._feeds[t.D] @ change)

    def _fitted(self, values: Array) -> Array:
        return values if values.shape[1] in (1, self.steps) else held(values, self.steps)

    @cached_property
    def _scheduler(self) -> Scheduler:
        return Scheduler(self.layout, self.scheduled)

    def _input_limits(self, qp: StagedQP) -> tuple[Array, Array, Array, Array]:
        """du_min, du_max, u_min and u_max at t = 0."""
        rows, inputs = self.layout.rows_of(t.RATE_LIMIT, "u"), self.inputs
        down, up = np.append(qp.lower[:, 0], -np.inf)[rows], np.append(qp.upper[:, 0], np.inf)[rows]
        return down, up, qp.lb[inputs, 0], qp.ub[inputs, 0]

    @cached_property
    def _own_input_limits(self) -> tuple[Array, Array, Array, Array]:
        return self._input_limits(self.qp)

    @cached_property
    def _feeds(self) -> dict[int, sparse.csr_array]:
        """How disturbances, output references and output biases enter the rows."""
        tables, feeds = self.tables, {}
        row = np.repeat(np.arange(len(self.qp.lower)), tables.rows[3])
        for fed, stack in ((t.D, t.D), (t.Y_REF, t.Y_REF), (t.Y_BIAS, t.Y_REF)):
            chosen = np.flatnonzero(tables.entries[1] == fed)
            part, _, index = tables.entries[:, chosen]
            feeds[fed] = sparse.csr_array(
                (tables.values[chosen], (row[chosen], self.starts[stack, part] + index)),
                (len(self.qp.lower), tables.sizes[stack].sum()),
            )
        return feeds

    @cached_property
    def _tracking_rows(self) -> tuple[Index, sparse.csr_array | None]:
        """The rows that are measured from the references, and their matrix."""
        rows, qp = np.isin(self.tables.rows[0], _FROM_REFERENCES).nonzero()[0], self.layout.qp
        return rows, qp.G[rows][:, : 2 * qp.owned : 2] if len(rows) else None


def _counterparts(new: Index, old: Index) -> Index:
    """Where each key of `new` stands in `old`, or −1. Equal keys are paired in their order."""
    old_order, new_order = old.argsort(kind="stable"), new.argsort(kind="stable")
    old, new = old[old_order], new[new_order]
    repeat = np.arange(len(new)) - np.searchsorted(new, new)
    place = np.searchsorted(old, new) + repeat
    found = np.flatnonzero(place < np.searchsorted(old, new, side="right"))
    origin = np.full(len(new), -1)
    origin[new_order[found]] = old_order[place[found]]
    return origin
