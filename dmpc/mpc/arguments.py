"""The arguments of a controller's `step`, `solve` and `problem`, checked."""

import warnings
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from dmpc._types import Array
from dmpc.horizon.targets import NO_TARGETS, Targets
from dmpc.model.dead_time import taps
from dmpc.model.network import Network
from dmpc.model.reader import ScheduleReader
from dmpc.model.schedules import Schedules
from dmpc.mpc.memory import Memory
from dmpc.mpc.options import Options

_CALLER = 5  # the depth of the user's call below a warning


class Arguments:
    """Reads calls for one version of the network."""

    def __init__(self, net: Network, reader: ScheduleReader, options: Options) -> None:
        self._net, self._reader, self._options = net, reader, options
        self._last: tuple[list[tuple[str, bytes]], Targets] = [], NO_TARGETS

    def read(
        self, memory: Memory, x: Any, u_prev: Any, keywords: Mapping[str, Any], true_state: bool
    ) -> tuple[Array, Array | None, Array | None, Targets]:
        """The measurement, the previous input, the peaks paid, and the targets.

        `true_state` says that x comes from a simulation, which knows all states.
        """
        signals, observer = self._reader.signals, self._options.observer
        if observer is not None:
            measured = self._output(x)
        elif self._hidden_state is None or true_state:
            measured = signals["x"].vector("x", x)
        else:
            measured = self._realised_state(x)
        u_prev = memory.u_prev if u_prev is None else signals["u"].vector("u_prev", u_prev)
        if not keywords:
            return measured, u_prev, memory.paid, NO_TARGETS
        targets, paid = self._targets(keywords), memory.paid
        if "paid" in (schedules := targets.schedules).arrays:
            paid = np.where(
                schedules.given["paid"], schedules["paid"][:, 0], 0.0 if paid is None else paid
            )
        return measured, u_prev, paid, targets

    def _targets(self, keywords: Mapping[str, Any]) -> Targets:
        """A call that repeats the last one's set-points gets the very same targets, unread."""
        contents = [
            (key, value.tobytes())
            for key, value in keywords.items()
            if type(value) is np.ndarray and value.ndim == 1 and value.dtype == float
        ]
        plain = len(contents) == len(keywords)
        if plain and contents == self._last[0]:
            return self._last[1]
        targets = Targets.of(self._reader.read(keywords, self._options.horizon))
        unused = self._unused(targets.schedules)
        for text in unused:
            warnings.warn(text, stacklevel=_CALLER)
        if plain and not unused:
            self._last = contents, targets
        return targets

    def _output(self, y: Any) -> Array:
        skip = getattr(self._options.observer, "missing", None) == "skip"
        try:
            return self._reader.signals["y"].vector("y", y, missing=skip)
        except ValueError as error:
            if "NaN" not in str(error):
                raise
            raise ValueError(
                f"{error}; Observer(missing='skip') leaves such a sensor out"
            ) from None

    def _realised_state(self, x: Any) -> Array:
        """The state of a network with a transfer function, unless it may be a measured output."""
        name, ambiguous = self._hidden_state or ("", False)
        remedy = (
            f"subsystem {name!r} comes from a transfer function, whose state is nothing that can "
            "be measured; build the controller with observer=True, and give it the measured output"
        )
        if ambiguous:
            raise ValueError(remedy)
        try:
            return self._reader.signals["x"].vector("x", x)
        except ValueError as error:
            raise ValueError(f"{error}; {remedy}") from None

    @cached_property
    def _hidden_state(self) -> tuple[str, bool] | None:
        """A transfer function's name, and whether its output could pass for its state."""
        parts = self._net._subsystems.items()
        found = [(name, p.n_x == p.n_y) for name, p in parts if not p.measurable]
        return max(found, key=lambda pair: pair[1], default=None)

    def _unused(self, schedules: Schedules) -> list[str]:
        options = self._options
        if "y_ref" in schedules.arrays and not ("Qy" in schedules or self._weighs_outputs):
            raise ValueError(
                "y_ref would have no effect, because no subsystem has an output weight: give Qy, "
                "or pass the x_ref and u_ref that dmpc.steady_state finds"
            )
        states_read = options.offset_free or options.terminal is not None
        return self._reader.unused(schedules, states_read, options.offset_free)

    @cached_property
    def _weighs_outputs(self) -> bool:
        """Whether an output reference can matter; other ranks may be the ones to use it."""
        options, parts = self._options, self._net._subsystems.values()
        return options.offset_free or options.local or any(p.Qy is not None for p in parts)


def check_network(net: Network, local: bool) -> None:
    """Refuse what no controller can be built on."""
    if not isinstance(net, Network):
        raise TypeError(
            f"net must be a dmpc.Network, got {type(net).__name__}; "
            "Network.from_statespace splits a python-control system"
        )
    if not net.dt:
        raise ValueError("the network is continuous (dt=0); pass net.sample(dt) to the controller")
    if not local and not len(net):
        raise ValueError("the network has no subsystem; add one with net.add")
    if not local and net._neighbors:
        raise ValueError(
            f"the network only names its neighbour {next(iter(net._neighbors))!r}; "
            "that needs comm and local=True"
        )


def late_inputs(net: Network, horizon: int) -> str | None:
    """A warning if an input's dead time outlasts the horizon, so that no plan sees its effect."""
    if any(part.past for part in net._joint.values()):  # terminal rows see the inputs under way
        return None
    shortest = {name: np.full(part.n_u, np.inf) for name, part in net._subsystems.items()}
    for target, sources in net._incoming.items():
        for source, part in (sources | {target: net._subsystems[target]}).items():
            for lag, _, B, _ in taps(part):
                if B is not None:
                    np.minimum(shortest[source], lag, out=shortest[source], where=B.any(axis=0))
    for name, lags in shortest.items():
        for k in np.flatnonzero((horizon <= lags) & (lags < np.inf)).tolist():
            return (
                f"subsystem {name!r}: the input {net._subsystems[name].label('u', k)} has a dead "
                f"time of {lags[k]:g} steps, so it has no effect within the horizon of {horizon}; "
                "lengthen the horizon well beyond that"
            )
    return None
