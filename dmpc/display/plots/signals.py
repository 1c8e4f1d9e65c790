"""Runs and plans against time."""

from collections import Counter
from collections.abc import Sequence
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from dmpc._types import Array
from dmpc.display.plots.canvas import COLORS, FAILED, INK, PLAIN_TEXT, legend, make_axes, short
from dmpc.display.plots.panels import Panel, make_panels
from dmpc.display.text import printable, with_unit
from dmpc.display.trajectory import Choice, Series, Trajectory

_LINES = 24  # in one panel, above which it shows an envelope
_PICKED = 3  # subsystems drawn on top of an envelope
_MARKED = 100  # instants of a plan up to which each gets a dot
_TITLE = 16  # characters that fit along a panel's height
_FADED = 0.45  # the opacity of a run under a plan
_STYLES: dict[str, dict[str, Any]] = {
    "run": {"linewidth": 1.5},
    "plan": {"linewidth": 1.3, "marker": "o", "markersize": 3, "markerfacecolor": "white"},
    "reference": {"linewidth": 1.3, "linestyle": ":"},
    "base load": {"linewidth": 0.9, "linestyle": ":"},
    "limit": {"linewidth": 0.9, "linestyle": (0, (6, 3))},
}


class _Layer(NamedTuple):
    """A run or a plan, with its instants as places on the time axis."""

    style: str
    time: Array
    trajectory: Trajectory
    alpha: float = 1.0


def plot_signals(
    run: Trajectory | None, plan: Trajectory | None, subsystems: Choice, signals: Choice, ax: Any
) -> Any:
    """Draw a run, a plan, or a plan over a run, and return the axes."""
    layers = [
        _Layer(style, one.time if one.dates is None else dates.date2num(one.dates), one)
        for style, one in (("run", run), ("plan", plan))
        if one is not None
    ]
    if len(layers) == 2:
        layers[0] = layers[0]._replace(alpha=_FADED)
    first = layers[0].trajectory
    panels = make_panels(first, subsystems, signals, ax)
    axes = make_axes(ax, len(panels), 1, (8, 1.1 + 1.45 * len(panels)))
    colors = _colors(panels, first, axes)
    key: dict[str, Any] = {}
    for axis, panel in zip(axes, panels, strict=True):
        _Painter(axis, panel, colors, key).draw(layers)
    if plan is not None and plan.failure:
        key[plan.failure] = Patch(color=FAILED)
    named = [(Line2D([], [], color=color), short(name)) for name, color in colors.items()]
    legend(axes[0], named + [(artist, text) for text, artist in key.items()])
    if first.dates is None:
        axes[-1].set_xlabel(first.clock)
    else:
        zone = first.dates[0].tzinfo
        for axis in axes:
            locator = dates.AutoDateLocator(tz=zone)
            axis.xaxis.set_major_locator(locator)
            axis.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=zone))
    if ax is None:
        axes[0].figure.align_ylabels(axes)
    return axes


def _colors(panels: Sequence[Panel], trajectory: Trajectory, axes: Any) -> dict[str, str]:
    """The subsystems and meters that get lines of their own.

    Those that `axes` already show keep their colours, so that runs can be drawn end to end.
    """
    meters = {entry.owner for entry in trajectory.series["flows"].entries}
    owners = dict.fromkeys(name for panel in panels for name in panel.owners)
    subsystems = _few([name for name in owners if name not in meters], panels, trajectory)
    names = subsystems + _few([name for name in owners if name in meters], panels, trajectory)
    shown = {line.get_label(): str(line.get_color()) for ax in axes for line in ax.lines}
    free = cycle(sorted(COLORS, key=list(shown.values()).count))
    return {name: shown.get(_label(name)) or next(free) for name in names}


def _few(names: list[str], panels: Sequence[Panel], trajectory: Trajectory) -> list[str]:
    """All of `names` if there are colours enough, and otherwise those that move most."""
    if len(names) <= len(COLORS):
        return names
    movement = Counter(dict.fromkeys(names, 0.0))
    for panel in panels:
        values = np.nan_to_num(trajectory.series[panel.kind].values[panel.rows], posinf=0, neginf=0)
        spans = np.ptp(values, axis=1) if values.size else np.zeros(len(values))
        for name, span in zip(panel.owners, spans / (spans.max() or 1), strict=True):
            if name in movement:
                movement[name] += span
    return [name for name, _ in movement.most_common(_PICKED)]


def _label(name: str) -> str:
    """A line's own label, which a legend that the user makes would show."""
    return printable(name).replace("$", r"\$")


def _held(values: Array, instants: int) -> Array:
    return values[:, np.minimum(np.arange(instants), values.shape[1] - 1)]


