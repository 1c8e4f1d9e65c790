"""Runs and plans against time."""

from collections import Counter
from collections.abc import Sequence
from itertools import cycle
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from dmpc._types import Array
from dmpc.display.plots.canvas import COLORS, FAILED, INK, legend, make_axes, short
from dmpc.display.plots.panels import Choice, Panel, make_panels
from dmpc.display.text import printable
from dmpc.mpc.plan import Plan
from dmpc.simulation.run import Run
from dmpc.simulation.score import limits, model_outputs

_LINES = 24  # in one panel, above which it shows an envelope
_PICKED = 3  # subsystems drawn on top of an envelope
_STYLES: dict[str, dict[str, Any]] = {
    "run": {"linewidth": 1.5},
    "plan": {"linewidth": 1.3, "marker": "o", "markersize": 3, "markerfacecolor": "white"},
    "reference": {"linewidth": 1.3, "linestyle": ":"},
    "limit": {"linewidth": 0.9, "linestyle": (0, (6, 3))},
}

Key = dict[str, Any]  # the legend's entries besides the subsystems: text → artist


class Trace(NamedTuple):
    """Signals by kind, on a common clock. Those that are held over a step have a column less."""

    style: str
    time: Array
    values: dict[str, Array]
    alpha: float = 1.0


def plot_plan(
    plan: Plan,
    subsystems: Choice = None,
    *,
    signals: Choice = None,
    run: Run | None = None,
    step: int | None = None,
    ax: Any = None,
) -> Any:
    """Draw a plan, alone or over its `run`. Arguments and result are those of `Run.plot`."""
    if run is not None and not isinstance(run, Run):
        raise TypeError(f"run must be a Run, as from simulate, got {type(run).__name__}")
    return plot_signals(run, plan, subsystems, signals, step, ax)


def plot_signals(
    run: Run | None, plan: Any, subsystems: Choice, signals: Choice, step: int | None, ax: Any
) -> Any:
    """Draw a run, a plan, or both."""
    if step is not None and (run is None or plan is None):
        raise ValueError("step places a plan over a run, so give both")
    net = plan._net if run is None else run._net
    nets = {"x": net if run is None else run._layout, "y": net, "u": net}
    traces = [] if run is None else _run_traces(run)
    if plan is not None:
        traces = [trace._replace(alpha=0.45) for trace in traces] + [_plan_trace(plan, run, step)]
    has_outputs = (run is not None and "y_ref" in run._given) or any(
        part.C is not None or part.y_min is not None for part in net._subsystems.values()
    )
    panels = make_panels(nets, subsystems, signals, "xyu" if has_outputs else "xu")
    axes = make_axes(ax, len(panels), 1, (8, 1.1 + 1.45 * len(panels)))
    colors, crowd = _colors(panels, traces[0], axes[0])
    bounds = {kind: limits(nets[kind], kind) for kind in {panel.kind for panel in panels}}
    key: Key = {}
    for axis, panel in zip(axes, panels, strict=True):
        for trace in traces:
            if panel.kind in trace.values:
                _draw(axis, panel, trace, colors, crowd, key)
        _draw_limits(axis, panel, bounds[panel.kind], colors, key)
        if run is not None:
            _shade_failures(axis, run, key)
            if plan is not None:
                axis.axvline(traces[-1].time[0], color="0.6", linewidth=0.8)
        axis.set_ylabel(panel.title)
        axis.set_xmargin(0)
        axis.grid(alpha=0.25)
    if plan is not None and plan.status != "solved":
        key[f"the plan is not solved: {plan.status}"] = Patch(color=FAILED)
    named = [(Line2D([], [], color=color), short(name)) for name, color in colors.items()]
    legend(axes[0], named + [(artist, text) for text, artist in key.items()])
    axes[-1].set_xlabel("step" if net.dt is True else "time")
    if ax is None:
        axes[0].figure.align_ylabels(axes)
    return axes


def _run_traces(run: Run) -> list[Trace]:
    references = {kind: run._series(f"{kind}_ref") for kind in "xyu" if f"{kind}_ref" in run._given}
    if run._layout is not run._net:
        references.pop("x", None)
    return [
        Trace("run", run.time, {"x": run.states, "y": run.outputs, "u": run.inputs}),
        Trace("reference", run.time, references),
    ]


def _plan_trace(plan: Any, run: Run | None, step: int | None) -> Trace:
    if not isinstance(plan, Plan):
        raise TypeError(f"plan must be a Plan, such as mpc.plan, got {type(plan).__name__}")
    net = plan._net
    time: Array = np.arange(plan.states.shape[1]) * np.float64(net.dt)
    values = {"x": plan.states, "y": model_outputs(net, plan.states), "u": plan.inputs}
    if run is None:
        return Trace("plan", time, values)
    shapes = [(n.names, n.n_x, n.n_y, n.n_u) for n in (net, run._net)]
    if shapes[0] != shapes[1]:
        raise ValueError("plan: it belongs to a network with other subsystems than the run's")
    if run._layout is not run._net:
        del values["x"]
    if step is None:
        seen = run.states if run.estimates is None or not run.steps else run.estimates
        distance = np.abs(seen - plan.states[: len(seen), :1]).sum(axis=0)
        step = len(distance) - 1 - int(np.argmin(distance[::-1]))
    if not isinstance(step, Integral) or not 0 <= step <= run.steps:
        raise ValueError(f"step must be an integer from 0 to {run.steps}, got {step!r}")
    return Trace("plan", run.time[step] + time, values)


