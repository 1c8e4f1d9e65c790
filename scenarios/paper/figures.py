"""The paper's figures."""

import numpy as np
from matplotlib.figure import Figure

from scenarios.paper.experiments import Comparison, Convergence


def _title(study: Convergence) -> str:
    return "dg, uneven graph, M = {}, $n_i$ = {}, ω = {}".format(*study.shape)


def figure_1a(study: Convergence) -> Figure:
    """Primal and dual suboptimality along the iterations."""
    figure = Figure((6.4, 4), layout="constrained")
    ax = figure.subplots()
    ax.semilogy(study.run.primal_gap, label="primal, $|f(z^k) - f^*|\\ /\\ |f^*|$")
    ax.semilogy(study.run.dual_gap, label="dual, $(f^* - d(\\lambda^k))\\ /\\ |f^*|$")
    ax.set(xlabel="iteration k", ylabel="suboptimality", title=_title(study))
    ax.grid(alpha=0.25)
    ax.legend()
    return figure


def figure_1b(points: list[Comparison]) -> Figure:
    """k_DG / k_CG against ω, a line for each kind of graph."""
    figure = Figure((6.4, 4), layout="constrained")
    ax = figure.subplots()
    for graph, eps in dict.fromkeys((point.graph, point.eps) for point in points):
        line = [(point.shape.omega, point.ratio) for point in points if point.graph == graph]
        ax.plot(*zip(*line, strict=True), "o-", label=f"{graph} graph, ε = {eps:g}")
    ax.axhline(1, color="0.25", linewidth=0.9, linestyle="--", label="DG is faster below this line")
    ax.set(xlabel="largest degree ω", ylabel="$k_{DG}\\ /\\ k_{CG}$", yscale="log", ylim=(0.03, 30))
    ax.set_title("M = {}, $n_i$ = {}".format(*points[0].shape))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.grid(alpha=0.25)
    ax.legend(loc="upper left")
    return figure


def figure_2(study: Convergence) -> Figure:
    """Primal suboptimality and infeasibility, beside their O(1/√k) estimates."""
    figure = Figure((9, 3.8), layout="constrained")
    k = np.arange(1, len(study.run.primal_gap))
    panels = (
        ("$|f(z^k) - f^*|\\ /\\ |f^*|$", study.run.primal_gap, study.gap_bound),
        ("infeasibility", study.run.infeasibility, study.infeasibility_bound),
    )
    for ax, (name, values, bound) in zip(figure.subplots(1, 2), panels, strict=True):
        ax.semilogy(values, label="measured")
        ax.semilogy(k, bound / np.sqrt(k), ":", label="$O(1/\\sqrt{k})$ estimate")
        ax.set(xlabel="iteration k", ylabel=name)
        ax.grid(alpha=0.25)
        ax.legend()
    figure.suptitle(_title(study))
    return figure
