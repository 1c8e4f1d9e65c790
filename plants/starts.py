"""What a run of a benchmark plant needs besides the network: a first state, and schedules."""

from __future__ import annotations

from typing import Any

import numpy as np

from dmpc import Network
from dmpc._memory import check_memory
from dmpc._types import Array
from dmpc.solvers.settings import positive_integer
from plants import buildings, canals, fleet
from plants._common import generator

# By the kind of subsystem: the middle of the states' range, above the operating point, and half
# its width.
_RANGES: dict[str, tuple[list[float] | float, list[float] | float]] = {
    "mass": (0.0, [1.0, 0.0]),
    "vehicle": (0.0, [3.0, 0.5, 0.0]),
    "area": (0.0, [0.05, 0.0, 0.0, 0.0]),
    "unit": (0.0, 1.0),
    "aircraft": (0.0, 0.0),
    "left": (0.0, 0.0),
    "right": (0.0, 0.0),
    "car": (10.0, 5.0),
    "zone": (18.0, 1.0),
    "pool": (0.0, 0.05),
    "bus": (0.0, 0.0),
    "oscillator": ([0.5, 0.0], 0.0),
}
_SCHEDULES = {"car": fleet.schedules, "zone": buildings.schedules, "pool": canals.schedules}


def start(net: Network, seed: int = 0) -> Array:
    """A seeded starting state for a network from this package, whose names tell its kind.

    Masses are at rest within ±1. Vehicles have gap errors within ±3 and speed differences within
    ±0.5. Power areas have angles within ±0.05, and the mixed network's states lie within ±1.
    Cars hold 5 to 15 kWh, and zones are at 17 to 19 °C. Pools are within 5 cm of their set
    points, oscillators are at (0.5, 0), and the others start at their operating points.
    """
    rng = generator(len(net), seed, stream=1)
    spread: list[float] = []
    centre: list[float] = []
    for name in net.names:
        (middle, half), part = _RANGES[_kind(name)], net._subsystems[name]
        spread += half if isinstance(half, list) else [half] * part.n_x
        own = middle if isinstance(middle, list) else [middle] * part.n_x
        centre += own if part.x_op is None else (own + part.x_op).tolist()
    return np.array(centre) + rng.uniform(-1, 1, len(spread)) * spread


def schedules(net: Network, steps: int = 48, horizon: int = 48) -> dict[str, Any]:
    """A plant's prices, moving limits and loads, as keywords for `simulate` and `tune_horizon`.

    Parameters
    ----------
    net
        A network from this package.
    steps, horizon
        The length of the run, and how far its controller looks ahead.

    Returns
    -------
    dict
        Column k of each entry holds at time k, up to `steps + horizon`. It is empty for a plant
        without schedules.
    """
    columns = positive_integer("steps", steps) + positive_integer("horizon", horizon) + 1
    kinds = {_kind(name) for name in net.names}
    if not kinds & set(_SCHEDULES):
        return {}
    if len(kinds) > 1:
        raise ValueError(f"the network mixes several plants: {', '.join(sorted(kinds))}")
    check_memory(f"the schedules would have {columns:,} steps", 24 * net.n_x * columns)
    return _SCHEDULES[kinds.pop()](net, np.arange(columns, dtype=float))


def _kind(name: str) -> str:
    kind = name.rstrip("0123456789")
    if kind not in _RANGES:
        raise ValueError(f"subsystem {name!r} is not from a benchmark plant")
    return kind
