"""The runs behind the paper's figures and its table."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from scenarios.paper.measure import Trace, certified_optimum, iterations, trace
from scenarios.paper.problems import random_problem

METHODS = ("dg", "dg-central", "dg-fast")
CAP = 1_000_000


class Shape(NamedTuple):
    """M blocks of n variables, on a graph whose largest degree is ω."""

    size: int
    n: int
    omega: int


class Convergence(NamedTuple):
    """A run of `dg`, with the constants that the O(1/√k) estimates have before 1/√k."""

    shape: Shape
    run: Trace
    gap_bound: float
    infeasibility_bound: float


class Comparison(NamedTuple):
    """Means over seeded problems. A count is infinite if any of its runs reached the cap."""

    graph: str
    shape: Shape
    eps: float
    cap: int
    counts: dict[str, float]
    L_d: float
    max_W: float
    min_W: float

    @property
    def ratio(self) -> float:
        """k_DG / k_CG, or NaN if either is not known."""
        dg, central = self.counts["dg"], self.counts["dg-central"]
        return dg / central if 0 < dg + central < np.inf else np.nan


def convergence(shape: Shape, eps: float, cap: int, seed: int = 0) -> Convergence:
    """Figures 1a and 2: `dg` on one problem with an uneven graph."""
    instance = random_problem(*shape, seed=seed)
    problem, best = instance.problem, certified_optimum(instance)
    weights, nu, mu = problem.step_sizes().W, best.result.nu, best.result.mu
    squares = sum(np.square(part).reshape(shape.size, -1).sum(axis=1) for part in (nu, mu))
    radius = float(np.sqrt(weights @ squares))  # R = ‖λ* − λ⁰‖_W
    run = trace(problem, "dg", best.value, eps, cap)
    # The estimate is for infeasibility in the norm of W⁻¹; √max W makes it a Euclidean one.
    return Convergence(shape, run, radius**2 / abs(best.value), radius * np.sqrt(weights.max()))


def compare(
    graph: str,
    shape: Shape,
    eps: float,
    *,
    problems: int = 1,
    cap: int = CAP,
    progress: Callable[[], object] = lambda: None,
) -> Comparison:
    """A column of Table 1, or a point of Figure 1b, from the seeds 0 to `problems` − 1."""
    rows = []
    for seed in range(problems):
        instance = random_problem(*shape, graph=graph, seed=seed)
        best, sizes = certified_optimum(instance), instance.problem.step_sizes()
        row = [sizes.L_d, sizes.W.max(), sizes.W.min()]
        for method in METHODS:
            row.append(iterations(instance.problem, method, best, eps, cap))
            progress()
        rows.append(row)
    L_d, max_W, min_W, *counts = np.mean(rows, axis=0).tolist()
    by_method = dict(zip(METHODS, counts, strict=True))
    return Comparison(graph, shape, eps, cap, by_method, L_d, max_W, min_W)


def table(columns: list[Comparison]) -> str:
    """Table 1 in Markdown."""

    def count(value: float, cap: int) -> str:
        return f"{value:,.0f}" if value < np.inf else f"over {cap:,}"

    rows = {"(M, n_i, ω)": [str(tuple(column.shape)) for column in columns]}
    rows["---"] = ["---:"] * len(columns)
    for name, method in zip(("k_DG", "k_CG", "k of dg-fast"), METHODS, strict=True):
        rows[name] = [count(column.counts[method], column.cap) for column in columns]
    for name, field in (("L_d", "L_d"), ("max W", "max_W"), ("min W", "min_W")):
        rows[name] = [f"{getattr(column, field):,.0f}" for column in columns]
    return "\n".join(
        "| " + " | ".join([name.ljust(12), *(cell.rjust(14) for cell in cells)]) + " |"
        for name, cells in rows.items()
    )
