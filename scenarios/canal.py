"""Gates open ahead of the farmers' orders, because the water takes time to come down a canal."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import dmpc
import plants
from scenarios.report import Report, describe


def run(
    size: int = 4,
    horizon: int = 36,
    steps: int = 144,
    *,
    progress: bool = False,
    make: Callable[..., Any] = dmpc.MPC,
    **controller: Any,
) -> dmpc.Run:
    """The closed loop. `make` builds the controller, with the further arguments in `controller`."""
    net = plants.canal(size)
    mpc, schedules = make(net, horizon, **controller), plants.schedules(net, steps, horizon)
    return dmpc.simulate(mpc, plants.start(net), steps, progress=progress, **schedules)


def tune(
    size: int = 4,
    horizons: Iterable[int] = (10, 14, 18, 24, 36, 48),
    steps: int = 144,
    **options: Any,
) -> dmpc.Sweep:
    """The same closed loop with each horizon."""
    net, horizons = plants.canal(size), list(horizons)
    options |= plants.schedules(net, steps, max(horizons))
    return dmpc.tune_horizon(net, plants.start(net), steps, horizons, **options)


def report(loop: dmpc.Run) -> Report:
    return describe(loop)._replace(plot=partial(loop.plot, signals=["x", "u", "d"]))


if __name__ == "__main__":
    print(run())
