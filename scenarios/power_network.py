"""Scenario 1 of the Hycon2 benchmark: four power areas meet steps in their loads.

Riverso and Ferrari-Trecate, arXiv:1207.2000. Each area is to cover its own load, so the target is
x = (0, 0, d, d) and u = d, and the last predicted state must equal it.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

import dmpc
import plants
from dmpc._types import Array
from plants.power import INPUT_WEIGHT, STATE_WEIGHT, TIES
from scenarios.report import Report, describe

LOADS = np.zeros((4, 41))  # a column a step; the last one is held
LOADS[0, 5:] = 0.15
LOADS[1, 15:] = -0.15
LOADS[2, 20:], LOADS[2, 40:] = 0.12, -0.12
LOADS[3, 40:] = 0.28


def targets(loads: Array) -> dict[str, Any]:
    """The disturbance and the references that belong to `loads`, as `simulate` takes them."""
    return {"d": loads, "u_ref": loads, "x_ref": np.kron(loads, [[0], [0], [1], [1]])}


def run(
    horizon: int = 15,
    steps: int = 100,
    *,
    model: str = "exact",
    plant: str = "exact",
    progress: bool = False,
    make: Callable[..., Any] = dmpc.MPC,
    **controller: Any,
) -> dmpc.Run:
    """The closed loop. The controller's `model` and the `plant` are held "exact" or "sparse"."""
    net, truth = plants.power_network(sampling=model), plants.power_network(sampling=plant)
    mpc = make(net, horizon, terminal="equality", **controller)
    return dmpc.simulate(mpc, np.zeros(16), steps, plant=truth, progress=progress, **targets(LOADS))


def tune(
    horizons: Iterable[int] = (2, 4, 6, 8, 10, 12, 15, 20), steps: int = 100, **options: Any
) -> dmpc.Sweep:
    """The same closed loop with each horizon. Short ones cannot reach the target."""
    net = plants.power_network(sampling="exact")
    options |= targets(LOADS)
    return dmpc.tune_horizon(net, np.zeros(16), steps, horizons, terminal="equality", **options)


def indices(loop: dmpc.Run) -> tuple[float, float]:
    """η, the mean stage cost about the target, and Φ, the mean power on the tie lines."""
    target = targets(LOADS[:, np.minimum(np.arange(loop.steps), LOADS.shape[1] - 1)])
    cost = np.tile(STATE_WEIGHT, 4) @ (loop.states[:, :-1] - target["x_ref"]) ** 2
    cost += INPUT_WEIGHT * ((loop.inputs - target["u_ref"]) ** 2).sum(axis=0)
    transfer = [
        strength * np.abs(loop[one].states[0, :-1] - loop[other].states[0, :-1]).mean()
        for (one, other), strength in TIES.items()
        if other != "area5"
    ]
    return float(cost.mean()), float(sum(transfer))


def report(loop: dmpc.Run) -> Report:
    eta, phi = indices(loop)
    return describe(
        loop,
        f"η = {eta:.7f} (mean stage cost), Φ = {phi:.7f} (mean tie-line power)",
        "The benchmark's stored run, with N = 15 and 100 steps, has 0.0248778 and 0.0029551",
    )


if __name__ == "__main__":
    print(report(run()).summary)
