"""What a user may say about the observer."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from dmpc._types import Array
from dmpc.linalg.small_blocks import Sparse
from dmpc.model import checks, naming
from dmpc.model.labels import port_names
from dmpc.model.network import Network
from dmpc.model.signals import Signal
from dmpc.solvers.settings import positive_number

Values = ArrayLike | Mapping[str, ArrayLike] | None


@dataclass(frozen=True, kw_only=True, eq=False)
class Observer:
    """Tuning for `MPC(..., observer=...)`, whose `step` then takes the measured output.

    The observer is a Kalman filter, and on a nonlinear network an extended one.

    Parameters
    ----------
    process_noise, sensor_noise
        Standard deviations of what a step adds to each state, and of each output's error: a
        scalar, a stacked vector or a dict by name. Give both, or neither for levels that are
        taken from the model.
    gain
        A gain of your own in their place: the matrix K of x ← x + K (y − C x), dense or sparse.
    x0
        The first estimate. Without it, the estimate starts from the steady state that fits the
        first measurement and the last input.
    load_rate
        In offset-free mode, the fraction of a new prediction error that enters the estimated load
        in one step, in (0, 1]. Lower it for noisy sensors or a poor model.
    missing
        What NaN in a measured output does: "raise" an error, or "skip" that sensor for the step.
    """

    process_noise: Values = None
    sensor_noise: Values = None
    gain: Any = None
    x0: Values = None
    load_rate: float = 0.3
    missing: str = "raise"

    def __post_init__(self) -> None:
        if (self.process_noise is None) != (self.sensor_noise is None):
            raise ValueError(
                "observer: give both process_noise and sensor_noise, whose ratio sets the gain"
            )
        if self.gain is not None and self.sensor_noise is not None:
            raise ValueError("observer: give either a gain or noise levels, not both")
        if positive_number("observer: load_rate", self.load_rate) > 1:
            raise ValueError(f"observer: load_rate must be at most 1, got {self.load_rate!r}")
        if not isinstance(self.missing, str) or self.missing not in ("raise", "skip"):
            raise ValueError(f"observer: missing must be 'raise' or 'skip', got {self.missing!r}")
        for name in ("process_noise", "sensor_noise", "gain", "x0"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, _own_copy(name, value))


def _own_copy(name: str, value: Any) -> Any:
    if naming.is_series(value) or naming.is_frame(value):  # its labels are read later
        _own_copy(name, value.to_numpy())
        return value.copy()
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


def noise_levels(name: str, value: Any, signal: Signal) -> Array:
    """A level for each entry. A dict may also name subsystems that are not plugged in."""
    if isinstance(value, np.ndarray):
        return checks.vector("observer", name, value, signal.size)
    if not isinstance(value, Mapping):
        return signal.vector(f"the observer's {name}", value)
    levels = {}
    for member, (_, size) in signal.spans.items():
        if size:
            if member not in value:
                raise ValueError(f"observer: {name} has no entry for subsystem {member!r}")
            levels[member] = part = value[member]
            if isinstance(part, np.ndarray):
                levels[member] = checks.vector(f"subsystem {member!r}", name, part, size)
    return signal.vector(f"the observer's {name}", levels)


def gain_matrix(gain: Any, net: Network) -> Sparse:
    """The user's gain, with a row for each state and a column for each output."""
    if naming.is_frame(gain):
        rows, columns = (tuple(port_names(net, kind)) for kind in "xy")
        gain = naming.by_rows_and_columns("observer: gain", gain, rows, columns)
    if not (sparse.issparse(gain) and gain.shape == (net.n_x, net.n_y)):
        gain = checks.matrix("observer", "gain", gain, net.n_x, net.n_y)
    return Sparse(gain)
