"""What a controller remembers from one step to the next, beside the solver's warm start."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from dmpc._types import Array
from dmpc.estimation.observer import Estimator
from dmpc.model.schedules import Matrices
from dmpc.mpc.options import Options
from dmpc.mpc.planner import Planner


class Memory(NamedTuple):
    """`Memory()` is that of a new controller. Nobody writes into its arrays."""

    u_prev: Array | None = None
    d_prev: Array | None = None  # column 0 is the last step's disturbance
    estimate: Array | None = None  # the estimator's memory at the last step
    state: Array | None = None  # with dead time and no estimator: x and what was under way then
    paid: Array | None = None  # the highest flow billed, by meter
    held: Array | None = None  # the inputs of the last good plan that are still to come
    failed: bool = False  # whether the last step had no solved plan
    matrices: Matrices | None = None  # the last step's scheduled A and B, for an estimator
    unapplied: "Unapplied | None" = None  # with dead time, the last step if it raised

    def paid_by(self, meters: Collection[str]) -> dict[str, float]:
        """`paid` by meter, with zeros before the first step."""
        values = [0.0] * len(meters) if self.paid is None else self.paid.tolist()
        return dict(zip(meters, values, strict=True))

    def remapped(self, old: Planner, new: Planner) -> "Memory":
        """The memory in another network's layout, without the estimate and the hidden states."""

        def moved(kind: str, values: Array | None, default: Any = None) -> Array | None:
            if values is None:
                return None
            signal = new.signals[kind]
            default = signal.operating_point if default is None else default
            return signal.remap(old.signals[kind], values, default)

        resting, x = new.resting_input(), self.state
        return Memory(
            u_prev=moved("u", self.u_prev, resting),
            d_prev=moved("d", self.d_prev),
            state=moved("x", x[old.expansion.states] if x is not None and old.expansion else x),
            paid=moved("meter", self.paid, 0.0),
            held=moved("u", self.held, resting),
            failed=self.failed,
        )


class Unapplied(NamedTuple):
    """A step that raised. The user may repeat it, or drive the plant on with another input.

    Signals under way must move on in the second case alone.
    """

    measured: Array
    memory: Memory  # had the step counted, with the u_prev that it was given

    def is_over(self, measured: Array, u_prev: Array) -> bool:
        """Whether a call that states this previous input belongs to the next sample."""
        same = np.array_equal(measured, self.measured, equal_nan=True)
        return not (same and np.array_equal(u_prev, self.memory.u_prev))  # type: ignore[arg-type]


class Packing:
    """The memory after a step as a vector of fixed length, for the state of a simulator's block.

    `sizes` has the length of each of the first five fields, or 0 where one does not matter.
    `held` is the largest shape of that field, or `None` if the controller never holds.
    """

    def __init__(self, sizes: list[int], resting_d: Array, held: tuple[int, int] | None) -> None:
        self._resting_d, self._held = resting_d[:, None], held
        self._edges = np.cumsum([*sizes, 1 + held[0] * held[1] if held else 0])
        self.size = int(self._edges[-1])

    @classmethod
    def of(
        cls, planner: Planner, estimator: Estimator | None, options: Options, rates: bool
    ) -> "Packing":
        net, predicts = planner.net, bool(estimator or planner.expansion)
        rates |= any(p.S is not None or p.du_min is not None for p in net._subsystems.values())
        sizes = [
            net.n_u * (rates or predicts),
            net.n_d * predicts,
            estimator.size if estimator else 0,
            planner.model.n_x if planner.expansion and not estimator else 0,
            len(net._meters) * any(meter.peak for meter in net._meters.values()),
        ]
        held = (net.n_u, options.horizon - 1) if options.on_failure == "hold" else None
        return cls(sizes, planner.signals["d"].operating_point, held)

    def pack(self, memory: Memory) -> Array:
        vector = np.zeros(self.size)
        *places, held = np.split(vector, self._edges[:-1])
        d_prev = (self._resting_d if memory.d_prev is None else memory.d_prev)[:, 0]
        values = memory.u_prev, d_prev, memory.estimate, memory.state, memory.paid
        for place, value in zip(places, values, strict=True):
            if len(place) and value is not None:
                place[:] = value[: len(place)]  # an estimate may have a covariance after it
        if self._held and memory.held is not None:
            held[0] = left = memory.held.shape[1]
            held[1:].reshape(self._held)[:, :left] = memory.held
        return vector

    def unpack(self, vector: Array) -> Memory:
        *fields, held = np.split(vector.copy(), self._edges[:-1])
        u_prev, d_prev, estimate, state, paid = (part if len(part) else None for part in fields)
        if u_prev is None and (estimate is not None or state is not None):
            u_prev = fields[0]  # a network without inputs
        memory = Memory(u_prev, None if d_prev is None else d_prev[:, None], estimate, state, paid)
        if self._held is None:
            return memory
        left = int(held[0])
        return memory._replace(
            held=held[1:].reshape(self._held)[:, :left], failed=left < self._held[1]
        )
