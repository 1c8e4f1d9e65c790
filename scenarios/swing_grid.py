"""Generators restore the frequency of a nonlinear grid after half of its buses take up a load."""

from collections.abc import Iterable
from typing import Any

import dmpc
import plants


def run(
    size: int = 16,
    horizon: int = 30,
    steps: int = 100,
    *,
    progress: bool = False,
    **controller: Any,
) -> dmpc.Run:
    """The closed loop. `controller` holds further arguments of `MPC`.

    The plant is the continuous grid, while the model holds each bus's neighbours over a period.
    """
    plant = plants.swing_grid(size, dt=0)
    mpc = dmpc.MPC(plants.swing_grid(size), horizon, **controller)
    return dmpc.simulate(mpc, plants.start(plant), steps, plant=plant, progress=progress)


def tune(
    size: int = 16, horizons: Iterable[int] = (2, 5, 10, 20, 30), steps: int = 60, **options: Any
) -> dmpc.Sweep:
    """The same closed loop with each horizon."""
    net, plant = plants.swing_grid(size), plants.swing_grid(size, dt=0)
    return dmpc.tune_horizon(net, plants.start(net), steps, horizons, plant=plant, **options)


if __name__ == "__main__":
    print(run())