class _Painter:
    """Draws one panel. `key` collects the legend's entries besides the names: text → artist."""

    def __init__(self, ax: Axes, panel: Panel, colors: dict[str, str], key: dict[str, Any]) -> None:
        self._ax, self._panel, self._key = ax, panel, key
        self._colors = {k: colors[name] for k, name in enumerate(panel.owners) if name in colors}
        self._stairs = panel.kind not in ("x", "y")

    def draw(self, layers: Sequence[_Layer]) -> None:
        ax, panel, first = self._ax, self._panel, layers[0]
        series = first.trajectory.series[panel.kind]
        drawn = [(layer, layer.trajectory.series[panel.kind]) for layer in layers]
        owners = [entry.owner for entry in series.entries]
        drawn = [pair for pair in drawn if [entry.owner for entry in pair[1].entries] == owners]
        for layer, one in drawn:
            self._signal(layer, one)
            self._reference(layer, one)
        for layer, one in drawn:
            self._limits(layer, one, constant=layer is first)
        if first.style == "run":
            self._failures(first)
        for layer in layers[1:]:
            ax.axvline(layer.time[0], color="0.6", linewidth=0.8)
        title = with_unit(short(panel.title), panel.unit and short(panel.unit))
        if len(title) > _TITLE:
            title = "\n[".join(title.rsplit(" [", 1))
        ax.set_ylabel(title, **PLAIN_TEXT)
        ax.set_xmargin(0)
        ax.grid(alpha=0.25)

    def _signal(self, layer: _Layer, series: Series) -> None:
        values, owners = series.values[self._panel.rows], self._panel.owners
        if not values.size:
            return
        values, style = _held(values, len(layer.time)), _STYLES[layer.style]
        if len(layer.time) == 1 or len(layer.time) > _MARKED:
            style = style | {"marker": "o" if len(layer.time) == 1 else ""}
        if layer.style == "plan":
            self._key["plan"] = Line2D([], [], color=INK, **style)
        if self._panel.kind in ("prices", "d") and len(values) > 1 and (values == values[0]).all():
            self._line(layer, values[0], INK, self._stairs, **style)
            return
        if len(self._colors) < len(owners) or len(owners) > _LINES:
            self._envelope(layer, values)
        for k, color in self._colors.items() if len(self._colors) <= _LINES else ():
            label = _label(owners[k]) if layer.style == "run" else None
            self._line(layer, values[k], color, self._stairs, label=label, **style)

    def _reference(self, layer: _Layer, series: Series) -> None:
        if series.reference is None or not series.values.size:
            return
        values = _held(series.reference[self._panel.rows], len(layer.time))
        name = "base load" if self._panel.kind == "flows" else "reference"
        self._key[name] = Line2D([], [], color=INK, **_STYLES[name])
        colors = self._colors if len(self._colors) <= _LINES else {}
        for k, color in ({0: INK} if (values == values[0]).all() else colors).items():
            self._line(layer, values[k], color, True, **_STYLES[name])

    def _line(self, layer: _Layer, row: Array, color: str, stairs: bool, **style: Any) -> None:
        shape = "steps-post" if stairs else "default"
        self._ax.plot(layer.time, row, color=color, drawstyle=shape, alpha=layer.alpha, **style)

    def _envelope(self, layer: _Layer, values: Array) -> None:
        low, tenth, ninth, high = np.quantile(values, [0, 0.1, 0.9, 1], axis=0)
        look: dict[str, Any] = {"alpha": layer.alpha, "step": "post" if self._stairs else None}
        for text, below, above, color in (
            ("range of all", low, high, "0.88"),
            ("middle 80%", tenth, ninth, "0.72"),
        ):
            self._ax.fill_between(layer.time, below, above, color=color, linewidth=0, **look)
            self._key[text] = Patch(color=color)

    def _limits(self, layer: _Layer, series: Series, constant: bool) -> None:
        """One dark line for a limit that several share, otherwise one in its owner's colour.

        A `constant` limit spans the panel, so a plan over a run adds only those that move.
        """
        ax = self._ax
        lines: dict[tuple[float, ...], str] = {}
        for side in (limit[self._panel.rows] for limit in series.limits):
            for k, color in ({0: INK} if (side == side[0]).all() else self._colors).items():
                row = tuple(side[k, :1] if (side[k] == side[k, 0]).all() else side[k])
                lines[row] = color if lines.get(row, color) == color else INK
        low, high = ax.dataLim.intervaly
        reach = (high - low) or np.inf
        for row, color in lines.items():
            levels = np.where(np.isfinite(row), row, np.nan)
            if np.isnan(levels).all() or (len(row) == 1 and not constant):
                continue
            line = self._limit_line(layer.time, levels)
            line.set(color=color, zorder=1.5, **_STYLES["limit"])
            ax.add_artist(line)
            # A limit far from the signals would flatten them, so the view leaves it out.
            near = levels[(low - reach < levels) & (levels < high + reach)]
            if len(near):
                ax.update_datalim([(0, near.min()), (0, near.max())], updatex=False)
                self._key["limit"] = Line2D([], [], color=INK, **_STYLES["limit"])
        ax.autoscale_view()

    def _limit_line(self, time: Array, levels: Array) -> Line2D:
        if len(levels) == 1:
            return Line2D([0, 1], [levels[0]] * 2, transform=self._ax.get_yaxis_transform())
        (levels,) = _held(levels[None], len(time))
        if self._stairs:
            return Line2D(time, levels, drawstyle="steps-post")
        # A limit that holds at one instant alone, such as a deadline, would leave no line.
        absent = np.r_[True, np.isnan(levels), True]
        isolated = np.flatnonzero(absent[:-2] & ~absent[1:-1] & absent[2:]).tolist()
        return Line2D(
            time, levels, marker="x", markersize=8, markeredgewidth=1.5, markevery=isolated
        )

    def _failures(self, run: _Layer) -> None:
        ax, unsolved = self._ax, run.trajectory.unsolved
        if unsolved is not None and unsolved.any():
            edges = run.time[np.flatnonzero(np.diff(unsolved, prepend=False, append=False))]
            spans = [(first, last - first) for first, last in edges.reshape(-1, 2)]
            look: dict[str, Any] = {"color": FAILED, "alpha": 0.15, "linewidth": 0}
            ax.broken_barh(spans, (0, 1), transform=ax.get_xaxis_transform(), **look)
            self._key["not solved"] = Patch(**look)
        if run.trajectory.failure:
            ax.axvline(run.time[-1], color=FAILED, linewidth=3)
            self._key[run.trajectory.failure] = Line2D([], [], color=FAILED, linewidth=3)
