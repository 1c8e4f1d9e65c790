"""Scenarios 2 and 3 of the Hycon2 benchmark: area 5 joins in mid-run, and then area 4 leaves.

One controller runs throughout. `mpc.update` takes over each changed network and keeps what it
knows of the rest. The loads and the times are ours.
"""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import dmpc
import plants
from dmpc.display.text import write_csv
from dmpc.solvers.settings import positive_integer
from scenarios.power_network import targets
from scenarios.report import Report

STARTS = {1: 0, 2: 25, 3: 65}  # the step at which each scenario begins
LOAD_STEPS = {  # when each area's load changes, and to what
    "area1": (5, 0.15),
    "area2": (20, -0.15),
    "area3": (75, 0.12),
    "area4": (60, 0.2),
    "area5": (35, 0.18),
}
Stages = list[tuple[tuple[str, ...], dmpc.Run]]


def run(
    horizon: int = 15, steps: int = 100, *, progress: bool = False, **controller: Any
) -> Stages:
    """The areas and the run of each scenario. Models are held by area, and the plant exactly."""
    positive_integer("steps", steps)
    mpc = dmpc.MPC(plants.power_network(1), horizon, terminal="equality", **controller)
    state = {name: np.zeros(4) for name in LOAD_STEPS}
    clock = np.arange(1 + max(step for step, _ in LOAD_STEPS.values()))
    stages = []
    for scenario, start in STARTS.items():
        end = min(steps, STARTS.get(scenario + 1, steps))
        if end <= start:
            break
        net = plants.power_network(scenario)
        mpc.update(net)
        loads = np.array(
            [(clock >= step) * load for step, load in map(LOAD_STEPS.__getitem__, net.names)]
        )
        stage = dmpc.simulate(
            mpc,
            {name: state[name] for name in net.names},
            end - start,
            plant=plants.power_network(scenario, sampling="exact"),
            start=start,
            reset=False,
            progress=progress,
            **targets(loads),
        )
        state |= {name: stage[name].states[:, -1] for name in net.names}
        stages.append((net.names, stage))
    return stages


def report(stages: Stages) -> Report:
    lines = [
        f"From step {stage.time[0]:g}, {', '.join(names)}: {stage.steps} steps, cost "
        f"{stage.cost:.6g}, mean iterations {stage.iterations.mean():.1f}, "
        f"{'all solved' if stage.solved else 'not all solved'}"
        for names, stage in stages
    ]
    return Report("\n".join(lines), partial(_plot, stages), partial(_write, stages))


def _plot(stages: Stages) -> Any:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(3, sharex=True, figsize=(8, 6), layout="constrained")
    handles = {}
    for names, stage in stages:
        for name in names:
            x, u, _ = stage[name]
            color = f"C{list(LOAD_STEPS).index(name)}"
            (handles[name],) = axes[0].plot(stage.time, x[0], color=color)
            axes[1].plot(stage.time, x[1], color=color)
            axes[2].stairs(u[0], stage.time, baseline=None, color=color, linewidth=1.5)
    for ax, label in zip(axes, ("angle θ", "frequency ω", "input u"), strict=True):
        ax.set(ylabel=label, xmargin=0)
        ax.grid(alpha=0.25)
        for _, stage in stages[1:]:
            ax.axvline(stage.time[0], color="0.4", linewidth=0.8)
    for (_, stage), event in zip(stages[1:], (" area5 joins", " area4 leaves"), strict=False):
        axes[0].text(stage.time[0], 1.02, event, transform=axes[0].get_xaxis_transform())
    axes[-1].set_xlabel("time")
    figure.legend(handles.values(), handles, loc="outside upper center", ncols=5, frameon=False)
    return axes


def _write(stages: Stages, path: Path) -> None:
    """A row a step. An area that is not connected has empty cells."""

    def rows() -> Iterator[list[Any]]:
        for names, stage in stages:
            absent = np.full((5, stage.steps), np.nan)
            blocks = [
                np.vstack([stage[name].states[:, :-1], stage[name].inputs])
                if name in names
                else absent
                for name in LOAD_STEPS
            ]
            yield from np.vstack([stage.time[:-1], *blocks]).T.tolist()

    signals = ("x[0]", "x[1]", "x[2]", "x[3]", "u[0]")
    write_csv(path, ["time", *(f"{name}_{s}" for name in LOAD_STEPS for s in signals)], rows())


if __name__ == "__main__":
    print(report(run()).summary)
