"""What one solve of a controller gives."""

from functools import cached_property
from typing import Any

from dmpc._types import Array, Index
from dmpc.comm.link import Traffic
from dmpc.horizon.conflicts import Conflict, advice
from dmpc.model.network import Network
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
    inputs : array (n_u, N)
    states : array (n_x, N + 1)
        Column 0 is the state that the plan starts from.
    cost : float
    violation : float
        The largest violation of the dynamics or of a hard limit, in that row's own unit.
    iterations : int
    method : str
        The method that finished the solve.
    conflicts : tuple
        For an infeasible problem, limits that cannot all hold. Each prints as a sentence and has
        the fields `name`, `limit`, `index`, `steps`, `value` and `shortfall`.
    solve_time : float
        In seconds.
    rounds, messages, bytes, reductions : int
        This rank's exchanges with neighbours, what it sent in them, and its global operations.
    """

    conflicts: tuple[Conflict, ...] = ()
    solve_time = 0.0
    rounds = messages = bytes = reductions = 0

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
        return self._signals[self._rows[0], 1:]

    @cached_property
    def states(self) -> Array:
        return self._signals[self._rows[1]]

    def plot(self, *args: Any, **kwargs: Any) -> Any:
        """Draw the planned states and inputs, and return the Matplotlib axes."""
        from dmpc.display.plots import plot_plan

        return plot_plan(self, *args, **kwargs)

    def __repr__(self) -> str:
        from dmpc.display.summaries import plan_text

        return plan_text(self)

    def _repr_html_(self) -> str:
        from dmpc.display.summaries import plan_html

        return plan_html(self)

    def _count(self, traffic: Traffic) -> None:
        self.rounds, self.messages, self.bytes, self.reductions = traffic


def explain(plan: Plan) -> str:
    """Why a plan cannot be applied, and what to try."""
    headline = f"the solve ended with status {plan.status.value!r}"
    if not plan.conflicts:
        return (
            f"{headline} after {plan.iterations} iterations of {plan.method}, with a violation "
            f"of {plan.violation:.3g}. {plan.status.advice}"
        )
    lines = [f"  - {conflict}" for conflict in plan.conflicts[:_MOST_LISTED]]
    if len(plan.conflicts) > _MOST_LISTED:
        lines.append(f"  - and {len(plan.conflicts) - _MOST_LISTED} more in plan.conflicts")
    return "\n".join([f"{headline}. These limits cannot all hold:", *lines, advice(plan.conflicts)])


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
