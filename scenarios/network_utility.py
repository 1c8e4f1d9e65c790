"""Sources share links. Each link sets its price from its own load, and each source its rate."""

from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import dmpc
import plants
from dmpc.display.text import write_csv
from scenarios.report import Report


class Allocation(NamedTuple):
    problem: dmpc.Problem
    result: dmpc.Result


def run(size: int = 30, *, method: str = "dg-fast", comm: Any = None) -> Allocation:
    """The best rates of `size` sources. The prices are the dual method's multipliers."""
    problem = plants.network_utility(size)
    return Allocation(problem, dmpc.solve(problem, method=method, comm=comm))


def report(allocation: Allocation) -> Report:
    problem, result = allocation
    if result.status != "solved":
        raise ValueError(f"the solve ended with {result.status}. {result.status.advice}")
    full = np.isclose(problem.C @ result.z, problem.c, rtol=1e-4)
    summary = (
        f"{len(result.z):,} sources on {len(full):,} links: solved in {result.iterations:,} "
        f"iterations ({result.method})\nUtility {-result.objective:.6g}, rates from "
        f"{result.z.min():.3f} to {result.z.max():.3f}; {full.sum():,} links are full, and the "
        f"highest price is {result.mu.max():.3f}"
    )
    return Report(summary, partial(_plot, allocation), partial(_write, allocation))


def _plot(allocation: Allocation) -> Any:
    import matplotlib.pyplot as plt

    problem, result = allocation
    _, axes = plt.subplots(3, figsize=(8, 6), layout="constrained")
    panels = (
        ("source", "rate", result.z),
        ("link", "load / capacity", problem.C @ result.z / problem.c),
        ("link", "price", result.mu),
    )
    for ax, (owner, label, values) in zip(axes, panels, strict=True):
        ax.stairs(values, np.arange(len(values) + 1) - 0.5, fill=True)
        ax.set(xlabel=owner, ylabel=label, xmargin=0)
        ax.locator_params("x", integer=True)
    return axes


def _write(allocation: Allocation, path: Path) -> None:
    problem, result = allocation
    links = np.c_[problem.C @ result.z, problem.c, result.mu].tolist()
    rows = [[f"source {k}", rate, None, None] for k, rate in enumerate(result.z.tolist())]
    rows += [[f"link {k}", *values] for k, values in enumerate(links)]
    write_csv(path, ["name", "rate", "capacity", "price"], rows)


if __name__ == "__main__":
    print(report(run()).summary)
