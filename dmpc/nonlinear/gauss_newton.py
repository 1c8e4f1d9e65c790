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
from dmpc.nonlinear.damping import Damping
from dmpc.nonlinear.kinks import Kinks
from dmpc.nonlinear.merit import Merit
from dmpc.nonlinear.program import Program, with_cost
from dmpc.nonlinear.stages import Point
from dmpc.nonlinear.stop import Stop
from dmpc.qp.staged import StagedQP
from dmpc.qp.status import Status
from dmpc.solvers.log import Log
from dmpc.solvers.method import Solution

_ARMIJO = 0.05  # the part of the predicted decrease that a step must achieve
_SHORTEST_STEP = 1e-6
_CRAWL, _MOST_CRAWLED = 0.02, 8  # so many steps this short in a row call for another start
_FIRST_STEPS = 2  # if these are short, that is seldom for a kink
_SLOW = 0.1  # a step above this part of the one before calls for acceleration
# A step that fails in closing defects says little of the cost, so the damping then stays below this
# multiple of the gradient's terms. More would freeze the inputs short of the optimum.
_MOST_DAMPING = 30.0
_FADING = 0.7  # of the gradient's terms from one step to the next, since they may all tend to zero
_TIE_BREAKING = 1e-5  # of the merit's terms
_DIVERGED = 1e12  # growth of the inputs that shows a cost without a lower bound


class Result(NamedTuple):
    status: Status
    point: Point
    solution: Solution  # of the last QP
    note: str = ""


