"""Output feedback: the observer's tuning, and the estimator that a controller runs."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from dmpc._types import Array
from dmpc.comm.link import Link
from dmpc.design.scaled import ScaledModel
from dmpc.estimation.observer_gain import check_gain, design_gain
from dmpc.estimation.offset import Aim, Explanation
from dmpc.horizon.targets import Targets
from dmpc.linalg.small_blocks import Sparse, diagonal, rescaled
from dmpc.model import checks
from dmpc.model.network import Network
from dmpc.model.signals import Signal
from dmpc.solvers.settings import positive_number

Values = ArrayLike | Mapping[str, ArrayLike] | None


@dataclass(frozen=True, kw_only=True, eq=False)
class Observer:
    """Tuning for `MPC(..., observer=...)`, whose `step` then takes the measured output.

    Parameters
    ----------
    process_noise, sensor_noise
        Standard deviations of what a step adds to each state, and of each output's error: a
        scalar, a stacked vector or a dict by name. Give both, or neither for levels that are
        taken from the model.
    gain
        A gain of your own in their place: the matrix K of x ← x + K (y − C x), dense or sparse.
    x0
        The first estimate. Without it, the first measurement sets what it can, and the rest
        starts at the operating point.
    load_rate
        In offset-free mode, the share of a new prediction error that enters the estimated load
        in one step, in (0, 1]. Lower it for noisy sensors or a poor model.
    """

    process_noise: Values = None
    sensor_noise: Values = None
    gain: Any = None
    x0: Values = None
    load_rate: float = 0.3

    def __post_init__(self) -> None:
        if (self.process_noise is None) != (self.sensor_noise is None):
            raise ValueError(
                "observer: give both process_noise and sensor_noise, whose ratio sets the gain"
            )
        if self.gain is not None and self.sensor_noise is not None:
            raise ValueError("observer: give either a gain or noise levels, not both")
        if positive_number("observer: load_rate", self.load_rate) > 1:
            raise ValueError(f"observer: load_rate must be at most 1, got {self.load_rate!r}")
        for name in ("process_noise", "sensor_noise", "gain", "x0"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, _own_copy(name, value))


def _own_copy(name: str, value: Any) -> Any:
    if isinstance(value, Mapping) and name != "gain":
        return {member: _own_copy(name, part) for member, part in value.items()}
    if sparse.issparse(value) and name == "gain":
        value = Sparse(value, copy=True)
        checks.finite("observer", name, value.data)
        return value
    array = checks.finite("observer", name, value)
    if name.endswith("noise") and (array < 0).any():
        raise ValueError(f"observer: {name} must not be negative, got {array.min():g}")
    if name == "sensor_noise" and not array.all():
        raise ValueError(
            "observer: sensor_noise must be positive; give a small level for a good sensor"
        )
    return array


class Estimator:
    """Estimates the state and, in offset-free mode, a constant load.

    Its methods are pure functions of a memory, which holds in the plant's units the estimate,
    the filtered innovation, a 1 for each measurement that has yet to set the estimate, and after
    a change of network what the next prediction must add to be that of the old one.
    Without an observer, the measurement is the state.
    """

    def __init__(
        self, net: Network, observer: Observer | None, offset_free: bool, link: Link
    ) -> None:
        self._model = model = ScaledModel(net, link)
        self._tuning = observer or Observer()
        self._x0: Any = self._tuning.x0  # `adopt` fits it to a changed network
        self._kind = "x" if observer is None else "y"
        n_x, n_measured = model.signals["x"].size, model.signals[self._kind].size
        edges = list(accumulate([n_x, n_measured, n_measured, n_x], initial=0))
        self._parts, self.size = tuple(map(slice, edges, edges[1:])), edges[-1]
        inverse = model.blocks.map(lambda C: np.linalg.pinv(C, 1e-9), "xy", (model.C, "yx"))
        if observer is None:
            self._sensor = self._inverse = self._gain = diagonal(np.ones(n_x))
        else:
            self._sensor, self._inverse, self._gain = model.C, inverse, _gain(model, observer)
        self._explain = (
            Explanation(model, self._gain, inverse) if offset_free and observer else None
        )
        self._aim = Aim(net, model, inverse) if offset_free else None

    def start(self) -> Array:
        """The memory before the first measurement."""
        states, x0 = self._model.signals["x"], self._x0
        with self._model.link.together():
            x = states.series("the observer's x0", x0)
            if x.shape[1] != 1:
                raise ValueError(f"observer: x0 must be one vector, got shape {x.shape}")
        return self._first(x[:, 0], fresh=x0 is None)

    def correct(self, memory: Array, measured: Array) -> Array:
        """The memory after a measurement."""
        model, (x, lasting, fresh, _) = self._model, (memory[part] for part in self._parts)
        error = model.scale(self._kind, measured) - self._sensor @ model.scale("x", x)
        innovation = error * (1 - fresh)
        move = self._gain @ innovation
        if fresh.any():
            move += self._inverse @ (error * fresh)
        lasting = lasting + self._tuning.load_rate * (
            innovation * model.units[self._kind] - lasting
        )
        x = measured if self._kind == "x" else x + model.units["x"] * move
        return np.concatenate([x, lasting, np.zeros(len(fresh) + len(x))])

    def aim(self, memory: Array, targets: Targets) -> tuple[Array, Targets]:
        """The estimated state, and the targets to solve for."""
        x, units = memory[self._parts[0]], self._model.units
        if self._aim is None:
            return x.copy(), targets
        lasting = memory[self._parts[1]] / units[self._kind]
        shift, load, bias = self._explain(lasting) if self._explain else (0.0, lasting, None)
        return x + units["x"] * shift, self._aim(targets, load, bias)

    def predict(self, memory: Array, u: Array | None, d: Array | None) -> Array:
        """The memory one step later. Column 0 of `d` is that step's disturbance."""
        model, (state, *_, owed) = self._model, self._parts
        u = model.signals["u"].operating_point if u is None else u
        d = model.signals["d"].operating_point if d is None else d[:, 0]
        x, by_input, by_load = (
            model.act(kind, model.scale(kind, value))
            for kind, value in (("x", memory[state]), ("u", u), ("d", d))
        )
        ahead = memory.copy()
        ahead[state], ahead[owed] = model.unscale("x", x + by_input + by_load) + memory[owed], 0
        return ahead

    def adopt(
        self, previous: "Estimator", ahead: Array | None, u: Array | None, d: Array | None
    ) -> Array | None:
        """A memory that predicts from `u` and `d` what `previous` did for the subsystems that stay.

        `ahead` is that prediction, or `None` before the first step.
        """
        new, old, measured = self._model.signals, previous._model.signals, self._kind
        staying = _alike(new["x"], old["x"]) & _alike(new[measured], old[measured])
        if (x0 := previous._x0) is not None and (isinstance(x0, Mapping) or x0.ndim):
            first = old["x"].series("x0", x0)
            x0 = {name: first[old["x"].slices[name]] for name in staying}
        self._x0 = x0
        if ahead is None:
            return None
        adopted, kinds = self._first(new["x"].operating_point, fresh=True), "x" + 2 * measured
        for kind, mine, theirs in zip(kinds, self._parts, previous._parts, strict=False):
            for name in staying:
                adopted[mine][new[kind].slices[name]] = ahead[theirs][old[kind].slices[name]]
        state, *_, owed = self._parts
        adopted[owed] = adopted[state] - self.predict(adopted, u, d)[state]
        return adopted

    def _first(self, x: Array, fresh: bool) -> Array:
        memory = np.zeros(self.size)
        memory[self._parts[0]], memory[self._parts[2]] = x, fresh
        return memory


