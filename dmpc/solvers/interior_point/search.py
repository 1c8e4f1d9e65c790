"""One solve: follow the central path, and when that fails find out why and try again."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dmpc._types import Array, Mask
from dmpc.qp.general import Watch
from dmpc.qp.status import Status
from dmpc.solvers.budget import Budget, Exhausted
from dmpc.solvers.interior_point import start
from dmpc.solvers.interior_point.certificates import Conflict, prove_ray
from dmpc.solvers.interior_point.elastic import EXACT, Diagnosis, diagnose
from dmpc.solvers.interior_point.form import Vectors, anywhere, peak
from dmpc.solvers.interior_point.path import Path, Point, Program, Sizes
from dmpc.solvers.interior_point.stop import Progress, accuracy, objective_error, polished
from dmpc.solvers.interior_point.system import System

_ITERATIONS = 200  # on one path
_ROOM = 1e-9  # the least widening
_RESTARTS = ((1.0, 1.0), (30.0, 100.0), (1e3, 0.1))  # factors of the sizes, and of the shifts


class Rank(NamedTuple):
    """Orders iterates, best first: strictly accurate, fairly accurate, then the rest."""

    grade: int
    error: float


_STRICT, _FAIR, _ROUGH = range(3)


class Search:
    """After `run`, `best` is the best iterate, and `conflict` or `ray` holds any proof."""

    def __init__(
        self,
        system: System,
        vectors: Vectors,
        structural: Mask,
        tol: float,
        watch: Watch | None,
        budget: Budget,
    ) -> None:
        self._system, self._vectors, self._structural = system, vectors, structural
        self._tol, self._watch, self._budget = tol, watch, budget
        self._link, self._n = system.matrices.link, system.matrices.n
        nothing = np.zeros(0)
        anchor = np.clip(0.0, vectors.lower, vectors.upper)
        self.best = Point(anchor, np.zeros(system.matrices.m), nothing, nothing)
        self._rank = Rank(_ROUGH, math.inf)
        self.conflict: Conflict | None = None
        self.ray: Array | None = None

    def run(self, guess: tuple[Array, Array] | None) -> Status:
        """Solve, from a guess of z and y if there is one."""
        if not anywhere(self._link, self.best.v != 0, self._vectors.q != 0):
            return Status.SOLVED  # at zero, where there is no size to measure errors against
        try:
            return self._run(guess)
        except Exhausted as end:
            return Status.SOLVED if self._rank.grade == _STRICT else end.status
        except (ZeroDivisionError, OverflowError):  # in sizes, on which all ranks agree
            return Status.NUMERICAL

    def _run(self, guess: tuple[Array, Array] | None) -> Status:
        program = Program(self._system, self._vectors)
        warm = guess and start.resumed(program, *guess)
        if warm and self._follow(Path(program, *warm), wary=True, guessed=True):
            return Status.SOLVED
        v, y, sizes = start.estimate(program)
        path = Path(program, start.centred(program, v, y, sizes), sizes)
        if self._follow(path, wary=True):
            return Status.SOLVED

        found = diagnose(
            self._system, self._vectors, self._structural, v, sizes.primal, self._budget
        )
        if found.conflict:
            self.conflict = found.conflict
            return Status.INFEASIBLE
        feasible = found.t < math.inf
        for later in itertools.chain([None], self._later_paths(path, found, v, y)):
            if later is not None and self._follow(path := later, wary=False):
                return Status.SOLVED
            if feasible and self._unbounded(path, found.v):
                return Status.UNBOUNDED
            if feasible and self._rank.grade == _FAIR:
                return Status.SOLVED
        return Status.NUMERICAL

    def _later_paths(self, first: Path, found: Diagnosis, v: Array, y: Array) -> Iterator[Path]:
        """The first path again, then new ones from v and y that start further inside.

        Limits that leave no room, or miss it by a hair, are widened for the new ones.
        """
        program, sizes = first.program, first.first_sizes
        if first.finite and not EXACT <= found.t < math.inf:
            yield first
        if -_ROOM < found.t < math.inf:
            room = (1.5 * max(found.t, 0) + _ROOM) * found.widths
            room[program.fixed & (found.t < EXACT)] = 0.0
            q, lower, upper, constant = self._vectors
            program = Program(self._system, Vectors(q, lower - room, upper + room, constant))
        reach = max(self._link.largest(peak(found.v)) / sizes.primal, 1.0)
        for growth, caution in _RESTARTS:
            larger = Sizes(reach * growth * sizes.primal, 10 * reach * growth**2 * sizes.dual)
            yield Path(program, start.centred(program, v, y, larger), sizes, caution)

    def _follow(self, path: Path, wary: bool, guessed: bool = False) -> bool:
        """Iterate to a strictly accurate point, a stall, or if `wary` the first sign of trouble.

        With nothing watched, go on until z is `polished`, while that is quick.
        """
        progress = Progress(path)
        for _ in range(_ITERATIONS):
            self._budget.spend()
            path.advance()
            # Errors are judged against the first sizes too, which a wild guess would inflate.
            if not path.finite or (guessed and path.shrunk):
                break
            progress.note()
            strict, fair = accuracy(path, self._tol, self._watch)
            if strict <= 1:
                rank = Rank(_STRICT, objective_error(path))
            else:
                rank = Rank(_FAIR, strict) if fair <= 1 else Rank(_ROUGH, progress.errors[-1])
            slow = self._rank.grade == _STRICT and not rank < (_STRICT, self._rank.error / 2)
            if rank < self._rank:
                self.best, self._rank = path.point, rank
            if slow or (strict <= 1 and (self._watch is not None or polished(path, self._tol))):
                break
            if strict > 1 and (progress.suspicious() if wary else progress.stalled(20)):
                break
        return self._rank.grade == _STRICT

    def _unbounded(self, path: Path, feasible: Array) -> bool:
        for direction in (path.prediction.v, path.point.v - feasible, self.best.v - feasible):
            self.ray = prove_ray(self._system, self._vectors, direction[: self._n])
            if self.ray is not None:
                self.best = self.best._replace(v=feasible)
                return True
        return False
