"""The platoon under process noise, which would make hard limits infeasible. Soft ones give way."""

from collections.abc import Callable, Iterable
from typing import Any

import dmpc
import plants

SOFT = 1e3
NOISE = 0.05


def run(
    size: int = 16,
    horizon: int = 20,
    steps: int = 200,
    *,
    progress: bool = False,
    make: Callable[..., Any] = dmpc.MPC,
    **controller: Any,
) -> dmpc.Run:
    """The closed loop. `make` builds the controller, with the further arguments in `controller`."""
    net = plants.platoon(size, soft=SOFT)
    mpc = make(net, horizon, **controller)
    return dmpc.simulate(mpc, plants.start(net), steps, process_noise=NOISE, progress=progress)


def tune(
    size: int = 16,
    horizons: Iterable[int] = (2, 5, 10, 15, 20, 30),
    steps: int = 200,
    **options: Any,
) -> dmpc.Sweep:
    """The same closed loop, and the same noise, with each horizon."""
    net = plants.platoon(size, soft=SOFT)
    return dmpc.tune_horizon(
        net, plants.start(net), steps, horizons, process_noise=NOISE, **options
    )


if __name__ == "__main__":
    print(run())
