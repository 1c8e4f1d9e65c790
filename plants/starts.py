"""The states from which the benchmarks start."""

import numpy as np

from dmpc import Network
from dmpc._types import Array
from plants._common import generator

# Half the range of each state's deviation, by the kind of subsystem.
_SPREAD: dict[str, list[float] | float] = {
    "mass": [1.0, 0.0],
    "vehicle": [3.0, 0.5, 0.0],
    "area": [0.05, 0.0, 0.0, 0.0],
    "unit": 1.0,
    "aircraft": 0.0,
    "left": 0.0,
    "right": 0.0,
}


def start(net: Network, seed: int = 0) -> Array:
    """A seeded starting state for a network from this package, whose names tell its kind.

    Masses are at rest within ±1. Vehicles have gap errors within ±3 and speed differences within
    ±0.5. Power areas have angles within ±0.05, and the mixed network's states lie within ±1.
    The tanks and the aircraft start at their operating points.
    """
    rng = generator(len(net), seed, stream=1)
    spread: list[float] = []
    centre: list[float] = []
    for name in net.names:
        half = _SPREAD.get(name.rstrip("0123456789"))
        if half is None:
            raise ValueError(
                f"subsystem {name!r} is not from a benchmark plant, so it has no start"
            )
        fields = net[name]
        n_x = len(fields["A"])
        spread += half if isinstance(half, list) else [half] * n_x
        centre += [0.0] * n_x if fields["x_op"] is None else fields["x_op"].tolist()
    return np.array(centre) + rng.uniform(-1, 1, len(spread)) * spread
