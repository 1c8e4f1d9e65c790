"""The QPs of one nonlinear solve, within its iterations and its time."""

import math
from dataclasses import replace
from time import perf_counter

import numpy as np

from dmpc._types import Array
from dmpc.qp.staged import Iterate, StagedQP
from dmpc.qp.status import Status
from dmpc.solvers.log import Log
from dmpc.solvers.method import Solution
from dmpc.solvers.settings import Settings
from dmpc.solvers.staged import StagedSolver

_MOST_LINEARIZATIONS = 300  # unless max_iter is given


class Subproblems:
    """Counts the QPs and their iterations. Each has the shape and the `past` of `qp`."""

    def __init__(self, settings: Settings, deadline: float, qp: StagedQP, past: Array) -> None:
        self._past = past
        self._max_iter, self._deadline, self._qp = settings.max_iter, deadline, qp
        self.iterations = self.linearizations = 0
        self.log, link = None, qp.halo.link
        if settings.verbose:
            self.log = Log(
                link, *(int(link.total(n * qp.steps)) for n in (qp.owned, len(qp.lower)))
            )

    def solve(self, solver: StagedSolver, qp: StagedQP) -> Solution:
        if self._max_iter is None and self.linearizations >= _MOST_LINEARIZATIONS:
            return self.nothing(Status.MAX_ITER)
        if self._max_iter is not None:
            if self.iterations >= self._max_iter:
                return self.nothing(Status.MAX_ITER)
            solver.settings = replace(solver.settings, max_iter=self._max_iter - self.iterations)
        if qp.halo.link.largest(perf_counter() >= self._deadline):
            return self.nothing(Status.TIME_LIMIT)
        solver.update_matrices(qp)
        solution = solver.solve(self._past, self._deadline)
        self.iterations += max(solution.iterations, 1)
        self.linearizations += 1
        return solution

    def nothing(self, status: Status) -> Solution:
        qp = self._qp
        empty = Iterate(np.zeros((qp.owned, qp.steps + 1)), np.zeros((len(qp.lower), qp.steps)))
        return Solution(status, empty, 0, "newton", math.nan, math.nan)
