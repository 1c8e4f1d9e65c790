"""The solver of a nonlinear network's problem: starting points, restoration and the outcome."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dmpc._types import Array
from dmpc.horizon.horizon import Horizon
from dmpc.nonlinear import guesses
from dmpc.nonlinear.gauss_newton import GaussNewton, Result
from dmpc.nonlinear.program import Program
from dmpc.nonlinear.restoration import least_violation
from dmpc.nonlinear.stages import Point, Stages
from dmpc.nonlinear.subproblems import Subproblems
from dmpc.qp.staged import Iterate, StagedQP
from dmpc.qp.status import Status
from dmpc.solvers.method import Solution
from dmpc.solvers.settings import Settings
from dmpc.solvers.staged import StagedSolver

_QP_TOLERANCE = 0.1  # of tol, so that the QPs' errors do not pass for steps
# Of tol, since the inputs can be more sensitive than the states. It bounds the estimate of the
# integrator's error, which is several times the true one.
_INTEGRATOR_TOLERANCE = 0.04
_MOST_RESTORATIONS = 5  # from one starting point
_RESTORATION_DAMPING = 1e-6  # makes the least violation unique without slowing the way to it
_FEASIBLE = 1e-12  # half the sum of the squared relative violations
_MOST_LISTED = 5
_LOST_EFFECT = 1e-6  # of the largest derivative that an input has had

_PROVED = "The conflict involves no nonlinear dynamics, so it is proved."
_LOCAL = (
    "The problem is locally infeasible: these limits conflict in the linearisation at the least "
    "violation that was found from several starting points. With nonlinear dynamics that does "
    "not prove that no plan exists."
)
_UNDECIDED = (
    "The linearisations were infeasible, but the problem itself may not be. Make the limits soft."
)
_UNCONVERGED = (
    "The linearisations did not converge. A weight on the inputs or their moves (R, S) helps, and "
    "so does rounding off a kink in f."
)


class SQP:
    """Has the methods of a `StagedSolver`, and solves its linearisations with one.

    `qp` is the horizon's problem without the functions f. After a solve, `note` adds to the status
    and `linearizations` counts the QPs. A solve that raises changes neither `iterate` nor these.
    """

    spent = False

    def __init__(
        self,
        horizon: Horizon,
        qp: StagedQP,
        settings: Settings,
        threads: int,
        previous: Any = None,
        real_time: bool = False,
    ) -> None:
        if settings.method == "dg-fast":
            raise ValueError(
                "method='dual-cg' ('dg-fast') needs matrices that are the same at every step, "
                "which a nonlinear network's are not; use 'auto' or 'interior-point'"
            )
        self.settings, self._threads, self._real_time = settings, threads, real_time
        self._dynamics_rows, self._link = horizon.dynamics_rows, horizon.halo.link
        self._stages = Stages(horizon, min(max(_INTEGRATOR_TOLERANCE * settings.tol, 1e-11), 1e-5))
        self._set_up(qp)
        self.iterate: Iterate | None = None  # where the next solve starts
        self._shift: bool = previous._shift if previous else False
        self.note, self.linearizations = "", 0

    def update_matrices(self, qp: StagedQP) -> None:
        self._program.update(qp)

    update_vectors = update_matrices

    def set_disturbance(self, d: Array | None) -> None:
        self._stages.set_disturbance(d)

    def advance(self) -> None:
        self._shift = True

    def forget(self) -> None:
        self.iterate, self._shift = None, False
        self._effects[:] = 0.0
        self._solver.forget()

    @property
    def progress(self) -> str:
        return " from a cold start" if self.iterate is None else " after a plan"

    def memory(self) -> tuple[Any, ...]:
        return self.iterate, self._shift, self._effects.copy(), self._solver.memory()

    def restore(self, memory: tuple[Any, ...]) -> None:
        self.iterate, self._shift, self._effects, inner = memory
        self._solver.restore(inner)

    def solve(self, past: Array, deadline: float = math.inf) -> Solution:
        qp, start = self._program.qp, self.iterate
        if start and self._shift:
            start = start.shifted(qp)
        self._stages.deadline = deadline
        qps = Subproblems(self.settings, deadline, qp, past)
        if qps.log:
            for sentence in self._stages.functions.untraced()[:_MOST_LISTED]:
                qps.log.note(sentence)
        z = guesses.warm(qp, past, start.z) if start else next(guesses.cold(qp, past, False))
        result = None
        while True:  # the functions must be what was traced, before the solve and after it
            if not self._stages.verify(z):
                self._set_up(qp)
            elif result:
                break
            self._solver.start_from(start)
            result = self._search(past, z if start else None, qps)
            z = result.point.z[: qp.owned]

        status, point, last, note = result
        if status is Status.MAX_ITER and self.settings.max_iter is None:
            note = _UNCONVERGED
        with np.errstate(invalid="ignore"):
            cost, violation = self._program.measure(point)
        multipliers = last.iterate.multipliers
        if len(multipliers) != len(qp.lower):  # those of the least violation
            multipliers = np.zeros((len(qp.lower), qp.steps))
        iterate = Iterate(z, np.nan_to_num(multipliers))
        kept = status in (Status.SOLVED, Status.MAX_ITER, Status.TIME_LIMIT)
        self.iterate, self._shift = iterate if kept else None, False
        self.note, self.linearizations = note, qps.linearizations
        if qps.log:
            qps.log.outcome(status, qps.iterations, cost)
        certificate = last.certificate if status is Status.INFEASIBLE else None
        ray = last.ray if status is Status.UNBOUNDED else None
        return Solution(
            status, iterate, qps.iterations, last.method, cost, violation, certificate, ray
        )

    def _set_up(self, qp: StagedQP) -> None:
        self._program = Program(qp, self._dynamics_rows, self._stages)
        self._solver = self._solver_for(self._program)
        self._effects = np.zeros(len(qp.variable_block))

    def _solver_for(self, program: Program) -> StagedSolver:
        settings = replace(self.settings, tol=_QP_TOLERANCE * self.settings.tol, verbose=False)
        return StagedSolver(program.pattern(), settings, self._threads)

    def _search(self, past: Array, warm: Array | None, qps: Subproblems) -> Result:
        """Try further starting points for as long as the iteration ends without an answer."""
        results: list[Result] = []
        for point in self._starts(past, warm):
            result = self._descend(point, qps)
            if result.status is Status.MAX_ITER and results:
                break
            if result.status is not Status.NUMERICAL and result.note != _LOCAL:
                return result
            results.append(result)
        if results:
            return next((r for r in results if r.status is Status.INFEASIBLE), results[0])
        qp = self._program.qp
        z, signals = self._stages.extended(next(guesses.cold(qp, past, False)))
        self._stages.at(z[: qp.owned])  # for its message
        point = Point(z, signals, np.full((len(self._program.rows), qp.steps), np.inf), signals[:0])
        note = f"f is not finite at any starting point: {self._stages.undefined}."
        return Result(Status.NUMERICAL, point, qps.nothing(Status.NUMERICAL), note)

    def _starts(self, past: Array, warm: Array | None) -> Iterator[Point]:
        qp, stages = self._program.qp, self._stages
        if warm is not None and (point := stages.at(warm)):
            lost = self._without_effect(point)
            if not self._real_time and self._link.total(len(lost)):
                point = stages.at(guesses.nudge(qp, warm, lost)) or point
            yield point
        for number, z in enumerate(guesses.cold(qp, past, nudged=not self._real_time)):
            # A held state suits an unstable plant. Simulated ones keep the dynamics.
            held = stages.at(z)
            if held and number == 0:
                self._without_effect(held)
                yield held
                held = None
            simulated = self._program.simulated(z)
            if point := (None if simulated is None else stages.at(simulated)) or held:
                yield point

    def _without_effect(self, point: Point) -> np.ndarray:
        """The inputs whose derivatives have vanished, which a linearisation would not move."""
        effects, inputs = np.zeros_like(self._effects), self._program.inputs
        np.maximum.at(effects, self._stages.functions.columns, abs(point.jacobian).max(axis=1))
        self._effects = np.maximum(self._effects, effects)
        return inputs[effects[inputs] < _LOST_EFFECT * self._effects[inputs]]

    def _descend(self, point: Point, qps: Subproblems) -> Result:
        """Iterate, and go to the least violation whenever a linearisation is infeasible."""
        program, tol, restored, violation = self._program, self.settings.tol, None, 0.0
        for _ in range(_MOST_RESTORATIONS):
            solve = partial(qps.solve, self._solver)
            result = GaussNewton(program, solve, point, tol, qps.log).run(once=self._real_time)
            proof = result.solution.certificate
            if result.status is not Status.INFEASIBLE:
                return result
            if proof and not self._link.total(proof.rows[program.rows].any()):
                return result._replace(note=_PROVED)
            if result.point is restored:
                if violation > _FEASIBLE:
                    return result._replace(note=_LOCAL)
                break
            if qps.log:
                qps.log.note("the linearisation is infeasible: minimising the violation")
            relaxed = least_violation(program, result.point)
            solve = partial(qps.solve, self._solver_for(relaxed))
            found = GaussNewton(
                relaxed, solve, result.point, tol, qps.log, _RESTORATION_DAMPING
            ).run()
            if found.status in (Status.MAX_ITER, Status.TIME_LIMIT):
                return found
            violation = relaxed.measure(found.point)[0]
            point = restored = self._stages.at(found.point.z[: program.qp.owned]) or result.point
        return result._replace(status=Status.NUMERICAL, note=_UNDECIDED)