class GaussNewton:
    """One run from `point`. `solve_qp` solves a linearisation, or says that the budget is spent."""

    def __init__(
        self,
        program: Program,
        solve_qp: Callable[[StagedQP], Solution],
        point: Point,
        tol: float,
        log: Log | None,
        least_damping: float = 0.0,
    ) -> None:
        self._program, self._solve_qp, self._tol, self._log = program, solve_qp, tol, log
        self._point, self._link, self._stages = point, program.link, program.stages
        self._stop, self._damping = (
            Stop(program, tol, point.z, least_damping > 0),
            Damping(least_damping),
        )
        self._anderson, self._least_terms = Anderson(program.link), least_damping + 1e-300
        self._kinks, self._terms = Kinks(program, tol), 0.0
        self._count, self._last_size = 0, math.inf

    def run(self, once: bool = False) -> Result:
        """Iterate to a local optimum, or with `once` to the first full step that φ allows."""
        program, stop, damping = self._program, self._stop, self._damping
        unbounded, bound, crawled = None, math.inf, 0
        while True:
            point, solution = self._point, self._solve_qp(self._subproblem())
            if solution.status is Status.UNBOUNDED and not damping.weight:
                # The curvature of the dynamics may bound the cost. Allow steps of about a span.
                unbounded, bound = solution, _DIVERGED * self._largest(stop.span)
                prices = abs(program.qp.price[program.inputs]) * stop.span
                damping.weight = self._largest(prices) or 1.0
                continue
            if solution.status is not Status.SOLVED:
                return Result(solution.status, point, solution)
            if unbounded and self._largest(stop.span) > bound:
                return Result(Status.UNBOUNDED, point, unbounded)

            target, u = solution.iterate.z.copy(), point.z[program.inputs, 1:]
            step = target[program.inputs, 1:] - u
            size, error = stop.estimate(u, step, damping.weight > 0)
            if damping.weight:  # the proximal term leaves this part of the gradient unbalanced
                error = max(error, damping.weight * size / self._gradient(solution))
            close = self._kinks.review(point, target) and error <= self._tol
            last = once and not unbounded
            trial = self._stages.at(target, derive=not (last or close))
            if trial and last:
                return self._solved(trial, solution, size)
            model, plain = (
                program.linear_model(point, target),
                not (damping.weight or self._kinks.any),
            )
            if trial and (close or (plain and stop.is_linear(point, trial))):
                if stop.keeps_dynamics(point, model, trial, self._kinks.any):
                    return self._solved(trial, solution, size)
                trial = self._stages.at(target) if close else trial

            self._anderson.add(target, step)
            merit = Merit(program, solution.iterate.multipliers, point, model, trial)
            flat = stop.is_flat(merit.predicted, merit.terms) and not self._kinks.any
            if trial and flat and stop.keeps_dynamics(point, model, trial, False):
                return self._solved(trial, solution, size)
            if flat and not damping.weight:  # without it, the steps would wander among the optima
                damping.weight = _TIE_BREAKING * merit.terms
            merit.noise += self._kinks.noise()
            if size <= self._tol and self._count < _FIRST_STEPS:  # it serves to measure the rate
                merit.noise = math.inf
            slow = size > max(_SLOW * self._last_size, self._tol * self._kinks.any) and not last
            length = self._advance(target, trial, merit, slow)
            self._last_size, crawled = size, crawled + 1 if length < _CRAWL else 0
            if not length and self._stages.late():
                return Result(Status.TIME_LIMIT, point, solution)
            if length < 1 and not last and self._holds_kinks(point, trial, solution):
                crawled = 0
            elif not length or crawled == _MOST_CRAWLED:
                return Result(Status.NUMERICAL, point, solution, self._stall(trial))
            elif length < 1 and not last:
                self._damp(length, step, merit, solution)
            self._note(size, length)

    def _subproblem(self) -> StagedQP:
        """The linearisation, with the proximal term and the costs that hold variables on kinks."""
        program, kinks = self._program, self._kinks
        qp = program.linearized(self._point)
        if self._damping.weight:
            weight = np.zeros_like(kinks.weight)
            weight[program.inputs] = self._damping.weight / self._stop.span**2
            qp = with_cost(qp, weight, self._point.z[: qp.owned, 1:])
        return with_cost(qp, kinks.weight, kinks.centre) if kinks.any else qp

    def _holds_kinks(self, point: Point, trial: Point | None, solution: Solution) -> bool:
        """Whether a kink is what shortened the step. The damping that it has caused then goes."""
        if trial is None or self._count < _FIRST_STEPS:
            return False
        both = np.hstack([point.z, trial.z])[: self._program.qp.owned]
        scale = (np.ptp(both, axis=1) + 0.01 * abs(both).max(axis=1))[:, None] + 1e-100
        scale[self._program.inputs] = self._stop.span
        if found := self._kinks.search(point, trial, solution.iterate.multipliers, scale):
            self._damping.weight = min(self._damping.weight, self._gradient(solution))
            self._restart()
            self._stop.forget_rate()
        return found

    def _damp(self, length: float, step: Array, merit: Merit, solution: Solution) -> None:
        squares = self._link.total(((step / self._stop.span) ** 2).sum()) + 1e-300
        most = _MOST_DAMPING * self._gradient(solution)
        if self._damping.rise(length, merit.predicted / squares, most, not merit.mostly_defects()):
            self._restart()

    def _advance(self, target: Array, trial: Point | None, merit: Merit, slow: bool) -> float:
        """Move to the next point. The result is the step's length, or 0 if none is found."""
        achieved = merit.decrease(trial) if trial else -math.inf
        if self._damping.fall(achieved - merit.noise, merit.predicted):
            self._restart()
        elif slow and (z := self._anderson.extrapolate(self._stop.span)) is not None:
            z[:, 1:] = z[:, 1:].clip(self._program.qp.lb, self._program.qp.ub)
            further = self._stages.at(z)
            needed = _ARMIJO * merit.predicted - merit.noise
            if further and merit.trusts(further) and merit.decrease(further) >= needed:
                self._point = further
                return 1.0
            self._anderson.restart(keep=1)

        start, length = self._point.z[: len(target)], 1.0
        while length > _SHORTEST_STEP:
            promised, factor = length * merit.predicted, 0.5
            if trial and (achieved + merit.noise >= _ARMIJO * promised or not promised):
                self._point = trial
                return length
            if trial:  # the minimum of the parabola with this slope and end
                factor = min(max(0.5 * promised / (promised - achieved), 0.1), 0.5)
            if self._stages.late():
                break
            length *= factor
            trial = self._stages.at(start + length * (target - start))
            achieved = merit.decrease(trial) if trial else -math.inf
        return 0.0

    def _restart(self) -> None:
        self._anderson.restart()
        self._stop.restart()

    def _largest(self, values: Array) -> float:
        return self._link.largest(values.max(initial=0.0))

    def _gradient(self, solution: Solution) -> float:
        """The largest term in the Lagrangian's gradient by an input, in cost for each span."""
        terms = self._program.gradient_terms(self._point, solution.iterate.multipliers)
        self._terms = max(self._largest(terms * self._stop.span), _FADING * self._terms)
        return max(self._terms, self._least_terms)

    def _solved(self, point: Point, solution: Solution, size: float) -> Result:
        self._point = point
        self._note(size, 1.0)
        return Result(Status.SOLVED, point, solution)

    def _stall(self, trial: Point | None) -> str:
        if trial is None:
            return (
                f"The steps lead out of the domain of f: {self._stages.undefined}. Keep the "
                "signals inside it with limits, or extend f beyond it."
            )
        return (
            "No step along the linearisation lowers the cost. That happens at a kink, a jump or a "
            "pole of f: round it off, or keep the signals away from it with limits."
        )

    def _note(self, size: float, length: float) -> None:
        self._count += 1
        if self._log:
            cost, violation = self._program.measure(self._point)
            measures = {"cost": cost, "violation": violation, "step": size, "length": length}
            self._log.iteration("sqp", self._count, **measures, damping=self._damping.weight)
