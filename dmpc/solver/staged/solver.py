"""Solving a staged problem step after step, by whichever method the settings name."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dmpc.solver.dg import PaperMethod
from dmpc.solver.newton import Newton, prepare
from dmpc.solver.qp import Certificate
from dmpc.solver.settings import Settings
from dmpc.solver.staged.carry import Kinship
from dmpc.solver.staged.dual import COLD, SHIFTED, WARM
from dmpc.solver.staged.fast import FastSolver
from dmpc.solver.staged.flat import Flat
from dmpc.solver.staged.qp import Aim, StagedQP
from dmpc.solver.status import Status

_SET_UP_AT_ONCE = 10_000  # variables
_FAST_FIRST = ("auto", "dg-fast")
_UNFINISHED = (Status.MAX_ITER, Status.TIME_LIMIT)


class Report(NamedTuple):
    """How a solve ended. A certificate's weights have a column a stage."""

    status: Status
    iterations: int
    method: str
    certificate: Certificate | None = None


class StagedSolver:
    """Holds the plan and the multipliers in `fast`, whichever method found them."""

    def __init__(
        self,
        qp: StagedQP,
        settings: Settings,
        threads: int,
        previous: "StagedSolver | None",
        kinship: Kinship,
    ) -> None:
        self.settings = settings
        # Recycling spends `previous`. Ranks and the other methods may yet refuse the problem.
        recycle = qp.halo.link.size == 1 and settings.method in _FAST_FIRST
        earlier = previous.fast if previous else None
        self.fast: FastSolver = FastSolver(qp, settings.tol, threads, earlier, kinship, recycle)
        self.aim(Aim(np.zeros((qp.owned, 1)), np.zeros((len(qp.lower), 1))))
        # The status of the solve whose multipliers are held.
        self._last: Status | None = previous._last if previous else None
        self._shift: bool = previous._shift if previous else False
        self._handed_over: bool = previous._handed_over if previous else False
        self._used_newton: bool = previous._used_newton if previous else False
        self._expect_newton = self._used_newton or not previous

    def aim(self, aim: Aim) -> None:
        self._aim = aim
        self.fast.aim(aim)

    def get_ready(self) -> None:
        """Set up the method that works on the flat problem, so that no step pays for that.

        `auto` waits until Newton is needed if the problem is large, because its factors may take
        gigabytes, and after a change if the controller has done without Newton so far.
        """
        method, qp = self.settings.method, self.fast.qp
        if method == "auto" and self._expect_newton:
            prepare()
            if qp.halo.link.total(qp.owned * qp.steps) <= _SET_UP_AT_ONCE:
                _ = self._method, self._patience
        elif method not in _FAST_FIRST:
            _ = self._method

    def advance(self) -> None:
        """The next problem lies one stage later."""
        self._shift = True

    def forget(self) -> None:
        self._last = None

    @property
    def progress(self) -> str:
        """What the next solve starts from, in words that follow the name of a call."""
        return (
            " from a cold start" if self._last is None else f" after a plan that was {self._last}"
        )

    def solve(self, deadline: float) -> Report:
        fast, settings = self.fast, self.settings
        last, self._last = self._last, None
        start = COLD if last is None else SHIFTED if self._shift else WARM
        self._shift = False
        self._handed_over &= start != COLD
        if last in _UNFINISHED:
            # Multipliers of a problem with no solution grow without end, and are worse than none.
            start = WARM if fast.begin(start) >= 0 else COLD
        if settings.method in _FAST_FIRST:
            patience = self._patience_now if settings.method == "auto" else None
            status, count = fast.solve(start, settings.max_iter, deadline, patience)
            report = (
                Report(status, count, "dg-fast")
                if status
                else self._flat_solve(deadline, count, warm=start != COLD and fast.finite)
            )
        else:
            fast.begin(start)
            report = self._flat_solve(deadline, 0, warm=start != COLD)
        self._handed_over = report.method == "newton"
        self._used_newton |= self._handed_over
        if report.status is Status.SOLVED or report.status in _UNFINISHED:
            self._last = report.status
        return report

    def memory(self) -> tuple[Any, ...]:
        """All that `restore` needs to make another solver continue in the same way."""
        return self._last, self._shift, self._handed_over, self.fast.memory()

    def restore(self, memory: tuple[Any, ...]) -> None:
        self._last, self._shift, self._handed_over, arrays = memory
        self.fast.restore(arrays)

    def _patience_now(self) -> float:
        """Less if the last solve was Newton's: this one is then likely hard, and Newton warm."""
        return self._patience / (3 if self._handed_over else 1)

    @cached_property
    def _patience(self) -> float:
        return _newton_seconds(self.fast.qp) / self.fast.seconds

    @cached_property
    def _flat(self) -> Flat:
        return Flat(self.fast.qp)

    @cached_property
    def _method(self) -> Newton | PaperMethod:
        qp = self._flat.qp(self._aim, self.fast.past)
        if self.settings.method in ("dg", "dg-central"):
            return PaperMethod(qp, self.settings.method == "dg-central", self.fast.qp.names)
        return Newton(qp)

    def _flat_solve(self, deadline: float, spent: int, warm: bool = False) -> Report:
        fast, flat, limit = self.fast, self._flat, self.settings.max_iter
        origin = flat.origin(self._aim, fast.past)
        if not isinstance(self._method, Newton):
            origin[:] = 0.0  # the paper's methods keep the paper's variables
        start = None
        if warm:
            start = flat.variables(fast.z[:, 1:] - origin), flat.rows(fast.multipliers)
        outcome = self._method.solve(
            flat.qp(self._aim, fast.past, origin),
            tol=self.settings.tol,
            max_iter=None if limit is None else max(limit - spent, 1),
            deadline=deadline,
            watch=flat.watch._replace(origin=flat.variables(origin)[flat.watch.index]),
            start=start,
        )
        z = flat.staged_variables(outcome.z) + origin
        z = np.clip(z, fast.qp.lb[:, None], fast.qp.ub[:, None])
        fast.adopt(z, flat.staged_rows(outcome.multipliers))
        proof = outcome.certificate and flat.staged_certificate(outcome.certificate)
        if proof:
            proof = self._earliest(proof, deadline)
        return Report(outcome.status, spent + outcome.iterations, outcome.method, proof)

    def _earliest(self, proof: Certificate, deadline: float) -> Certificate:
        """A proof from fewer stages, if there is one: the first conflict is the smallest."""
        staged = self.fast.qp
        used = np.flatnonzero(proof.rows.any(axis=0) | proof.bounds.any(axis=0))
        stages = staged.halo.link.largest(used.max(initial=0) + 1)
        steps = 1
        while steps < stages and 2 * steps <= staged.steps:
            flat = Flat(staged, steps)
            qp = flat.qp(self._aim, self.fast.past, flat.origin(self._aim, self.fast.past))
            outcome = Newton(qp).solve(qp, tol=self.settings.tol, deadline=deadline)
            if outcome.certificate:
                return flat.staged_certificate(outcome.certificate)
            steps *= 2
        return proof


def _newton_seconds(qp: StagedQP) -> float:
    """A rough time of a Newton solve, on the scale of `FastSolver.seconds`.

    A factorisation costs the square of the graph's width. That is taken as the root of the number
    of cycles, which is right for chains and for lattices.
    """
    G, blocks = qp.G, len(np.unique(qp.row_block))
    target, source = np.repeat(qp.row_block, np.diff(G.indptr)), qp.variable_block[G.indices // 2]
    first, second = np.minimum(target, source), np.maximum(target, source)
    edges = len(np.unique((first * (second.max(initial=0) + 1) + second)[first != second]))
    rows = len(qp.lower)
    width = min((1 + math.sqrt(max(edges - blocks, 0))) * rows / max(blocks, 1) * qp.steps, rows)
    a_stage = 2.5e-7 * (G.nnz + qp.owned) + rows * min(4e-10 * width**2, 3e-4)
    return 3e-3 + qp.steps * qp.halo.link.largest(a_stage)
