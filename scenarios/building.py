"""A building heats its walls while power is cheap, and is comfortable when people are in."""

from collections.abc import Callable, Iterable
from typing import Any

import dmpc
import plants


def run(
    size: int = 9,
    horizon: int = 48,
    steps: int = 96,
    *,
    progress: bool = False,
    make: Callable[..., Any] = dmpc.MPC,
    **controller: Any,
) -> dmpc.Run:
    """The closed loop. `make` builds the controller, with the further arguments in `controller`."""
    net = plants.building(size)
    mpc, schedules = make(net, horizon, **controller), plants.schedules(net, steps, horizon)
    return dmpc.simulate(mpc, plants.start(net), steps, progress=progress, **schedules)


def tune(
    size: int = 9,
    horizons: Iterable[int] = (2, 4, 8, 12, 24, 36, 48),
    steps: int = 96,
    **options: Any,
) -> dmpc.Sweep:
    """The same closed loop with each horizon."""
    net, horizons = plants.building(size), list(horizons)
    options |= plants.schedules(net, steps, max(horizons))
    return dmpc.tune_horizon(net, plants.start(net), steps, horizons, **options)


if __name__ == "__main__":
    print(run())
