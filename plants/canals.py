"""An irrigation canal: pools in a row, each fed by a gate at its head. Time is in minutes.

The water from a gate takes τ to reach the far end of its pool, where the next gate and the farmers
draw. The level there is h above its set point. With flows in m³/s and the surface a in m²:

    a_i h_i' = 60 (q_i(t − τ_i) − q_{i+1}(t) − offtake_i(t))
"""

from __future__ import annotations

from typing import Any

import numpy as np

from dmpc import Network
from dmpc._types import Array
from plants._common import generator, signals

PERIOD = 5.0  # minutes
_OFFTAKE, _ORDER = 0.5, 0.3  # m³/s: what a pool's farmers always draw, and what they order on top
_BAND = 0.1  # m around the set point
_SIGNALS = signals(states={"level": "m"}, inputs={"gate": "m³/s"}, disturbances={"offtake": "m³/s"})


def canal(size: int, seed: int = 0, dt: float = PERIOD) -> Network:
    """`size` pools with dead time. `plants.schedules` has the farmers' orders.

    Parameters
    ----------
    size, seed
        The number of pools, and the seed of their surfaces and dead times. The dead times
        lie between 8 and 40 minutes, and are no whole number of periods.
    dt
        The period in minutes; 0 gives the continuous model.
    """
    draws = generator(size, seed).uniform([6e3, 8], [15e3, 40], (size, 2)).tolist()
    net = Network(dt=0)
    for k, (surface, delay) in enumerate(draws):
        flow, rise = _OFFTAKE * (size - k), 60 / surface
        limits: dict[str, Any] = {"x_min": -_BAND, "x_max": _BAND, "u_min": 0, "u_max": 2 * flow}
        costs: dict[str, Any] = {"Q": 100, "R": 0, "S": 10, "soft": 1e4}
        point: dict[str, Any] = {"u_op": flow, "d_op": _OFFTAKE}
        net.add(f"pool{k + 1}", 0, rise, E=-rise, delay=delay, **limits | costs | point | _SIGNALS)
        if k:
            net.couple(source=f"pool{k + 1}", target=f"pool{k}", B=-60 / draws[k - 1][0])
    return net if dt == 0 else net.sample(dt)


def schedules(net: Network, steps: Array) -> dict[str, Any]:
    """Each pool's farmers order water for four hours of every twelve, an hour after those above."""
    hour = (net.dt * steps / 60 - np.arange(len(net))[:, None] % 6 - 2) % 12
    return {"d": _OFFTAKE + _ORDER * (hour < 4), "preview": True}
