"""The nonlinear quadruple tank follows two level steps, from its two measured levels alone.

The controller's model is linear and its operating point is no exact equilibrium. The offset-free
mode removes the steady error that both would leave.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

import dmpc
import plants
from dmpc._types import Array
from scenarios.report import Report, describe

OUTPUT_FEEDBACK: dict[str, Any] = {"observer": True, "offset_free": True}


def reference(levels: Array) -> Array:
    """The sensors' references, in V: tank 1 rises by 1 cm at step 10, and tank 2 at step 120."""
    raised = np.arange(121) >= np.array([[10], [120]])
    return 0.5 * (levels[[0, 2], None] + raised)


def run(
    horizon: int = 40,
    steps: int = 300,
    *,
    phase: str = "minimum",
    progress: bool = False,
    make: Callable[..., Any] = dmpc.MPC,
    **controller: Any,
) -> dmpc.Run:
    """The closed loop at the "minimum" or the "non-minimum" phase point."""
    net, plant = plants.quadruple_tank(phase), plants.quadruple_tank_plant(phase)
    mpc = make(net, horizon, **OUTPUT_FEEDBACK, **controller)
    levels = plants.start(net)
    return dmpc.simulate(
        mpc, levels, steps, plant=plant, y_ref=reference(levels), progress=progress
    )


def tune(
    horizons: Iterable[int] = (5, 10, 20, 40, 60, 80),
    steps: int = 300,
    *,
    phase: str = "minimum",
    **options: Any,
) -> dmpc.Sweep:
    """The same closed loop with each horizon."""
    net, plant = plants.quadruple_tank(phase), plants.quadruple_tank_plant(phase)
    levels = plants.start(net)
    options |= OUTPUT_FEEDBACK | {"plant": plant, "y_ref": reference(levels)}
    return dmpc.tune_horizon(net, levels, steps, horizons, **options)


def errors(loop: dmpc.Run) -> Array:
    """How far the two lower tanks end from their references, in cm."""
    wanted = reference(loop.states[:, 0])
    return 2 * (loop.outputs[:, -1] - wanted[:, min(loop.steps, wanted.shape[1] - 1)])


def report(loop: dmpc.Run) -> Report:
    first, second = errors(loop)
    return describe(loop, f"Final level errors: {first:.2g} cm and {second:.2g} cm")


if __name__ == "__main__":
    print(report(run()).summary)
