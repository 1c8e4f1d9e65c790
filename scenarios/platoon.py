"""Vehicles close their gaps against hard limits on speed and acceleration, many of them active."""

from collections.abc import Iterable
from typing import Any

import dmpc
import plants


def run(
    size: int = 16,
    horizon: int = 20,
    steps: int = 100,
    *,
    progress: bool = False,
    **controller: Any,
) -> dmpc.Run:
    """The closed loop. `controller` holds further arguments of `MPC`."""
    net = plants.platoon(size)
    mpc = dmpc.MPC(net, horizon, **controller)
    return dmpc.simulate(mpc, plants.start(net), steps, progress=progress)


def tune(
    size: int = 16,
    horizons: Iterable[int] = (2, 5, 10, 15, 20, 30, 40),
    steps: int = 100,
    **options: Any,
) -> dmpc.Sweep:
    """The same closed loop with each horizon."""
    net = plants.platoon(size)
    return dmpc.tune_horizon(net, plants.start(net), steps, horizons, **options)


if __name__ == "__main__":
    print(run())