def _colors(panels: Sequence[Panel], trace: Trace, ax: Axes) -> tuple[dict[str, str], bool]:
    """The subsystems that get lines of their own, and whether others are left to an envelope.

    Those that `ax` already shows keep their colours, so that runs can be drawn end to end.
    """
    names = list(dict.fromkeys(name for panel in panels for name in panel.owners))
    crowd = len(names) > len(COLORS)
    if crowd:
        swing: Counter[str] = Counter()
        for panel in panels:
            values = np.nan_to_num(trace.values[panel.kind][panel.rows], posinf=0, neginf=0)
            spans = np.ptp(values, axis=1) if values.size else np.zeros(len(values))
            for name, span in zip(panel.owners, spans / (spans.max() or 1), strict=True):
                swing[name] += span
        names = [name for name, _ in swing.most_common(_PICKED)]
    shown = {line.get_label(): str(line.get_color()) for line in ax.lines}
    free = cycle(sorted(COLORS, key=list(shown.values()).count))
    return {name: shown.get(_label(name)) or next(free) for name in names}, crowd


def _label(name: str) -> str:
    """A line's own label, which a legend that the user makes would show."""
    return printable(name).replace("$", r"\$")


def _draw(
    ax: Axes, panel: Panel, trace: Trace, colors: dict[str, str], crowd: bool, key: Key
) -> None:
    values, style = trace.values[panel.kind][panel.rows], _STYLES[trace.style]
    if not values.size:
        return
    stairs = panel.kind == "u" or trace.style == "reference"
    if values.shape[1] < len(trace.time):
        values = np.hstack([values, values[:, -1:]])
    if len(trace.time) == 1:
        style = style | {"marker": "o"}

    def line(row: Array, color: str, **more: Any) -> None:
        shape = "steps-post" if stairs else "default"
        ax.plot(trace.time, row, color=color, drawstyle=shape, alpha=trace.alpha, **style, **more)

    if trace.style != "run":
        key[trace.style] = Line2D([], [], color=INK, **style)
    if trace.style == "reference" and (values == values[0]).all():
        line(values[0], INK)
        return
    own = [k for k, name in enumerate(panel.owners) if name in colors]
    if (crowd or len(own) > _LINES) and trace.style != "reference":
        _draw_envelope(ax, trace, values, stairs, key)
    for k in own if len(own) <= _LINES else ():
        label = _label(panel.owners[k]) if trace.style == "run" else None
        line(values[k], colors[panel.owners[k]], label=label)


def _draw_envelope(ax: Axes, trace: Trace, values: Array, stairs: bool, key: Key) -> None:
    low, tenth, ninth, high = np.quantile(values, [0, 0.1, 0.9, 1], axis=0)
    for text, below, above, color in (
        ("range of all", low, high, "0.88"),
        ("middle 80%", tenth, ninth, "0.72"),
    ):
        look: dict[str, Any] = {"color": color, "alpha": trace.alpha, "linewidth": 0}
        ax.fill_between(trace.time, below, above, step="post" if stairs else None, **look)
        key[text] = Patch(color=color)


def _draw_limits(
    ax: Axes, panel: Panel, bounds: tuple[Array, Array], colors: dict[str, str], key: Key
) -> None:
    """One dark line for a limit that all share, otherwise one in each subsystem's colour."""
    lines: dict[float, str] = {}
    for side in (bound[panel.rows] for bound in bounds):
        if (side == side[0]).all():
            lines[side[0]] = INK
            continue
        for name, limit in zip(panel.owners, side.tolist(), strict=True):
            if name in colors:
                lines[limit] = colors[name] if lines.get(limit) in (None, colors[name]) else INK
    low, high = ax.dataLim.intervaly
    reach = (high - low) or np.inf
    for limit in filter(np.isfinite, lines):
        line = Line2D([0, 1], [limit, limit], color=lines[limit], zorder=1.5, **_STYLES["limit"])
        line.set_transform(ax.get_yaxis_transform())
        ax.add_artist(line)
        # A limit far from the signals would flatten them, so the view leaves it out.
        if low - reach < limit < high + reach:
            ax.update_datalim([(0, limit)], updatex=False)
            key["limit"] = Line2D([], [], color=INK, **_STYLES["limit"])
    ax.autoscale_view()


def _shade_failures(ax: Axes, run: Run, key: Key) -> None:
    failed = np.append(run.status != "solved", False)
    edges = run.time[np.flatnonzero(np.diff(failed, prepend=False))].reshape(-1, 2)
    if len(edges):
        spans = [(first, last - first) for first, last in edges]
        look: dict[str, Any] = {"color": FAILED, "alpha": 0.15, "linewidth": 0}
        ax.broken_barh(spans, (0, 1), transform=ax.get_xaxis_transform(), **look)
        key["not solved"] = Patch(**look)
    if run.failure is not None:
        ax.axvline(run.time[-1], color=FAILED, linewidth=3)
        key["ended early"] = Line2D([], [], color=FAILED, linewidth=3)
