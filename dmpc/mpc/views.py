"""How a plan shows itself: its summary and its plot."""

from typing import Any

import numpy as np

from dmpc._types import Array
from dmpc.display.text import ROWS, Summary, count, duration, first_rows, some
from dmpc.display.trajectory import Choice, Trajectory
from dmpc.horizon.conflicts import advice
from dmpc.model.delays import expand
from dmpc.model.signals import Signal
from dmpc.model.summary import flow_unit, readings
from dmpc.mpc.trajectory import dates, model_outputs, trajectory

Plan = Any  # the class imports this module


def summary(plan: Plan) -> Summary:
    """The outcome, with the first input and last state of a few subsystems, or the conflicts."""
    net = plan._net
    states, inputs = (Signal(kind, net._subsystems).slices for kind in "xu")

    def cells(name: str) -> list[str]:
        part, x, u = net._subsystems[name], plan.states[states[name]], plan.inputs[inputs[name]]
        return [readings(part, "u", u[:, 0]), *(readings(part, "x", x[:, t]) for t in (0, -1))]

    horizon = plan.inputs.shape[1]
    effort = f"{count(plan.iterations, 'iteration')} of {plan.method}, {duration(plan.solve_time)}"
    headline = f"Plan over {count(horizon, 'step')}: {plan.status} ({effort})"
    if plan.conflicts:
        rows = [["these limits cannot all hold"], *([str(c)] for c in plan.conflicts[:ROWS])]
        if len(plan.conflicts) > ROWS:
            rows.append([f"... {len(plan.conflicts) - ROWS:,} more in plan.conflicts"])
        return Summary(headline, rows, [advice(plan.conflicts)])
    notes = [
        f"Meter {name}: flow {plan.flows[name][0] + 0.0:.4g} now, "
        f"at most {plan.flows[name].max() + 0.0:.4g} {flow_unit(net, meter) or ''}".rstrip()
        for name, meter in list(net._meters.items())[:ROWS]
    ]
    if hasattr(plan, "disagreement"):
        silent = f"; not heard: {some(list(map(str, plan.silent)))}" if plan.silent else ""
        notes.append(f"Disagreement between neighbours: {plan.disagreement:.2g}{silent}")
    elif plan.status != "solved":
        notes += [*getattr(plan, "unbounded", ())[:ROWS], plan.status.advice]
    return Summary(
        f"{headline}, cost {plan.cost:.6g}, violation {plan.violation:.2g}",
        first_rows(net._subsystems, ["u(0)", "x(0)", f"x({horizon})"], cells),
        notes,
    )


def plot(
    plan: Plan, subsystems: Choice, signals: Choice, run: Any, step: int | None, ax: Any
) -> Any:
    """Draw a plan, alone or over its `run`. Arguments and result are those of `Run.plot`."""
    from dmpc.display.plots.signals import plot_signals

    if run is not None:
        if not hasattr(run, "stage_cost"):
            raise TypeError(f"run must be a Run, as from simulate, got {type(run).__name__}")
        return run.plot(subsystems, signals=signals, plan=plan, step=step, ax=ax)
    if step is not None:
        raise ValueError("step places a plan over a run, so give both")
    return plot_signals(None, plan_trajectory(plan), subsystems, signals, ax)


def plan_trajectory(plan: Plan) -> Trajectory:
    """The plan on a clock that starts at 0."""
    net, instants = plan._net, plan.states.shape[1]
    schedules = plan._schedules
    given = {
        # Column 0 of a schedule on states and outputs belongs to t = 1.
        key: np.insert(columns, 0, np.nan, axis=1)
        if key[:2] in ("x_", "y_") and columns.shape[1] > 1
        else columns
        for key, columns in schedules.items()
    }
    flows = np.reshape([plan.flows[name] for name in net._meters], (-1, instants - 1))
    values = {"x": plan.states, "y": _outputs(plan), "u": plan.inputs, "flows": flows}
    unsolved = plan.status != "solved" and not hasattr(plan, "disagreement")
    return trajectory(net, np.arange(instants) * np.float64(net.dt), values, given)._replace(
        dates=dates(schedules.index, 0, instants),
        failure=f"the plan is not solved: {plan.status}" if unsolved else None,
    )


def _outputs(plan: Plan) -> Array:
    """NaN where feedthrough makes an output depend on an input from before the plan."""
    net = plan._net
    if all(part.D is None for part in net._subsystems.values()):
        return model_outputs(net, plan.states)
    expansion: Any = expand(net)
    in_transit = np.full(len(expansion.hidden), np.nan)
    states = [expansion.join(plan.states[:, 0], in_transit)]
    for x, u, after in zip(plan.states.T, plan.inputs.T, plan.states.T[1:], strict=False):
        in_transit = expansion.advance(in_transit, x, u)
        states.append(expansion.join(after, in_transit))
    return model_outputs(expansion.network, np.transpose(states))
