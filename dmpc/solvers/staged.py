"""Solving a staged problem step after step, by whichever method the settings name."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from dmpc._types import Array
from dmpc.qp.staged import Iterate, RowMap, StagedQP
from dmpc.qp.status import Status
from dmpc.solvers.budget import Budget
from dmpc.solvers.dual_cg.staged import DualCG
from dmpc.solvers.interior_point import prepare
from dmpc.solvers.log import Log
from dmpc.solvers.method import Solution
from dmpc.solvers.settings import Settings
from dmpc.solvers.stacked import Stacked

_SET_UP_AT_ONCE = 10_000  # variables
_UNFINISHED = (Status.MAX_ITER, Status.TIME_LIMIT)


class StagedSolver:
    """Chooses the method for each solve, and keeps the iterate from one solve to the next.

    Given the solver of a `previous` pattern and a `row_map`, it starts from what that one knew.
    """

    def __init__(
        self,
        qp: StagedQP,
        settings: Settings,
        threads: int = 1,
        previous: "StagedSolver | None" = None,
        row_map: RowMap | None = None,
    ) -> None:
        self.qp, self.settings = qp, settings
        self.iterate: Iterate | None = None  # where the next solve starts
        self._last: Status | None = previous._last if previous else None
        self._shift: bool = previous._shift if previous else False
        self._handed_over: bool = previous._handed_over if previous else False
        self._used_newton: bool = previous._used_newton if previous else False
        self._stacked: Stacked | None = None
        self.dual_cg: DualCG | None = None
        if settings.method == "dg-fast" or (settings.method == "auto" and DualCG.supports(qp)):
            earlier = previous.dual_cg if previous else None
            if previous and earlier and previous.iterate:
                earlier.load(previous.iterate)
            self.dual_cg = DualCG(qp, settings, threads, earlier, row_map)
            if previous and earlier and previous.iterate:
                self.iterate = self.dual_cg.iterate
        if self.dual_cg is None:
            self._stacked = Stacked(qp, settings)
        elif settings.method == "auto" and (self._used_newton or not previous):
            prepare()
            if qp.halo.link.total(qp.owned * qp.steps) <= _SET_UP_AT_ONCE:
                self._stacked, _ = Stacked(qp, settings), self._patience

    @property
    def spent(self) -> bool:
        """Whether a later solver has taken over this one's memory."""
        return self.dual_cg is not None and self.dual_cg.spent

    def update_vectors(self, qp: StagedQP) -> None:
        """Take a problem with the same matrices."""
        self._leave_dual_cg_unless_it_supports(qp)
        for method in (self.dual_cg, self._stacked):
            if method:
                method.update_vectors(qp)
        self.qp = qp

    def update_matrices(self, qp: StagedQP) -> None:
        """Take a problem with the same pattern."""
        self._leave_dual_cg_unless_it_supports(qp)
        for method in (self.dual_cg, self._stacked):
            if method:
                method.update_matrices(qp)
        self.qp = qp

    def _leave_dual_cg_unless_it_supports(self, qp: StagedQP) -> None:
        if self.settings.method == "auto" and self.dual_cg and not DualCG.supports(qp):
            self.iterate, self.dual_cg = self.iterate and self.iterate.copy(), None

    def start_from(self, iterate: Iterate | None) -> None:
        """Let the next solve start from this point as it is, or from cold."""
        self.iterate, self._shift = iterate, False
        self._last = None if iterate is None else Status.SOLVED

    def advance(self) -> None:
        """The next problem lies one stage later."""
        self._shift = True

    def forget(self) -> None:
        self.start_from(None)

    @property
    def progress(self) -> str:
        """What the next solve starts from, in words that follow the name of a call."""
        return (
            " from a cold start" if self._last is None else f" after a plan that was {self._last}"
        )

    def solve(self, past: Array, deadline: float = math.inf) -> Solution:
        """Solve with z[:, 0] = past. The solution's iterate is valid until the next call."""
        qp, settings, dual_cg = self.qp, self.settings, self.dual_cg
        link, log = qp.halo.link, None
        if settings.verbose:
            log = Log(link, *(int(link.total(n * qp.steps)) for n in (qp.owned, len(qp.lower))))
        budget = Budget(settings.max_iter, deadline, link, log)
        start, shift, last = self.iterate, self._shift, self._last
        self.forget()
        self._handed_over &= start is not None
        solution = None
        if dual_cg:
            if start and last in _UNFINISHED:
                # Multipliers of a problem with no solution grow without end: worse than none.
                start = dual_cg.iterate if dual_cg.dual_value(past, start, shift) >= 0 else None
                shift = False
            patience = self._patience_now if settings.method == "auto" else None
            solution = dual_cg.attempt(past, start, shift, budget, patience)
            if solution is None:
                start, shift = (dual_cg.iterate if start and dual_cg.finite else None), False
        if solution is None:
            self._stacked = self._stacked or Stacked(qp, settings)
            solution = self._stacked.solve(past, start, shift, budget)
        self._handed_over = solution.method == "newton"
        self._used_newton |= self._handed_over
        if solution.status is Status.SOLVED or solution.status in _UNFINISHED:
            self.iterate, self._last = solution.iterate, solution.status
        if log:
            log.outcome(solution.status, solution.iterations, solution.cost)
        return solution

    def memory(self) -> tuple[Any, ...]:
        """All that `restore` needs to make another solver continue in the same way."""
        iterate, own = self.iterate and self.iterate.copy(), self.dual_cg and self.dual_cg.memory()
        held = self.dual_cg is not None and self.iterate is self.dual_cg.iterate
        return self._last, self._shift, self._handed_over, iterate, held, own

    def restore(self, memory: tuple[Any, ...]) -> None:
        self._last, self._shift, self._handed_over, self.iterate, held, own = memory
        if self.dual_cg and own is not None:
            self.dual_cg.restore(own)
            if held:
                self.iterate = self.dual_cg.iterate

    def _patience_now(self) -> float:
        """Less if the last solve was Newton's: this one is then likely hard, and Newton warm."""
        return self._patience / (3 if self._handed_over else 1)

    @cached_property
    def _patience(self) -> float:
        assert self.dual_cg
        return _newton_seconds(self.qp) / self.dual_cg.seconds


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
