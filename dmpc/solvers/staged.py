"""Solving a staged problem step after step, by whichever method the settings name."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

from dmpc._types import Array
from dmpc.qp.staged import Iterate, RowMap, StagedQP
from dmpc.qp.status import Status
from dmpc.solvers.budget import Budget
from dmpc.solvers.choice import Experience, tracks
from dmpc.solvers.diagnosis import diagnose
from dmpc.solvers.dual_cg.staged import DualCG
from dmpc.solvers.interior_point.staged import StagedInteriorPoint, prepare
from dmpc.solvers.log import Log
from dmpc.solvers.method import Method, Solution
from dmpc.solvers.settings import Settings
from dmpc.solvers.stacked import Stacked

_SET_UP_AT_ONCE = 10_000  # variables, up to which a method that may never run is set up in advance
_UNFINISHED = (Status.MAX_ITER, Status.TIME_LIMIT)

# The methods that run only when they are asked for, and never hand over.
_BY_NAME: dict[str, Callable[[StagedQP, Settings], Method]] = {"dg": Stacked, "dg-central": Stacked}

AnyMethod = TypeVar("AnyMethod", bound=Method)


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
        self.qp, self.settings, self._threads, name = qp, settings, threads, settings.method
        self.iterate: Iterate | None = None  # where the next solve starts
        self._last: Status | None = previous._last if previous else None
        self._shift: bool = previous._shift if previous else False
        self._experience: Experience = previous._experience if previous else Experience()
        # A method takes a changed problem only when it is about to run.
        self._behind: dict[Method, bool] = {}  # and whether it lacks new matrices too
        self.dual_cg: DualCG | None = None
        self.interior_point: StagedInteriorPoint | None = None
        self._named = _BY_NAME[name](qp, settings) if name in _BY_NAME else None

        if name == "dg-fast" or (name == "auto" and tracks(qp) and DualCG.supports(qp)):
            earlier = previous.dual_cg if previous else None
            held = earlier is not None and previous and previous.iterate is earlier.iterate
            stale = previous and earlier in previous._behind
            self.dual_cg = DualCG(qp, settings, threads, None if stale else earlier, row_map)
            self.iterate = self.dual_cg.iterate if held and not stale else None
        if name == "newton" or (name == "auto" and not self.dual_cg):
            self._interior_point().set_up()
        elif name == "auto" and (previous is None or self._experience.handed_over):
            if qp.halo.link.total(qp.owned * qp.steps) <= _SET_UP_AT_ONCE:
                self._interior_point().set_up()
            else:
                prepare(qp)

    @property
    def spent(self) -> bool:
        """Whether a later solver has taken over this one's memory."""
        return self.dual_cg is not None and self.dual_cg.spent

    def update_vectors(self, qp: StagedQP) -> None:
        """Take a problem with the same matrices."""
        self._update(qp, matrices=False)

    def update_matrices(self, qp: StagedQP) -> None:
        """Take a problem with the same pattern."""
        self._update(qp, matrices=True)

    def _update(self, qp: StagedQP, matrices: bool) -> None:
        methods = [m for m in (self.dual_cg, self.interior_point, self._named) if m]
        if self.settings.method != "auto":  # the one method may refuse, before anything changes
            (methods[0].update_matrices if matrices else methods[0].update_vectors)(qp)
        else:
            self._behind = {m: matrices or self._behind.get(m, False) for m in methods}
        self.qp = qp

    def _current(self, method: AnyMethod) -> AnyMethod:
        if method in self._behind:
            (method.update_matrices if self._behind[method] else method.update_vectors)(self.qp)
            del self._behind[method]
        return method

    def _interior_point(self) -> StagedInteriorPoint:
        if self.interior_point is None:
            self.interior_point = StagedInteriorPoint(self.qp, self.settings, self._threads)
        return self._current(self.interior_point)

    def start_from(self, iterate: Iterate | None) -> None:
        """Let the next solve start from this point as it is, or from cold."""
        self.iterate, self._shift = iterate, False
        self._last = None if iterate is None else Status.SOLVED

    def advance(self) -> None:
        """The next problem lies one stage later."""
        self._shift = True

    def forget(self) -> None:
        """Let the next solve go as a new solver's would."""
        self.start_from(None)
        self._experience = Experience()
        if self.interior_point:
            self.interior_point.forget()

    @property
    def progress(self) -> str:
        """What the next solve starts from, in words that follow the name of a call."""
        return (
            " from a cold start" if self._last is None else f" after a plan that was {self._last}"
        )

    def solve(self, past: Array, deadline: float = math.inf) -> Solution:
        """Solve with z[:, 0] = past. The solution's iterate is valid until the next call."""
        qp, link, log = self.qp, self.qp.halo.link, None
        if self.settings.verbose:
            log = Log(link, *(int(link.total(n * qp.steps)) for n in (qp.owned, len(qp.lower))))
        budget = Budget(self.settings.max_iter, deadline, link, log)
        start, shift, unfinished = self.iterate, self._shift, self._last in _UNFINISHED
        self.iterate, self._shift, self._last = None, False, None

        solution, tried = None, False
        if self._named:
            solution = self._named.solve(past, start, shift, budget)
        elif (dual_cg := self.dual_cg) and self._dual_cg_goes_first(log):
            if self._behind:
                self._current(dual_cg)
            if start and unfinished:
                # Multipliers of a problem with no solution grow without end: worse than none.
                start = dual_cg.iterate if dual_cg.is_promising(past, start, shift) else None
                shift = False
            break_even = self._break_even if self.settings.method == "auto" else None
            solution, tried = dual_cg.attempt(past, start, shift, budget, break_even), True
            if solution is None:
                start, shift = (dual_cg.iterate if start and dual_cg.finite else None), False
            elif self._experience.active_limits is not None:
                self._experience = self._experience.after_dual_cg()
        if solution is None:
            solution = self._by_interior_point(past, start, shift, budget, tried)

        if solution.status is Status.SOLVED or solution.status in _UNFINISHED:
            self.iterate, self._last = solution.iterate, solution.status
        if log:
            log.outcome(solution.status, solution.iterations, solution.cost)
        return solution

    def _dual_cg_goes_first(self, log: Log | None) -> bool:
        if self.settings.method != "auto":
            return True
        if not self._experience.favours_dual_cg:
            reason = "dual CG was too slow on the like of this problem"
        elif self._behind.get(self.dual_cg) and not DualCG.supports(self.qp):  # type: ignore[arg-type]
            reason = "the matrices vary along the horizon"
        else:
            return True
        if log:
            log.note(f"straight to the interior-point method: {reason}")
        return False

    def _break_even(self) -> float:
        """The iterations of dual CG that take as long as the interior-point method would."""
        assert self.dual_cg
        return self._interior_point().cost_model.seconds / self.dual_cg.seconds

    def _by_interior_point(
        self, past: Array, start: Iterate | None, shift: bool, budget: Budget, handed_over: bool
    ) -> Solution:
        method = self._interior_point()
        solution = method.solve(past, start, shift, budget)
        if solution.status is Status.NUMERICAL:
            if budget.log:
                budget.log.note("the central path has failed: looking for a conflict")
            return diagnose(
                self.qp, self.settings, past, solution, method.multiplier_sizes(), budget
            )
        if self.dual_cg and solution.status is Status.SOLVED:
            active = method.active_limits()
            self._experience = self._experience.after_interior_point(active, handed_over)
        return solution

    def memory(self) -> tuple[Any, ...]:
        """All that `restore` needs to make another solver continue in the same way."""
        held = self.dual_cg is not None and self.iterate is self.dual_cg.iterate
        iterate = None if held else self.iterate and self.iterate.copy()
        own = [method and method.memory() for method in (self.dual_cg, self.interior_point)]
        return self._last, self._shift, self._experience, iterate, held, *own

    def restore(self, memory: tuple[Any, ...]) -> None:
        self._last, self._shift, self._experience, self.iterate, held, dual, interior = memory
        if self.dual_cg and dual:
            self._current(self.dual_cg).restore(dual)
            if held:
                self.iterate = self.dual_cg.iterate
        if interior:
            self._interior_point().restore(interior)
