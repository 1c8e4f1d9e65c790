"""The plot of a dual gradient method's history."""

from typing import Any

import numpy as np

from dmpc.display.plots.canvas import legend, make_axes
from dmpc.solvers.dual_gradient.history import History


def plot_history(history: History, optimum: float | None, ax: Any) -> Any:
    """Gaps, infeasibility and step on a log scale, where linear convergence is a straight line."""
    if not len(history):
        raise ValueError("the history is empty, because only method='newton' ran; try 'dg-fast'")
    (axes,) = make_axes(ax, 1, 1, (7, 4.2))
    best = history.dual[-1] if optimum is None else optimum
    curves = {
        "dual gap": best - history.dual,
        "primal gap": np.abs(history.primal - best),
        "infeasibility": history.infeasibility,
        f"step (rate {history.rate:.6g})": history.step,
    }
    # A gap below the rounding error of the cost is noise.
    noise = [1e-14 * abs(best)] * 2 + [0.0] * 2
    marker = "." if len(history) < 30 else ""
    lines = [
        (axes.plot(np.where(values > least, values, np.nan), marker=marker)[0], name)
        for (name, values), least in zip(curves.items(), noise, strict=True)
    ]
    axes.set(yscale="log", xlabel="iteration")
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.grid(alpha=0.25)
    legend(axes, lines)
    return axes
