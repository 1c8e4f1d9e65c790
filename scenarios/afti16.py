"""The unstable AFTI-16 pitches up by 10° and back, with its angle of attack within 0.5°."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

import dmpc
import plants

REFERENCE = np.outer([0, 0, 0, 1], [10.0] * 50 + [0.0])  # the last column is held


def run(
    horizon: int = 10,
    steps: int = 100,
    *,
    soft: float | None = None,
    progress: bool = False,
    make: Callable[..., Any] = dmpc.MPC,
    **controller: Any,
) -> dmpc.Run:
    """The closed loop, with hard state limits unless `soft` prices them."""
    mpc = make(plants.afti16(soft), horizon, **controller)
    return dmpc.simulate(mpc, np.zeros(4), steps, x_ref=REFERENCE, progress=progress)


def tune(
    horizons: Iterable[int] = (2, 3, 5, 7, 10, 15, 20),
    steps: int = 100,
    *,
    soft: float | None = None,
    **options: Any,
) -> dmpc.Sweep:
    """The same closed loop with each horizon."""
    net = plants.afti16(soft)
    return dmpc.tune_horizon(net, np.zeros(4), steps, horizons, x_ref=REFERENCE, **options)


if __name__ == "__main__":
    print(run())