def _alike(new: Signal, old: Signal) -> set[str]:
    """The subsystems that have as many entries in one layout as in the other."""
    before = {name: entries.stop - entries.start for name, entries in old.slices.items()}
    return {name for name, e in new.slices.items() if before.get(name) == e.stop - e.start}


def _gain(model: ScaledModel, observer: Observer) -> Sparse:
    """The user's gain or a designed one, for scaled signals."""
    (x, states), (y, outputs) = ((model.units[kind], model.signals[kind]) for kind in "xy")
    gain, noise = observer.gain, None
    with model.link.together():
        if gain is not None:
            if not (sparse.issparse(gain) and gain.shape == (len(x), len(y))):
                gain = checks.matrix("observer", "gain", gain, len(x), len(y))
            gain = rescaled(1 / x, Sparse(gain), y)
        elif observer.sensor_noise is not None:
            process = _levels("process_noise", observer.process_noise, states) / x
            sensor = _levels("sensor_noise", observer.sensor_noise, outputs) / y
            # With no noise at all on an integrator, the Kalman gain would vanish.
            noise = np.maximum(process, 1e-4 * sensor.min(initial=1.0)), sensor
    choice = 0 if gain is not None else 1 if noise else 2
    if model.link.largest(choice) != -model.link.largest(-choice):
        raise ValueError("observer: all ranks must give a gain, or noise levels, or neither")
    if gain is None:
        return design_gain(model, noise)
    check_gain(model, gain)
    return gain


def _levels(name: str, value: Any, signal: Signal) -> Array:
    """A level for each entry. A dict may also name subsystems that are not plugged in."""
    if not isinstance(value, Mapping):
        return checks.vector("observer", name, value, signal.size)
    levels = np.empty(signal.size)
    for member, entries in signal.slices.items():
        if size := entries.stop - entries.start:
            if member not in value:
                raise ValueError(f"observer: {name} has no entry for subsystem {member!r}")
            levels[entries] = checks.vector(f"subsystem {member!r}", name, value[member], size)
    return levels
