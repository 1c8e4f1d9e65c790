"""A network's cost, bills and limits, evaluated along a closed-loop trajectory.

Step k counts u(k) and the state x(k+1) that it leads to, as in a plan.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dmpc._types import Array
from dmpc.linalg.small_blocks import block_diagonal
from dmpc.model.parts import Meter, Penalty, Soft
from dmpc.model.reader import ScheduleReader
from dmpc.model.schedules import Schedules
from dmpc.model.signals import Signal
from dmpc.model.structure import Structure


class Start(NamedTuple):
    """What came before a run's first step."""

    u_prev: Array
    paid: Mapping[str, float]  # each meter's highest flow in this billing period
    billed: Mapping[str, float]  # the part of it that the bill of an earlier run holds


class Score:
    """Each step's `cost` and largest `violation`, and the meters' `flows` and `bills`.

    `x` and `y` have a column more than `u`. On one rank's part of a network, `x` and `u` go on
    with the neighbours' entries; without those, everything is NaN.
    """

    def __init__(
        self, net: Structure, schedules: Schedules, x: Array, y: Array, u: Array, start: Start
    ) -> None:
        steps = u.shape[1]
        self.cost, self.violation = np.zeros(steps), np.zeros(steps)
        self.flows = {name: np.full(steps, np.nan) for name in net._meters}
        self.bills = dict.fromkeys(self.flows, np.nan if steps else 0.0)
        if not steps:
            return
        self._net, self._reader = net, ScheduleReader(net)
        self._stages = schedules.window(0, steps, True)
        own = u[: net.n_u]
        parts = net._subsystems.values()
        self._add_signal("x", x[: net.n_x, 1:], "Q", [part.state_weight for part in parts])
        self._add_signal("y", y[:, 1:], "Qy", [part.Qy for part in parts])
        self._add_signal("u", own, "R", [part.input_weight for part in parts])
        moves = np.diff(own, prepend=start.u_prev[:, None])
        self._add_signal("du", moves, None, [part.S for part in parts])
        self.cost += (self._field("x_price") * x[: net.n_x, 1:]).sum(axis=0)
        self.cost += (self._field("u_price") * own).sum(axis=0)
        self._add_joints(x, u, start)

    def _field(self, key: str) -> Array:
        return self._reader.value(self._stages, key)

    def _add_signal(
        self, kind: str, values: Array, weight: str | None, weights: Sequence[Array | None]
    ) -> None:
        parts = self._net._subsystems.values()
        sizes = [getattr(part, f"n_{kind[-1]}") for part in parts]
        errors = values if weight is None else values - self._field(f"{kind}_ref")
        self._add_squares(errors, weights, sizes, self._stages.get(weight) if weight else None)
        soft = [part.soft if kind in ("x", "y") else None for part in parts]
        self._add_limits(
            values, self._field(f"{kind}_min"), self._field(f"{kind}_max"), soft, sizes
        )

    def _add_joints(self, x: Array, u: Array, start: Start) -> None:
        members: Any = self._net._subsystems | self._net._neighbors
        states, inputs = (Signal(kind, members) for kind in "xu")
        if (len(x), len(u)) != (states.size, inputs.size):
            self.cost[:] = self.violation[:] = np.nan
            return
        for name, part in self._net._joint.items():
            if part.terminal:
                continue
            on_x: Any = sum(M @ x[states.slices[member]] for member, M in part.x.items())
            rows: Any = sum(M @ u[inputs.slices[member]] for member, M in part.u.items())
            if part.x:
                now = bool(part.u) if isinstance(part, Penalty) else part.with_input[:, None]
                rows = rows + np.where(now, on_x[:, :-1], on_x[:, 1:])
            if isinstance(part, Penalty):
                self._add_squares(rows - part.target[:, None], [part.weight], [len(rows)], None)
                continue
            if isinstance(part, Meter):
                rows = self._add_meter(name, part, rows, start)
            own = self._reader.signals["row"].slices[name]
            lower, upper = self._field("lower")[own], self._field("upper")[own]
            self._add_limits(rows, lower, upper, [part.soft], [len(rows)])

    def _add_meter(self, name: str, meter: Meter, drawn: Array, start: Start) -> Array:
        """Add the bill, and return the flow. A step that raises the peak pays for the rise."""
        own = self._reader.signals["meter"].slices[name]
        base, buy, sell = (self._field(key)[own] for key in ("base", "buy", "sell"))
        flow = drawn + base
        peaks = np.maximum.accumulate(np.maximum(flow[0], start.paid.get(name, 0.0)))
        charges = (flow * np.where(flow > 0, buy, sell))[0]
        charges += meter.peak * np.diff(peaks, prepend=start.billed.get(name, 0.0))
        self.cost += charges
        self.flows[name], self.bills[name] = flow[0], float(charges.sum())
        return flow

    def _add_squares(
        self,
        errors: Array,
        weights: Sequence[Array | None],
        sizes: Sequence[int],
        scheduled: Array | None,
    ) -> None:
        """Add ½ |errors|² in the norm of `weights`, whose diagonal ones may be `scheduled`."""
        dense = [weight is not None and weight.ndim == 2 for weight in weights]
        if scheduled is None:
            diagonals = [
                np.zeros(size) if weight is None or full else weight
                for weight, full, size in zip(weights, dense, sizes, strict=True)
            ]
            scheduled = np.concatenate([np.zeros(0), *diagonals])[:, None]
        in_matrix = np.repeat(dense, sizes).astype(bool)
        diagonal = np.broadcast_to(scheduled * ~in_matrix[:, None], errors.shape)
        self.cost += 0.5 * np.einsum("ik,ik,ik->k", diagonal, errors, errors)
        if any(dense):
            matrix = block_diagonal(
                [w for w, full in zip(weights, dense, strict=True) if full and w is not None]
            )
            self.cost += 0.5 * np.einsum("ik,ik->k", errors[in_matrix], matrix @ errors[in_matrix])

    def _add_limits(
        self,
        values: Array,
        lower: Array,
        upper: Array,
        prices: Sequence[Soft | None],
        sizes: Sequence[int],
    ) -> None:
        """Add what soft limits charge, and note how far any limit is exceeded."""
        excess = np.maximum(np.maximum(lower - values, values - upper), 0.0)
        np.maximum(self.violation, excess.max(axis=0, initial=0.0), out=self.violation)
        if any(prices):
            pairs = [(soft.linear, soft.quadratic) if soft else (0.0, 0.0) for soft in prices]
            linear, quadratic = np.repeat(pairs, sizes, axis=0).T
            self.cost += linear @ excess + 0.5 * quadratic @ excess**2
