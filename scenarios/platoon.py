"""Vehicles close their gaps against hard limits on speed and acceleration, many of them active."""

from collections.abc import Callable, Iterable
from typing import Any

import dmpc
import plants


def run(
    size: int = 16,
    horizon: int = 20,
    steps: int = 100,
    *,
    progress: bool = False,
    make: Callable[..., Any] = dmpc.MPC,
    **controller: Any,
) -> dmpc.Run:
    """The closed loop. `make` builds the controller, with the further arguments in `controller`."""
    net = plants.platoon(size)
    mpc = make(net, horizon, **controller)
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
