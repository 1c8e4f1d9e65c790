"""Electric cars that charge overnight behind one connection, in half-hour steps from 16:00.

A car's energy x in kWh follows x⁺ = x + 0.45 u, with 0 ≤ u ≤ 7 kW while it is plugged in. At the
hour h, the price of a kW for one step and the site's limit in kW are

    0.1 + 0.05 cos(π (h − 18) / 12)          size · (3 − 0.5 cos(π (h − 19) / 12))
"""

from __future__ import annotations

from typing import Any

import numpy as np

from dmpc import Network
from dmpc._types import Array
from plants._common import generator, signals

PERIOD = 0.5  # hours
FIRST_HOUR = 16
MAX_POWER = 7.0
_SIGNALS = signals(states={"energy": "kWh"}, inputs={"power": "kW"})


class Fleet(Network):
    """A network of cars. `visits` has each car's arrival, departure and need, by name."""

    visits: dict[str, tuple[int, int, float]]


def ev_fleet(size: int, seed: int = 0, *, R: float = 0.001) -> Network:
    """`size` cars behind the meter "site". `plants.schedules` has their visits and the tariff.

    Parameters
    ----------
    size, seed
        The number of cars, and the seed of their visits. A car arrives at a step in [0, 10) and
        leaves at one in [24, 32), by when it must hold a need from [20, 40] kWh.
    R
        The weight of the charging power. With 0, each plan is a linear program.
    """
    rng = generator(size, seed)
    names = [f"car{k + 1}" for k in range(size)]
    draws = rng.integers(0, 10, size), rng.integers(24, 32, size), rng.uniform(20, 40, size)
    net = Fleet(PERIOD)
    net.visits = dict(zip(names, zip(*(d.tolist() for d in draws), strict=True), strict=True))
    for name in names:
        net.add(name, A=1, B=0.45, Q=0, R=R, x_max=60, u_min=0, u_max=MAX_POWER, **_SIGNALS)
    net.meter("site", u=dict.fromkeys(names, 1.0), buy=0.1, upper=3.0 * size)
    return net


def schedules(net: Network, steps: Array) -> dict[str, Any]:
    """The cars' visits, the price and the site's limit, with a column for each of `steps`."""
    if not isinstance(net, Fleet) or not set(net.names) <= set(net.visits):
        raise ValueError("the visits are known only of the cars that ev_fleet made")
    arrival, departure, need = np.array([net.visits[name] for name in net.names]).T[:, :, None]
    hour = FIRST_HOUR + PERIOD * steps
    return {
        "u_max": MAX_POWER * ((arrival <= steps) & (steps < departure)),
        "x_min": np.where(steps == departure, need, -np.inf),
        "buy": {"site": 0.1 + 0.05 * np.cos(np.pi * (hour - 18) / 12)},
        "upper": {"site": len(net) * (3 - 0.5 * np.cos(np.pi * (hour - 19) / 12))},
    }
