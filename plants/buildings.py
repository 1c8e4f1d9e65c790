"""Heated zones on a square lattice, each with an air and a wall temperature. Time is in hours.

    c_a T' = 0.5 (W − T) + g (T_out − T) + 0.04 Σ_j (T_j − T) + u          c_w W' = 0.5 (T − W)

A run starts at midnight, and T_out = 2 + 5 sin(π (h − 9) / 12) at the hour h.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from dmpc import Network
from dmpc._types import Array
from plants._common import generator, lattice, side, signals

PERIOD = 0.5  # hours
_TO_WALL, _TO_NEIGHBOUR = 0.5, 0.04  # conductances in kW/K
_OCCUPIED, _EMPTY = (21.0, 24.0), (16.0, 28.0)  # the air's limits in °C
_DAY_PRICE, _NIGHT_PRICE = 0.15, 0.05  # of a kW for one step
_RISER = 1.5  # kW for each of its zones
_SIGNALS = signals(
    states={"air": "°C", "wall": "°C"}, inputs={"heat": "kW"}, disturbances={"outside": "°C"}
)


def building(size: int, seed: int = 0) -> Network:
    """`size` zones with soft comfort limits. `plants.schedules` has the weather and the tariff.

    Parameters
    ----------
    size, seed
        The number of zones, and the seed of their heat capacities and losses. Each row of the
        lattice draws its heat through one of the meters "riser1", "riser2", ….
    """
    draws = generator(size, seed).uniform([0.3, 3, 0.03], [0.5, 5, 0.06], (size, 3)).tolist()
    names, walls = [f"zone{k + 1}" for k in range(size)], lattice(size)
    degrees = np.bincount(walls.ravel(), minlength=size).tolist()
    net = Network(dt=0)
    for name, (air, wall, loss), degree in zip(names, draws, degrees, strict=True):
        conductance = _TO_WALL + loss + _TO_NEIGHBOUR * degree
        net.add(
            name,
            A=[[-conductance / air, _TO_WALL / air], [_TO_WALL / wall, -_TO_WALL / wall]],
            B=[1 / air, 0],
            E=[loss / air, 0],
            Q=0,
            R=0.01,
            x_min=[_EMPTY[0], -np.inf],
            x_max=[_EMPTY[1], np.inf],
            u_min=0,
            u_max=3,
            soft=1,
            **_SIGNALS,
        )
    for ends in walls.tolist():
        for source, target in (ends, ends[::-1]):
            gain = _TO_NEIGHBOUR / draws[target][0]
            net.couple(source=names[source], target=names[target], A=[[gain, 0], [0, 0]])
    width = side(size)
    for first in range(0, size, width):
        row = dict.fromkeys(names[first : first + width], 1.0)
        net.meter(f"riser{first // width + 1}", u=row, buy=_NIGHT_PRICE, upper=_RISER * len(row))
    return net.sample(PERIOD)


def schedules(net: Network, steps: Array) -> dict[str, Any]:
    """The comfort limits, the weather and the tariff, with a column for each of `steps`."""
    hour = PERIOD * steps % 24
    occupied, unlimited = (hour >= 8) & (hour < 18), np.full(len(steps), np.inf)
    lowest, highest = np.where(occupied, np.c_[list(_OCCUPIED)], np.c_[list(_EMPTY)])
    price = np.where((hour >= 7) & (hour < 20), _DAY_PRICE, _NIGHT_PRICE)
    risers = (f"riser{k + 1}" for k in range(len(net)))
    return {
        "x_min": np.tile([lowest, -unlimited], (len(net), 1)),
        "x_max": np.tile([highest, unlimited], (len(net), 1)),
        "d": np.tile(2 + 5 * np.sin(np.pi * (hour - 9) / 12), (len(net), 1)),
        "buy": {name: price for name in risers if name in net},
        "preview": True,
    }
