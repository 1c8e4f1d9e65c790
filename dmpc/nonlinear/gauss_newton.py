"""Sequential quadratic programming with the Gauss-Newton Hessian, from one starting point.

That Hessian is the cost's own, and leaves out the curvature of the dynamics. Where the curvature
matters, as it does with prices or far from a reference, three things make up for it: a line search,
a proximal term on the inputs, and Anderson acceleration.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dmpc._types import Array
from dmpc.nonlinear.anderson import Anderson
from dmpc.nonlinear.merit import Merit
from dmpc.nonlinear.program import Program
from dmpc.nonlinear.stages import Point
from dmpc.qp.staged import StagedQP
from dmpc.qp.status import Status
from dmpc.solvers.log import Log
from dmpc.solvers.method import Solution

_ARMIJO = 0.05  # the part of the predicted decrease that a step must achieve
_SHORTEST_STEP = 1e-9
_SHORT_STEP = 0.25  # below it the QP's curvature is far too low, so the damping rises
_TOO_DAMPED = 0.9  # a step that achieves more of its prediction met next to no curvature
_SLOW = 0.1  # a step above this part of the one before calls for acceleration
_DIVERGED = 1e12  # growth of the inputs that shows a cost without a lower bound
_EXACT = 1e-3  # of tol. A Jacobian that changes less along a step is constant.


class Result(NamedTuple):
    status: Status
    point: Point
    solution: Solution  # of the last QP
    note: str = ""


class GaussNewton:
    """One run. `solve_qp` solves a linearisation, or reports that the budget is spent."""

    def __init__(
        self,
        program: Program,
        solve_qp: Callable[[StagedQP], Solution],
        tol: float,
        log: Log | None,
        least_damping: float = 0.0,
    ) -> None:
        self._program, self._solve_qp, self._tol, self._log = program, solve_qp, tol, log
        self._link, self._stages, self._inputs = program.link, program.stages, program.inputs
        self._damping = self._least_damping = least_damping  # in cost for each span squared
        self._anderson = Anderson(program.link)
        self._largest = np.zeros((len(self._inputs), 1))  # of each input, in this run
        self._before: tuple[Array, Array] | None = None  # the inputs and their step
        self._amplification: list[float] = []

    def run(self, point: Point, once: bool = False) -> Result:
        """Iterate to a local optimum, or with `once` to the first full step that φ allows."""
        program, inputs = self._program, self._inputs
        unbounded: tuple[Solution, float] | None = None
        last_size, span, count = math.inf, self._spans(point.z), 0
        while True:
            damping = self._damping / span[:, 0] ** 2 if self._damping else None
            solution = self._solve_qp(program.linearized(point, damping))
            if solution.status is Status.UNBOUNDED and not self._damping and not once:
                unbounded = solution, self._link.largest(span.max(initial=0.0))
                self._damping = self._link.largest(_price_of_spans(program, span))
                continue
            if solution.status is not Status.SOLVED:
                return Result(solution.status, point, solution)
            target, count = solution.iterate.z.copy(), count + 1
            u, span = point.z[inputs, 1:], self._spans(target)
            step = target[inputs, 1:] - u
            size, error = self._error(u, step, span)
            close = error <= self._tol
            trial = self._stages.at(target, derive=not (once or close))
            if trial and (once or self._converged(point, trial, close)):
                self._note(count, size, 1.0, trial)
                return Result(Status.SOLVED, trial, solution)
            if unbounded and self._link.largest(span.max(initial=0.0)) > _DIVERGED * unbounded[1]:
                return Result(Status.UNBOUNDED, point, unbounded[0])
            if trial and close:
                trial = self._stages.at(target)

            self._anderson.add(target, step)
            merit = Merit(program, solution.iterate.multipliers)
            now, noise = merit.with_noise(point)
            predicted = max(now - merit(self._linear_model(point, target)), 0.0)
            moved, length = None, 1.0
            if size > _SLOW * last_size and not once:
                moved = self._accelerated(span, merit, now + noise - _ARMIJO * predicted)
            if moved is None:
                moved, length, achieved = self._line_search(
                    point, target, trial, merit, now + noise, predicted
                )
                self._adapt(length, achieved, predicted, step / span)
            if moved is None:
                return Result(Status.NUMERICAL, point, solution, self._stall(trial))
            point, last_size = moved, size
            self._note(count, size, length, point)

    def _spans(self, z: Array) -> Array:
        """What `tol` is relative to: an input's range, or else its largest planned value."""
        qp, inputs = self._program.qp, self._inputs
        planned = abs(z[inputs, 1:]).max(axis=1, keepdims=True)
        self._largest = np.maximum(self._largest, planned)
        ranges = qp.ub[inputs].max(axis=1, keepdims=True) - qp.lb[inputs].min(axis=1, keepdims=True)
        # An input that tends to zero has no relative accuracy, and 1e20 stands for no limit.
        planned = np.maximum(planned, 1e-3 * self._largest)
        spans = np.where(ranges < 1e6 * self._largest, ranges, planned)
        return np.where(spans > 0, spans, 1.0)

    def _error(self, u: Array, step: Array, span: Array) -> tuple[float, float]:
        """The step's size, and an estimate of how far its end is from the optimum, both in spans.

        An iteration that contracts by ρ is 1 / (1 − ρ) steps from its limit. That amplification
        is measured as the change in the inputs over the change in their step.
        """
        changes = [step] if self._before is None else [step, u - self._before[0]]
        changes += [] if self._before is None else [step - self._before[1]]
        size, *secant = self._link.reduce(maxima=[abs(a / span).max(initial=0.0) for a in changes])[
            1
        ]
        if secant and secant[0] > 0.1 * self._tol:  # below that, the QPs' own errors prevail
            self._amplification.append(secant[0] / max(secant[1], 1e-4 * secant[0]))
        self._before = u, step
        beyond = max((abs(a - 1) for a in self._amplification[-5:]), default=5.0)
        return size, 2 * size * max(beyond, 10.0 if self._damping else 0.25)

    def _converged(self, point: Point, trial: Point, close: bool) -> bool:
        """Whether the inputs are `close` or φ is linear, and the trial point keeps the dynamics."""
        program, tol = self._program, self._tol
        if not close:
            if self._damping:
                return False
            change = abs(trial.jacobian - point.jacobian) - _EXACT * tol * abs(point.jacobian)
            if self._link.largest(change.max(initial=0.0)) > 0:
                return False
        linear = point.value + program.times(point.jacobian, trial.signals - point.signals)
        states = trial.z[self._stages.functions.states]
        allowed = 0.1 * tol * np.ptp(states, axis=1) + 1e-2 * tol * abs(states).max(axis=1)
        terms = program.times(abs(point.jacobian), abs(trial.signals) + abs(point.signals))
        excess = abs(trial.value - linear) - allowed[:, None] - 1e-11 * terms
        return self._link.largest(excess.max(initial=0.0)) <= 0

    def _linear_model(self, point: Point, target: Array) -> Point:
        z, signals = self._stages.extended(target)
        value = point.value + self._program.times(point.jacobian, signals - point.signals)
        return Point(z, signals, value, point.jacobian)

    def _accelerated(self, span: Array, merit: Merit, required: float) -> Point | None:
        z, qp = self._anderson.extrapolate(span), self._program.qp
        if z is None:
            return None
        z[:, 1:] = z[:, 1:].clip(qp.lb, qp.ub)
        trial = self._stages.at(z)
        if trial and merit(trial) <= required:
            return trial
        self._anderson.restart(keep=1)
        return None

    def _line_search(
        self,
        point: Point,
        target: Array,
        trial: Point | None,
        merit: Merit,
        now: float,
        predicted: float,
    ) -> tuple[Point | None, float, float]:
        """The point reached by backtracking, the step's length and the decrease achieved."""
        start, length = point.z[: len(target)], 1.0
        while length > _SHORTEST_STEP:
            factor = 0.5  # outside φ's domain
            if trial:
                achieved = now - merit(trial)
                if achieved >= _ARMIJO * length * predicted or not predicted:
                    return trial, length, achieved
                # The minimum of the parabola with this slope and end.
                factor = max(0.5 * length * predicted / (length * predicted - achieved), 0.1)
            length *= min(factor, 0.5)
            trial = self._stages.at(start + length * (target - start))
        return None, 0.0, 0.0

    def _adapt(self, length: float, achieved: float, predicted: float, step: Array) -> None:
        """Raise the damping so that a short step would have been a full one, or lower it."""
        damping = self._damping
        if 0 < length < _SHORT_STEP:
            squares = self._link.total(np.vdot(step, step))
            damping += min(1 / length - 1, 10.0) * predicted / squares if squares else 0.0
        elif length == 1 and achieved > _TOO_DAMPED * predicted:
            damping = max(damping / 4, self._least_damping)
        if damping != self._damping:
            self._damping, self._before = damping, None
            self._anderson.restart()

    def _stall(self, trial: Point | None) -> str:
        if trial is None:
            return (
                f"Every step leaves the domain of f: {self._stages.undefined}. Keep the signals "
                "inside it with limits, or extend f beyond it."
            )
        return (
            "No step along the linearisation lowers the cost. That happens at a kink or a jump of "
            "f; round it off."
        )

    def _note(self, count: int, size: float, length: float, point: Point) -> None:
        if self._log:
            cost, violation = self._program.measure(point)
            self._log.iteration(
                "sqp",
                count,
                cost=cost,
                violation=violation,
                step=size,
                length=length,
                damping=self._damping,
            )


def _price_of_spans(program: Program, span: Array) -> float:
    """A first damping for a linearisation without a minimum: it allows a step of about a span."""
    prices = abs(program.qp.price[program.inputs]) * span
    return float(prices.max(initial=0.0)) or 1.0
