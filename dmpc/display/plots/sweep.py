"""A horizon sweep."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator

from dmpc._types import Array
from dmpc.display.plots.canvas import FAILED, INK, legend, make_axes

_DOTS: dict[str, Any] = {"marker": "o", "markersize": 4}
_BOUND: dict[str, Any] = {"color": INK, "linewidth": 0.9, "linestyle": (0, (6, 3))}
_CHOSEN: dict[str, Any] = {"color": "C2", "linewidth": 6, "alpha": 0.3, "zorder": 0}


def plot_sweep(
    column: Mapping[str, Array],
    recommended: int | None,
    within: float,
    period: float | None,
    budget: float | None,
    ax: Any,
) -> Any:
    """Cost, step time, limits and iterations against the horizon.

    `column` has the sweep's table by field, and each cost's "excess" over the best.
    """
    axes = make_axes(ax, 2, 2, (9, 6))
    cost, time, limits, effort = axes
    horizons = column["horizon"]
    _cost(cost, column, recommended, within)
    _time(time, column, period, budget)

    (line,) = limits.plot(horizons, column["violation"], **_DOTS)
    limits.set_ylabel("largest violation")
    entries: list[tuple[Any, str]] = [(line, "violation")]
    for horizon, number in zip(horizons, column["unsolved_steps"], strict=True):
        if number:
            place = limits.get_xaxis_transform()
            limits.text(horizon, 0.93, f"{number:.0f}", color=FAILED, ha="center", transform=place)
            entries[1:] = [(Line2D([], [], color=FAILED, ls="", marker="$n$"), "steps not solved")]
    top = np.nanmax(column["violation"], initial=0) or 1.0
    limits.set_ylim(-0.05 * top, 1.2 * top)
    legend(limits, entries)

    effort.plot(horizons, column["mean_iterations"], **_DOTS)
    effort.set_ylabel("mean iterations a step")
    effort.set_ylim(0, 1.1 * (np.nanmax(column["mean_iterations"], initial=0) or 1))
    for axis in axes:
        if recommended is not None:
            axis.axvline(recommended, **_CHOSEN)
        axis.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axis.grid(alpha=0.25)
    for axis in (limits, effort):
        axis.set_xlabel("horizon N")
    return axes


def _cost(ax: Axes, column: Mapping[str, Array], recommended: int | None, within: float) -> None:
    """The excess over the best cost, on a scale that shows both 0.1% and 1,000%."""
    horizons, feasible = column["horizon"], column["feasible"] > 0
    excess, margin = 100 * column["excess"], 100 * within
    ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(np.clip(margin, 0.01, 10))))
    ax.plot(horizons, np.where(feasible, excess, np.nan), **_DOTS)
    entries = [(ax.axhline(margin, **_BOUND), f"within {margin:g}%")]
    if recommended is not None:
        entries.insert(0, (Line2D([], [], **_CHOSEN), f"recommended: {recommended}"))
    if not feasible.all():
        failed = horizons[~feasible]
        place = ax.get_xaxis_transform()
        (marks,) = ax.plot(failed, np.full(len(failed), 0.95), "x", color=FAILED, transform=place)
        entries.append((marks, "not feasible"))
    ax.update_datalim([(horizons[0], 0), (horizons[-1], 0)] if len(horizons) else [])
    ax.margins(y=0.12)
    ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}%"))
    ax.set_ylabel("closed-loop cost above the best")
    legend(ax, entries)


def _time(
    ax: Axes, column: Mapping[str, Array], period: float | None, budget: float | None
) -> None:
    horizons, mean, worst = column["horizon"], column["mean_time"], column["worst_time"]
    entries = [
        (ax.plot(horizons, 1e3 * seconds, **_DOTS)[0], text)
        for seconds, text in ((mean, "mean"), (worst, "worst"))
    ]
    for seconds, text, look in (
        (period, "period", _BOUND),
        (budget, "budget", _BOUND | {"linestyle": ":", "linewidth": 1.3}),
    ):
        if seconds is not None:
            entries.append((ax.axhline(1e3 * seconds, **look), text))
    if np.isfinite(worst).any():
        ax.set_yscale("log")
    ax.set_ylabel("step time, ms")
    legend(ax, entries)
