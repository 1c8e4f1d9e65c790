"""What one solve of a controller gives."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

from dmpc._types import Array, Index
from dmpc.comm.link import Traffic
from dmpc.display.trajectory import Choice
from dmpc.horizon.conflicts import Conflict, advice
from dmpc.horizon.layout import limit_starts
from dmpc.horizon.targets import NO_TARGETS, Targets
from dmpc.model.network import Network
from dmpc.model.schedules import Schedules
from dmpc.mpc import views
from dmpc.qp.status import Status
from dmpc.solvers.method import Solution

_MOST_LISTED = 12


class Plan:
    """The inputs and states over the horizon, and how they were found.

    Only a plan whose status is "solved" has the promised accuracy. Any other holds the last
    iterate, whose first input is still within its limits.

    Attributes
    ----------
    status : Status
    cost : float
        With prices and the meters' bills.
    violation : float
        The largest violation of the dynamics or of a hard limit, in that row's own unit.
    iterations : int
    linearizations : int
        The quadratic programs solved for a nonlinear network; `iterations` counts all of theirs.
    method : str
        The method that finished the solve.
    conflicts : tuple
        For an infeasible problem, limits that cannot all hold. Each prints as a sentence and has
        the fields `name`, `limit`, `index`, `signal`, `unit`, `steps`, `time`, `value`, `values`
        and `shortfall`.
    unbounded : tuple of str
        For an unbounded problem, a sentence for each input that lowers the cost without end.
    note : str
        What the method has to add to its status, if anything.
    solve_time : float
        In seconds.
    rounds, messages, bytes, reductions : int
        This rank's exchanges with neighbours, what it sent in them, and its global operations.
    """

    conflicts: tuple[Conflict, ...] = ()
    unbounded: tuple[str, ...] = ()
    note = ""
    linearizations = 0
    solve_time = 0.0
    rounds = messages = bytes = reductions = 0
    _targets: Targets = NO_TARGETS  # of the call, in the user's layout
    _flows: Array | None = None  # (meters, N)
    _multipliers: Array | None = None  # (limits of constraints and meters, N)

    def __init__(
        self,
        net: Network,
        solution: Solution,
        signals: Array,
        rows: tuple[Index, Index],
    ) -> None:
        self._net, self._signals, self._rows = net, signals, rows
        self.status: Status = solution.status
        self.iterations: int = solution.iterations
        self.method: str = solution.method
        self.cost, self.violation = solution.cost, solution.violation

    @cached_property
    def inputs(self) -> Array:
        """Shape (n_u, N), for t = 0 … N−1."""
        return self._signals[self._rows[0], 1:]

    @cached_property
    def states(self) -> Array:
        """Shape (n_x, N + 1). Column 0 is the state that the plan starts from."""
        return self._signals[self._rows[1]]

    @cached_property
    def flows(self) -> dict[str, Array]:
        """By meter, its flow at t = 0 … N−1, base load included."""
        return {} if self._flows is None else dict(zip(self._net._meters, self._flows, strict=True))

    @cached_property
    def shadow_prices(self) -> dict[str, Array]:
        """By constraint or meter, by how much the cost falls for each unit that a limit is raised.

        Each has shape (rows, N), from the row's first step on; a terminal row fills the last
        column. A price is negative where a lower limit binds, and NaN unless the plan is solved.
        """
        if self._multipliers is None:
            return {}
        starts = limit_starts(self._net).tolist()
        spans = zip(self._net._joint, starts, starts[1:], strict=False)
        return {name: self._multipliers[a:b] for name, a, b in spans if b > a}

    def plot(
        self,
        subsystems: Choice = None,
        *,
        signals: Choice = None,
        run: Any = None,
        step: int | None = None,
        ax: Any = None,
    ) -> Any:
        """Draw the plan, alone or over its `run`. Arguments and result are those of `Run.plot`."""
        return views.plot(self, subsystems, signals, run, step, ax)

    def __repr__(self) -> str:
        return views.summary(self).text()

    def _repr_html_(self) -> str:
        return views.summary(self).html()

    @property
    def _schedules(self) -> Schedules:
        return self._targets.schedules

    def _count(self, traffic: Traffic) -> None:
        self.rounds, self.messages, self.bytes, self.reductions = traffic


def explain(plan: Plan) -> str:
    """Why a plan cannot be applied, and what to try."""
    headline = f"the solve ended with status {plan.status.value!r}"
    note = f" {plan.note}" if plan.note else ""
    if plan.conflicts:
        lines = _listed(plan.conflicts, "conflicts")
        return f"{headline}.{note} These limits cannot all hold:\n{lines}\n{advice(plan.conflicts)}"
    if plan.unbounded:
        return (
            f"{headline}.{note} A price rewards what nothing limits:\n"
            f"{_listed(plan.unbounded, 'unbounded')}\n"
            "Try this: give that limit, or a weight R, or check the signs of the prices."
        )
    return (
        f"{headline} after {plan.iterations} iterations of {plan.method}, with a violation "
        f"of {plan.violation:.3g}. {plan.note or plan.status.advice}"
    )


def _listed(items: Sequence[object], field: str) -> str:
    lines = [f"  - {item}" for item in items[:_MOST_LISTED]]
    if len(items) > _MOST_LISTED:
        lines.append(f"  - and {len(items) - _MOST_LISTED} more in plan.{field}")
    return "\n".join(lines)


class SolveError(RuntimeError):
    """`MPC.step` found no input that it can vouch for.

    `plan` is the failed plan. When `simulate` raises this, `run` is the run so far.
    """

    run: Any = None

    def __init__(self, message: str, plan: Plan) -> None:
        super().__init__(message)
        self.plan = plan

    def __reduce__(self) -> Any:
        return type(self), (str(self), self.plan), self.__dict__


class SolveWarning(RuntimeWarning):
    """A solve failed, and the controller followed its last good plan."""
