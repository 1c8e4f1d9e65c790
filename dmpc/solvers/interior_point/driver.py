"""One solve: follow the central path, and when that fails find out why and try again."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dmpc._jit.kernel import Workspace
from dmpc._types import Array, Mask
from dmpc.linalg.vectors import peak
from dmpc.qp.general import Monitored
from dmpc.qp.status import Status
from dmpc.solvers.budget import Budget, Exhausted
from dmpc.solvers.interior_point import start
from dmpc.solvers.interior_point.certificates import Farkas, prove_unbounded
from dmpc.solvers.interior_point.facial_reduction import (
    facial_reduction,
    marginally_infeasible,
    nearly_feasible,
)
from dmpc.solvers.interior_point.matrices import Vectors
from dmpc.solvers.interior_point.path import Path, Program, Scale
from dmpc.solvers.interior_point.phase_one import EXACT, Diagnosis, solve_phase_one
from dmpc.solvers.interior_point.termination import (
    Progress,
    accuracy,
    objective_error,
    primal_converged,
)

_ITERATIONS, _STALLED_FOR = 200, 20  # on one path, where nothing else is left to try
_ACTIVE_SET_STEPS = 8  # each costs about two thirds of an iteration
_SETTLED, _CONFIRMED = 1e-7, 1e-10  # errors of a guess: worth the stop test; of the same active set
_FORCING = 1e-3  # the share of a guess's error that a Krylov method may leave
_FIRST_RISE = 3.0  # of the error, as a shifted plan's own error shows in the first step
_GROWTH = 10.0  # of the variables or multipliers: the active set is too small, or redundant
# Limits are widened by the first, plus the second times what they miss. A linear program uses up
# all that room, so that in a closed loop the next problem misses by as much more.
_ROOM, _MARGIN = 1e-9, 1.01
# Factors of the primal scale, the dual scale and the regularisation: a failed path mostly began
# too near the limits, or lost its accuracy to too little or too much regularisation.
_RESTARTS = ((1.0, 10.0, 1.0), (30.0, 9e3, 100.0), (1e3, 1e7, 0.1))


class _Quality(NamedTuple):
    """Orders iterates, best first: strictly accurate, fairly accurate, then the rest."""

    grade: int
    error: float


_STRICT, _FAIR, _ROUGH = range(3)


class Driver:
    """After `run`, `v` and `y` are the best iterate, and `farkas` or `ray` holds any proof."""

    def __init__(
        self, program: Program, tol: float, monitored: Monitored | None, budget: Budget
    ) -> None:
        self._program, self._tol, self._monitored, self._budget = program, tol, monitored, budget
        self._quality = _Quality(_ROUGH, math.inf)
        self.v = self.y = np.zeros(0)
        self.path: Path | None = None  # the latest
        self.farkas: Farkas | None = None
        self.ray: Array | None = None
        self.moved_limits = False
        program.kkt.deadline = budget.deadline

    def run(self, guess: tuple[Array, Array] | None, structural: Mask | None) -> Status:
        """Solve, from a guess of z and y if there is one.

        `structural` marks the entries of v whose limits phase one may not widen. Without it there
        is no phase one: any trouble but a marginal conflict ends the solve as NUMERICAL.
        """
        self._keeps_best = structural is not None
        try:
            if math.isnan(self._program.vectors.constant):
                return Status.NUMERICAL
            if guess and self._from_warm(*guess):
                return Status.SOLVED
            if self._from_cold():
                return Status.SOLVED
            if structural is not None:
                return self._recover(structural)
            return Status.SOLVED if self._without_the_conflict() else Status.NUMERICAL
        except Exhausted as end:
            return Status.SOLVED if self._quality.grade == _STRICT else end.status
        except (ZeroDivisionError, OverflowError):  # in scales, on which all ranks agree
            return Status.NUMERICAL
        finally:
            if not len(self.v):
                self._rest_at_zero()

    def _rest_at_zero(self) -> None:
        _, lower, upper, _ = self._program.vectors
        self.v, self.y = np.clip(0.0, lower, upper), np.zeros(self._program.matrices.m)

    def _from_warm(self, z: Array, y: Array) -> bool:
        """Go on from z and y, which it may overwrite with a better guess."""
        program, guess = self._program, start.projected(self._program, z, y)
        if guess and self._monitored:
            if self._by_active_set(guess, z, y):
                return True
            guess = start.projected(program, z, y)
        return bool(guess and self._follow(start.warm(program, guess), gives_up=True, guessed=True))

    def _by_active_set(self, guess: start.Guess, z: Array, y: Array) -> bool:
        """Primal-dual active-set steps: hold the limits that bind, solve, and look again.

        In a closed loop few limits change from step to step, so this mostly ends sooner than the
        central path. It need not converge, so it stops once the error rises, with the best guess
        in z and y. Its answer must pass the same test as any other.
        """
        program, n, (primal, dual), least = self._program, len(z), guess.scale, guess.error
        for count in range(_ACTIVE_SET_STEPS):
            self._budget.spend()
            confirmed = self.path if count and guess.error < _CONFIRMED else None
            self.path = path = start.on_limits(program, guess)
            self.v, self.y = path.point[:2]
            if program.kkt.iterative:
                error = max(_FORCING * guess.error, _CONFIRMED)
            else:  # a settled guess's step only measures its error, and needs no refinement
                error = _SETTLED if guess.error < _SETTLED else _FORCING * _CONFIRMED
            step = path.predict(confirmed, error)
            self._log(path, "active set")
            if guess.error < _SETTLED:
                return path.finite and accuracy(path, self._tol, self._monitored).strict <= 1
            new_z, new_y = step.dv[:n], step.dy
            new_z += path.point.v[:n]
            new_y += path.point.y
            found = start.projected(program, new_z, new_y)
            allowed = guess.error * (1.0 if count else _FIRST_RISE)
            if found is None or not found.error < allowed:
                break
            if found.scale.primal > _GROWTH * primal or found.scale.dual > _GROWTH * dual:
                break
            guess = found
            if guess.error < least:
                z[:], y[:], least = new_z, new_y, guess.error
        return False

    def _from_cold(self) -> bool:
        program = self._program
        q, lower, upper, _ = program.vectors
        if not program.link.largest(q.any() or (lower > 0).any() or (upper < 0).any()):
            self._rest_at_zero()  # the optimum, where there is no size to measure errors against
            return True
        v, y, scale = start.estimate(program)
        self._estimate = start.Estimate(v.copy(), y, scale) if self._keeps_best else None
        return self._follow(Path(program, start.cold(program, v, y, scale), scale), gives_up=True)

    def _without_the_conflict(self) -> bool:
        """If a marginal conflict stopped the path, solve again without that conflict."""
        path = self.path
        if not (path and nearly_feasible(path)):
            return False
        self._program, self.moved_limits = facial_reduction(path), True
        return self._from_cold()

    def _recover(self, structural: Mask) -> Status:
        assert self.path and self._estimate
        path, (v, _, scale) = self.path, self._estimate
        found = solve_phase_one(self._program, structural, v, scale.primal, self._budget)
        if found.farkas:
            self.farkas = found.farkas
            return Status.INFEASIBLE
        if status := self._verdict(path, found):
            return status
        for later in self._later_paths(path, found, self._estimate):
            if self._follow(later, gives_up=False):
                return Status.SOLVED
            if status := self._verdict(later, found):
                return status
        return Status.NUMERICAL

    def _verdict(self, stalled: Path, found: Diagnosis) -> Status | None:
        """What a stalled path amounts to, if phase one has found a feasible point."""
        if found.t == math.inf:
            return None
        if self._unbounded(stalled, found.v):
            return Status.UNBOUNDED
        return Status.SOLVED if self._quality.grade == _FAIR else None

    def _later_paths(
        self, first: Path, found: Diagnosis, estimate: start.Estimate
    ) -> Iterator[Path]:
        """The first path again, then new ones that start further inside.

        Limits that leave no room, or conflict marginally, are widened for the new ones.
        """
        program, (v, y, scale) = first.program, estimate
        if first.finite and not EXACT <= found.t < math.inf:
            yield first
        if -_ROOM < found.t < math.inf:
            room = (_MARGIN * max(found.t, 0) + _ROOM) * found.widths
            room[program.bounds.fixed & (found.t < EXACT)] = 0.0
            q, lower, upper, constant = program.vectors
            widened = Vectors(q, lower - room, upper + room, constant)
            program = Program(program.kkt, widened, Workspace())
        reach = max(program.link.largest(peak(found.v)) / scale.primal, 1.0)
        for primal, dual, regularisation in _RESTARTS:
            larger = Scale(reach * primal * scale.primal, reach * dual * scale.dual)
            yield Path(program, start.cold(program, v, y, larger), scale, regularisation)

    def _follow(self, path: Path, gives_up: bool, guessed: bool = False) -> bool:
        """Iterate to an accurate point or a stall. If it `gives_up`, any sign of trouble ends it.

        With nothing monitored, go on until z has converged too, while that is quick.
        """
        self.path, progress = path, Progress(path)
        if not self._keeps_best:
            self.v, self.y = path.point[:2]
        for _ in range(_ITERATIONS):
            self._budget.spend()
            path.advance()
            self._log(path)
            # Errors are judged against the first scale too, which a wild guess would inflate.
            if not path.finite or (guessed and path.shrunk):
                break
            progress.note()
            if progress.jammed() and guessed:
                break
            if progress.jammed() and not self._keeps_best and marginally_infeasible(path, progress):
                break

            before, quality = self._quality, self._grade(path, progress)
            if quality < before:
                self._quality = quality
                if self._keeps_best:
                    self.v, self.y = path.point.v.copy(), path.point.y.copy()
            if before.grade == _STRICT and not quality < (_STRICT, before.error / 2):
                break  # z has stopped converging
            if quality.grade == _STRICT:
                if self._monitored is not None or primal_converged(path, self._tol):
                    break
            elif progress.suspicious() if gives_up else progress.stalled(_STALLED_FOR):
                break
        return self._quality.grade == _STRICT

    def _grade(self, path: Path, progress: Progress) -> _Quality:
        strict, fair = accuracy(path, self._tol, self._monitored)
        if strict <= 1:
            return _Quality(_STRICT, objective_error(path))
        return _Quality(_FAIR, strict) if fair <= 1 else _Quality(_ROUGH, progress.errors[-1])

    def _unbounded(self, path: Path, feasible: Array) -> bool:
        kkt, vectors = self._program.kkt, self._program.vectors
        best = self.v if len(self.v) else feasible
        for direction in (path.prediction, path.point.v - feasible, best - feasible):
            self.ray = prove_unbounded(kkt, vectors, direction[: kkt.matrices.n])
            if self.ray is not None:
                self.v, self.y = feasible, np.zeros(kkt.matrices.m)
                return True
        return False

    def _log(self, path: Path, method: str = "interior point") -> None:
        if log := self._budget.log:
            (primal, dual), measures = path.scale, path.measures
            log.iteration(
                method,
                self._budget.iterations,
                primal_residual=path.primal_error / primal,
                dual_residual=measures.dual_error / dual,
                gap=measures.gap / (path.program.count * primal * dual),
                step=path.step_length,
            )
