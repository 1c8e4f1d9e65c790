"""Solving a staged problem step after step, by whichever method the settings name."""

import math
from functools import cached_property
from typing import Any, NamedTuple

from dmpc._types import Index, Mask
from dmpc.solver.dg import PaperMethod
from dmpc.solver.newton import Newton
from dmpc.solver.qp import QP, Certificate
from dmpc.solver.settings import Settings
from dmpc.solver.staged.dual import COLD, SHIFTED, WARM
from dmpc.solver.staged.fast import FastSolver
from dmpc.solver.staged.flat import Flat
from dmpc.solver.staged.qp import Aim, StagedQP
from dmpc.solver.status import Status

_UNFINISHED = (Status.MAX_ITER, Status.TIME_LIMIT)


class Report(NamedTuple):
    """How a solve ended. A certificate's weights have a column a stage."""

    status: Status
    iterations: int
    method: str
    certificate: Certificate | None = None


class StagedSolver:
    """Holds the plan and the multipliers in `fast`, whichever method found them."""

    def __init__(self, qp: StagedQP, settings: Settings, threads: int) -> None:
        self.settings = settings
        self.fast = FastSolver(qp, settings.tol, threads)
        self._aim: Aim | None = None
        self._last: Status | None = None  # of the solve whose multipliers are held
        self._shift = False
        self._patience = math.inf
        if settings.method == "auto":
            self._patience = _newton_seconds(qp) / self.fast.seconds

    def factorise(self) -> None:
        self.fast.factorise()

    def take_over(self, previous: "StagedSolver", origin: Index, intact: Mask) -> None:
        """Factorise, keeping the multipliers of rows with an origin and intact blocks' factors."""
        self.fast.take_over(previous.fast, origin, intact)
        self._last, self._shift = previous._last, previous._shift

    def aim(self, aim: Aim) -> None:
        self._aim = aim
        self.fast.aim(aim)

    def advance(self) -> None:
        """The next problem lies one stage later."""
        self._shift = True

    def forget(self) -> None:
        self._last = None

    def solve(self, deadline: float) -> Report:
        fast, settings = self.fast, self.settings
        last, self._last = self._last, None
        start = COLD if last is None else SHIFTED if self._shift else WARM
        self._shift = False
        if last in _UNFINISHED:
            # Multipliers of a problem with no solution grow without end, and are worse than none.
            start = WARM if fast.begin(start) >= 0 else COLD
        if settings.method in ("auto", "dg-fast"):
            status, count = fast.solve(start, settings.max_iter, deadline, self._patience)
            report = (
                Report(status, count, "dg-fast") if status else self._flat_solve(deadline, count)
            )
        else:
            fast.begin(start)
            report = self._flat_solve(deadline, 0, warm=start != COLD)
        if report.status is Status.SOLVED or report.status in _UNFINISHED:
            self._last = report.status
        return report

    def memory(self) -> tuple[Any, ...]:
        """All that `restore` needs to make another solver continue in the same way."""
        return self._last, self._shift, self.fast.memory()

    def restore(self, memory: tuple[Any, ...]) -> None:
        self._last, self._shift, arrays = memory
        self.fast.restore(arrays)

    @cached_property
    def _flat(self) -> Flat:
        return Flat(self.fast.qp)

    @cached_property
    def _method(self) -> Newton | PaperMethod:
        qp = self._flat_now()
        if self.settings.method in ("dg", "dg-central"):
            return PaperMethod(qp, central=self.settings.method == "dg-central")
        return Newton(qp)

    def _flat_now(self) -> QP:
        assert self._aim is not None
        return self._flat.qp(self._aim, self.fast.past)

    def _flat_solve(self, deadline: float, spent: int, warm: bool = False) -> Report:
        fast, flat, limit = self.fast, self._flat, self.settings.max_iter
        qp = self._flat_now()
        start = (flat.variables(fast.z[:, 1:]), flat.rows(fast.multipliers)) if warm else None
        outcome = self._method.solve(
            qp,
            tol=self.settings.tol,
            max_iter=None if limit is None else max(limit - spent, 1),
            deadline=deadline,
            watch=flat.watch,
            start=start,
        )
        fast.adopt(flat.staged_variables(outcome.z), flat.staged_rows(outcome.multipliers))
        proof = outcome.certificate
        if proof is not None:
            proof = Certificate(
                flat.staged_rows(proof.rows), flat.staged_variables(proof.bounds), proof.margin
            )
        return Report(outcome.status, spent + outcome.iterations, outcome.method, proof)


def _newton_seconds(qp: StagedQP) -> float:
    """A rough time of a Newton solve, on the scale of `FastSolver.seconds`."""
    return 3e-3 + 4e-7 * qp.steps * qp.halo.link.largest(qp.G.nnz + qp.owned)
