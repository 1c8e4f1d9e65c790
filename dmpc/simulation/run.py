"""The record of a closed loop."""

import os
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dmpc._types import Array, Index
from dmpc.display.summaries import by_subsystem, numbers
from dmpc.display.text import Summary, count, duration, pandas, write_csv
from dmpc.model import checks
from dmpc.model.network import Network
from dmpc.model.signals import Signal, held
from dmpc.model.statespace import signal_names
from dmpc.simulation.score import Score, model_outputs, score

if TYPE_CHECKING:
    from dmpc.display.plots.panels import Choice
    from dmpc.mpc.plan import Plan


class Share(NamedTuple):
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
    failure: str | None
    _net: Network
    _layout: Network  # of the plant's states
    _outputs: Array | None  # None where the model's C gives them
    _given: Mapping[str, Array]  # x_ref, u_ref, y_ref and d, with the last column held
    _u_prev: Array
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
        """The network's cost of u(k) and x(k+1) for each step k, soft limits included."""
        return self._score.cost

    @property
    def cost(self) -> float:
        """The closed-loop cost: the sum of `stage_cost`. It has no terminal term."""
        return float(self.stage_cost.sum())

    @property
    def violation(self) -> Array:
        """For each step k, the most by which u(k) or x(k+1) exceeds a hard or soft limit."""
        return self._score.violation

    def __getitem__(self, name: str) -> Share:
        if name not in self._net._subsystems:
            raise ValueError(checks.unknown("subsystem", name, self._net._subsystems))
        x, u, y = (slices.get(name, slice(0)) for slices in self._slices)
        return Share(self.states[x], self.inputs[u], self.outputs[y])

    def plot(
        self,
        subsystems: "Choice" = None,
        *,
        signals: "Choice" = None,
        plan: "Plan | None" = None,
        step: int | None = None,
        ax: Any = None,
    ) -> Any:
        """Draw the run with its limits and references, and return an array of Matplotlib axes.

        Parameters
        ----------
        subsystems
            The names to draw. Up to eight get a line each, and more an envelope.
        signals
            The panels, such as "u" or ["x[0]", "y", "u"]. By default, all.
        plan, step
            A plan to draw over the run, from this step of it on. By default that is the step
            whose state is nearest to the plan's start.
        ax
            Axes to draw into, one for each panel.
        """
        from dmpc.display.plots.signals import plot_signals

        return plot_signals(self, plan, subsystems, signals, step, ax)

    def to_pandas(self) -> Any:
        """A pandas table with a row for each instant. The last row has no input or statistics."""
        pd = pandas()
        tables = [pd.DataFrame(values.T, columns=names) for names, values in self._columns()]
        return pd.concat(tables, axis=1).rename_axis("step")

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the table of `to_pandas` to a file. This does not need pandas."""
        blocks = list(self._columns())

        def row(k: int) -> Iterator[Any]:
            for names, values in blocks:
                yield from values[:, k].tolist() if k < values.shape[1] else [""] * len(names)

        header = [name for names, _ in blocks for name in names]
        write_csv(path, header, map(row, range(self.steps + 1)))

    def to_response(self) -> Any:
        """A python-control `TimeResponseData`, in which the last input is held to the end."""
        import control

        last = self.inputs[:, -1:] if self.steps else self._u_prev[:, None]
        return control.TimeResponseData(
            self.time,
            self.outputs,
            self.states,
            np.hstack([self.inputs, last]),
            issiso=False,
            output_labels=signal_names(self._net, "y"),
            state_labels=signal_names(self._layout, "x"),
            input_labels=signal_names(self._net, "u"),
            sysname="closed loop",
            success=self.solved,
            message=self.failure,
        )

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
        references = {
            kind: self._series(f"{kind}_ref")
            if f"{kind}_ref" in self._given
            else Signal(kind, self._net._subsystems).operating_point[:, None]
            for kind in "xyu"
        }
        with np.errstate(over="ignore", invalid="ignore"):
            return score(self._net, x, self.outputs, u, self._u_prev, references)

    def _series(self, name: str) -> Array:
        """A given reference or disturbance, with as many columns as its signal has."""
        return held(self._given[name], self.steps + (name in ("x_ref", "y_ref")))

    def _columns(self) -> Iterator[tuple[list[str], NDArray[Any]]]:
        """The table in blocks: the columns' names, and a row of values for each."""

        def labels(net: Network, kind: str) -> list[str]:
            sizes = {name: getattr(part, f"n_{kind[0]}") for name, part in net._subsystems.items()}
            return [f"{name}_{kind}[{k}]" for name, size in sizes.items() for k in range(size)]

        yield ["time"], self.time[None]
        yield labels(self._layout, "x"), self.states
        yield labels(self._net, "u"), self.inputs
        if not np.array_equal(self.outputs, self.states):
            yield labels(self._net, "y"), self.outputs
        if self.estimates is not None:
            yield labels(self._net, "x_estimate"), self.estimates
        for name in self._given:
            yield labels(self._net, name), self._series(name)
        for name in ("status", "method"):
            yield [name], getattr(self, name).astype(str)[None]
        for name in ("iterations", "solve_time", "stage_cost", "violation"):
            yield [name], getattr(self, name)[None]

    def _summary(self) -> Summary:
        def tally(words: NDArray[np.object_]) -> str:
            return ", ".join(f"{number:,} {word}" for word, number in Counter(words).most_common())

        def cells(name: str) -> list[str]:
            x, u, _ = self[name]
            return [numbers(x[:, 0]), numbers(x[:, -1]), numbers(np.abs(u).max(axis=1))]

        headline = f"Run of {count(self.steps, 'step')} with {count(len(self._net), 'subsystem')}"
        ending = [] if self.failure is None else [f"Ended early: {self.failure}"]
        if not self.steps:
            return Summary(headline, notes=ending)
        return Summary(
            f"{headline}: {tally(self.status)}",
            by_subsystem(self._net, ["first state", "last state", "largest |u|"], cells),
            [
                f"Closed-loop cost {self.cost:.6g}, largest violation {self.violation.max():.2g}",
                f"Step time: mean {duration(self.solve_time.mean())}, "
                f"worst {duration(self.solve_time.max())}",
                f"Iterations: mean {self.iterations.mean():.1f}, worst {self.iterations.max():,} "
                f"(steps: {tally(self.method)})",
                *ending,
            ],
        )
