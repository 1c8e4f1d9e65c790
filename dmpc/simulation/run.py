"""The record of a closed loop."""

from __future__ import annotations

import os
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dmpc._types import Array, Index
from dmpc.display.text import ROWS, Summary, count, duration, first_rows
from dmpc.display.trajectory import Choice, Series, Trajectory
from dmpc.model import checks
from dmpc.model.network import Network
from dmpc.model.schedules import Schedules
from dmpc.model.signals import Signal
from dmpc.model.summary import flow_unit, readings
from dmpc.mpc.plan import Plan
from dmpc.mpc.trajectory import continued, dates, entries, model_outputs, trajectory
from dmpc.mpc.views import plan_trajectory
from dmpc.simulation.score import Score, Start
from dmpc.simulation.table import Labels, Table


class Part(NamedTuple):
    """One subsystem's rows of a run."""

    states: Array
    inputs: Array
    outputs: Array


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Run:
    """What `simulate` returns. Time is the last axis, and `run[name]` is one subsystem's part.

    Attributes
    ----------
    time, states, outputs
        The plant at the steps + 1 sampling instants, without measurement noise.
    inputs
        What the controller asked for at each step, without input noise.
    status, method, iterations, solve_time
        For each step: how its solve went, and the seconds that `mpc.step` took.
    estimates
        The observer's estimate of the state at each step, or `None` without an observer.
    disagreement
        For `Agents`, the largest gap left between neighbours at each step. Otherwise `None`.
    failure
        Why the run ended early, or `None`.
    """

    time: Array
    states: Array
    inputs: Array
    status: NDArray[np.object_]
    method: NDArray[np.object_]
    iterations: Index
    solve_time: Array
    estimates: Array | None
    disagreement: Array | None
    failure: str | None
    _net: Network
    _layout: Network  # of the plant's states
    _outputs: Array | None  # None where the model's C gives them
    _schedules: Schedules  # the true ones, from the run's first step on
    _index: tuple[Any, int]  # their time index, if any, and the run's first row in it
    _before: Start
    _scored: tuple[Array, Array]  # the model's states and inputs, then the neighbours'

    @property
    def steps(self) -> int:
        """The number of steps that were completed."""
        return self.inputs.shape[1]

    @property
    def solved(self) -> bool:
        """Whether the run reached its end with every step solved."""
        return self.failure is None and bool(np.all(self.status == "solved"))

    @cached_property
    def outputs(self) -> Array:
        """The plant's outputs, of shape (n_y, steps + 1)."""
        return model_outputs(self._net, self.states) if self._outputs is None else self._outputs

    @property
    def stage_cost(self) -> Array:
        """The cost of u(k) and x(k+1) for each step k, with prices, bills and soft limits."""
        return self._score.cost

    @property
    def cost(self) -> float:
        """The closed-loop cost: the sum of `stage_cost`. It has no terminal term."""
        return float(self.stage_cost.sum())

    @property
    def violation(self) -> Array:
        """For each step k, the most by which u(k) or x(k+1) exceeds a hard or soft limit."""
        return self._score.violation

    @property
    def flows(self) -> dict[str, Array]:
        """Each meter's flow, with the true base load: a number a step."""
        return self._score.flows

    @property
    def bills(self) -> dict[str, float]:
        """Each meter's cost over the run, at the true prices and with the peak charged once."""
        return self._score.bills

    def __getitem__(self, name: str) -> Part:
        if name not in self._net._subsystems:
            raise ValueError(checks.unknown("subsystem", name, self._net._subsystems))
        x, u, y = (slices.get(name, slice(0)) for slices in self._slices)
        return Part(self.states[x], self.inputs[u], self.outputs[y])

    def plot(
        self,
        subsystems: Choice = None,
        *,
        signals: Choice = None,
        plan: Plan | None = None,
        step: int | None = None,
        ax: Any = None,
    ) -> Any:
        """Draw the run with its limits and references, and return an array of Matplotlib axes.

        Parameters
        ----------
        subsystems
            The subsystems and meters to draw. Up to eight get a line each, and more an envelope.
        signals
            The panels, out of "x", "y", "u", "d", "flows", "prices", entries such as "x[0]", and
            signals' names. By default, all but "d".
        plan, step
            A plan to draw over the run, from this step of it on. By default that is the step
            whose state is nearest to the plan's start.
        ax
            Axes to draw into, one for each panel.
        """
        from dmpc.display.plots.signals import plot_signals

        if step is not None and plan is None:
            raise ValueError("step places a plan over a run, so give both")
        over = None if plan is None else self._placed(plan, step)
        return plot_signals(self._trajectory(), over, subsystems, signals, ax)

    def to_pandas(self, *, numbered: bool = True) -> Any:
        """A pandas table with a row for each instant. The last row has no input or statistics.

        It continues the time index of the schedules, if they had one. A named signal's column is
        called as in `room_air [°C]`. With `numbered`, it stands once more at the end, as
        `room_x[0]`.
        """
        return self._table(numbered).to_pandas()

    def to_csv(self, path: str | os.PathLike[str], *, numbered: bool = True) -> None:
        """Write the table of `to_pandas` to a file. This does not need pandas."""
        self._table(numbered).to_csv(path)

    def to_response(self) -> Any:
        """A python-control `TimeResponseData`, in which the last input is held to the end."""
        import control

        last = self.inputs[:, -1:] if self.steps else self._before.u_prev[:, None]
        response = control.TimeResponseData(
            self.time,
            self.outputs,
            self.states,
            np.hstack([self.inputs, last]),
            issiso=False,
            sysname="closed loop",
            success=self.solved,
            message=self.failure,
        )
        response.output_labels = Labels(self._net, "y")
        response.state_labels = Labels(self._layout, "x")
        response.input_labels = Labels(self._net, "u")
        return response

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()

    @cached_property
    def _slices(self) -> list[dict[str, slice]]:
        nets = (self._layout, self._net, self._net)
        return [Signal(kind, net._subsystems).slices for kind, net in zip("xuy", nets, strict=True)]

    @cached_property
    def _score(self) -> Score:
        x, u = self._scored
        y = self.outputs
        with np.errstate(over="ignore", invalid="ignore"):
            if np.isnan(y).any():  # the plant gave no reading
                y = np.where(np.isnan(y), model_outputs(self._net, x[: self._net.n_x]), y)
            return Score(self._net, self._schedules, x, y, u, self._before)

    def _trajectory(self) -> Trajectory:
        flows = np.reshape(list(self.flows.values()), (len(self.flows), self.steps))
        values = {"x": self.states, "y": self.outputs, "u": self.inputs, "flows": flows}
        found = trajectory(self._net, self.time, values, self._schedules)
        series = dict(found.series)
        if self._layout is not self._net:
            series["x"] = Series(entries(self._layout, "x"), self.states)
        return found._replace(
            series=series,
            dates=dates(*self._index, self.steps + 1),
            unsolved=self.status != "solved" if self.disagreement is None else None,
            failure=self.failure and "ended early",
        )

    def _placed(self, plan: Any, step: int | None) -> Trajectory:
        """The plan on this run's clock."""
        if not isinstance(plan, Plan):
            raise TypeError(f"plan must be a Plan, such as mpc.plan, got {type(plan).__name__}")
        if len({(n.names, n.n_x, n.n_y, n.n_u) for n in (plan._net, self._net)}) > 1:
            raise ValueError("plan: it belongs to a network with other subsystems than the run's")
        if step is None:
            seen = self.states if self.estimates is None or not self.steps else self.estimates
            distance = np.abs(seen - plan.states[: len(seen), :1]).sum(axis=0)
            step = len(distance) - 1 - int(np.argmin(distance[::-1]))
        if not isinstance(step, Integral) or not 0 <= step <= self.steps:
            raise ValueError(f"step must be an integer from 0 to {self.steps}, got {step!r}")
        found, (index, first) = plan_trajectory(plan), self._index
        return found._replace(
            time=self.time[step] + found.time,
            dates=dates(index, first + step, len(found.time)),
        )

    def _table(self, numbered: bool) -> Table:
        net, table = self._net, Table(continued(*self._index, self.steps + 1), numbered)
        table.add_column("time", self.time)
        table.add_signal(self._layout, "x", "x", self.states)
        table.add_signal(net, "u", "u", self.inputs)
        if not np.array_equal(self.outputs, self.states):
            table.add_signal(net, "y", "y", self.outputs)
        if self.estimates is not None:
            table.add_signal(net, "x", "x_estimate", self.estimates)
        for name, meter in net._meters.items():
            table.add_column(f"{name}_flow", self.flows[name], flow_unit(net, meter))
        table.add_schedules(net, self._schedules, self.steps)
        for name in ("status", "method"):
            table.add_column(name, getattr(self, name).astype(str))
        for name in ("iterations", "solve_time", "stage_cost", "violation", "disagreement"):
            if getattr(self, name) is not None:
                table.add_column(name, getattr(self, name))
        return table

    def _summary(self) -> Summary:
        def tally(words: NDArray[np.object_]) -> str:
            return ", ".join(f"{number:,} {word}" for word, number in Counter(words).most_common())

        def cells(name: str) -> list[str]:
            x, u, _ = self[name]
            part = self._net._subsystems[name]
            plant = self._layout._subsystems.get(name)
            states = [readings(plant, "x", x[:, k]) if plant else "" for k in (0, -1)]
            return [*states, readings(part, "u", np.abs(u).max(axis=1))]

        headline = f"Run of {count(self.steps, 'step')} with {count(len(self._net), 'subsystem')}"
        ending = [] if self.failure is None else [f"Ended early: {self.failure}"]
        if not self.steps:
            return Summary(headline, notes=ending)
        notes = [
            f"Meter {name}: bill {self.bills[name]:.6g}, highest flow "
            f"{self.flows[name].max() + 0.0:.4g} {flow_unit(self._net, meter) or ''}".rstrip()
            for name, meter in islice(self._net._meters.items(), ROWS)
        ]
        if len(self.bills) > 1:
            notes.append(f"Sum of the {len(self.bills):,} bills: {sum(self.bills.values()):.6g}")
        if self.disagreement is not None:
            notes.append(
                f"Disagreement between neighbours: mean {self.disagreement.mean():.2g}, "
                f"worst {self.disagreement.max():.2g}"
            )
        return Summary(
            f"{headline}: {tally(self.status)}",
            first_rows(self._net._subsystems, ["first state", "last state", "largest |u|"], cells),
            [
                f"Closed-loop cost {self.cost:.6g}, largest violation {self.violation.max():.2g}",
                *notes,
                f"Step time: mean {duration(self.solve_time.mean())}, "
                f"worst {duration(self.solve_time.max())}",
                f"Iterations: mean {self.iterations.mean():.1f}, worst {self.iterations.max():,} "
                f"(steps: {tally(self.method)})",
                *ending,
            ],
        )
