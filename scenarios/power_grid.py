"""A lattice of power areas damps the swings that follow a disturbance of their angles."""

from collections.abc import Callable, Iterable
from typing import Any

import dmpc
import plants


def run(
    size: int = 36,
    horizon: int = 20,
    steps: int = 40,
    *,
    progress: bool = False,
    make: Callable[..., Any] = dmpc.MPC,
    **controller: Any,
) -> dmpc.Run:
    """The closed loop. `make` builds the controller, with the further arguments in `controller`."""
    net = plants.power_grid(size)
    mpc = make(net, horizon, **controller)
    return dmpc.simulate(mpc, plants.start(net), steps, progress=progress)


def tune(
    size: int = 36,
    horizons: Iterable[int] = (2, 4, 6, 8, 10, 15, 20, 30),
    steps: int = 40,
    **options: Any,
) -> dmpc.Sweep:
    """The same closed loop with each horizon."""
    net = plants.power_grid(size)
    return dmpc.tune_horizon(net, plants.start(net), steps, horizons, **options)


if __name__ == "__main__":
    print(run())
