"""The plot of a dual gradient method's history."""

from typing import Any, Protocol

import numpy as np

from dmpc._types import Array
from dmpc.display.plots.canvas import legend, make_axes

_ROUNDING = 1e-14  # of the cost; a smaller gap is noise
_MARKED = 30  # iterations below which each gets a dot


class History(Protocol):
    """An entry for each iteration, and the linear rate fitted to `step`."""

    @property
    def dual(self) -> Array: ...
    @property
    def primal(self) -> Array: ...
    @property
    def infeasibility(self) -> Array: ...
    @property
    def step(self) -> Array: ...
    @property
    def rate(self) -> float: ...


def plot_history(history: History, optimum: float | None, ax: Any) -> Any:
    """Gaps, infeasibility and step on a log scale, where linear convergence is a straight line."""
    if not len(history.dual):
        raise ValueError("the history is empty, because only method='newton' ran; try 'dg-fast'")
    (axes,) = make_axes(ax, 1, 1, (7, 4.2))
    best = history.dual[-1] if optimum is None else optimum
    curves = {
        "dual gap": best - history.dual,
        "primal gap": np.abs(history.primal - best),
        "infeasibility": history.infeasibility,
        f"step (rate {history.rate:.6g})": history.step,
    }
    noise = [_ROUNDING * abs(best)] * 2 + [0.0] * 2
    marker = "." if len(history.dual) < _MARKED else ""
    lines = [
        (axes.plot(np.where(values > least, values, np.nan), marker=marker)[0], name)
        for (name, values), least in zip(curves.items(), noise, strict=True)
    ]
    axes.set(yscale="log", xlabel="iteration")
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.grid(alpha=0.25)
    legend(axes, lines)
    return axes
