"""The quadruple tank of `plants.tanks`, with Torricelli's law in place of its linearisation."""

from __future__ import annotations

import numpy as np

from dmpc import Network
from dmpc._types import Array
from plants import tanks


def column(x: Array, u: Array, d: Array, drain: Array, pump: Array) -> Array:
    """A lower tank and the one above it. An empty tank has no outflow."""
    roots = np.array([np.sqrt(np.fmax(level, 0)) for level in x])
    return drain @ roots + pump * u


def nonlinear_tank(phase: str = "minimum", dt: float = tanks.PERIOD) -> Network:
    """Johansson's quadruple tank with its nonlinear outflows.

    It has the signals, weights, limits and operating point of `quadruple_tank`.

    Parameters
    ----------
    phase
        "minimum" or "non-minimum", which sets the valves.
    dt
        The sample period in seconds, or 0 for the continuous network.
    """
    linear, pumps = tanks.quadruple_tank(phase, dt=0), tanks._point(phase).pumps
    drain = tanks._DRAIN * tanks._OUTLET * np.sqrt(2 * tanks._GRAVITY)
    net, own = Network(dt=0), {"left": slice(0, 2), "right": slice(2, 4)}
    for pump, (name, levels) in enumerate(own.items()):
        fields = {key: value for key, value in linear[name].items() if value is not None}
        del fields["A"], fields["B"]
        params = {"drain": drain[levels, levels], "pump": pumps[levels, pump]}
        net.add(name, f=column, params=params, **fields)
    net.couple(source="right", target="left", f=other_pump, params={"pump": pumps[:2, 1]})
    net.couple(source="left", target="right", f=other_pump, params={"pump": pumps[2:, 0]})
    return net if dt == 0 else net.sample(dt)


def other_pump(x: Array, x_source: Array, u_source: Array, pump: Array) -> Array:
    """A matrix B would act on the voltage's deviation from its operating point instead."""
    return pump * u_source[0]
