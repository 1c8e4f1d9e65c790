"""A lattice of displaced masses is brought to rest. Try it with thousands of them."""

from collections.abc import Callable, Iterable
from typing import Any

import dmpc
import plants


def run(
    size: int = 64,
    horizon: int = 20,
    steps: int = 60,
    *,
    progress: bool = False,
    make: Callable[..., Any] = dmpc.MPC,
    **controller: Any,
) -> dmpc.Run:
    """The closed loop. `make` builds the controller, with the further arguments in `controller`."""
    net = plants.mass_grid(size)
    mpc = make(net, horizon, **controller)
    return dmpc.simulate(mpc, plants.start(net), steps, progress=progress)


def tune(
    size: int = 64,
    horizons: Iterable[int] = (2, 4, 6, 8, 10, 15, 20, 30),
    steps: int = 60,
    **options: Any,
) -> dmpc.Sweep:
    """The same closed loop with each horizon."""
    net = plants.mass_grid(size)
    return dmpc.tune_horizon(net, plants.start(net), steps, horizons, **options)


if __name__ == "__main__":
    print(run())
