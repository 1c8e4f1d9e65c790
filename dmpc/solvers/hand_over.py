"""Running dual CG within a budget, and the rule by which it hands over to the interior point."""

import math
from collections.abc import Callable
from time import perf_counter

from dmpc.comm.link import Link
from dmpc.qp.status import Status
from dmpc.solvers.budget import Budget
from dmpc.solvers.dual_cg.dual import State
from dmpc.solvers.dual_cg.loop import BREAKDOWN, CONVERGED

SOLVED = Status.SOLVED  # looking up a member is slow enough to show in a small step
_MAX_ITER = 200_000  # where the user sets none
_SLICE = 0.1  # seconds between two chances for Ctrl-C
_CLOCK_READINGS = 8  # in the time that is left, since an iteration's time is known only roughly

# Progress is reviewed at growing intervals. An earlier review would see only the fast start.
_FIRST_REVIEW, _REVIEW_GROWTH = 30, 1.5
_SECOND_REVIEW = 1 / 20  # of the break-even count, at the earliest
_LEAST_SECONDS = 6e-4  # of dual CG before that review: calling the other method costs as much
_SLOWDOWN = 3.0  # to expect, because the easy parts of the error go first
_DIVERGED = 1e25  # of the error over the tolerance; no cold start is that far off
_OVERRUN = 2.0  # times the break-even count, at which dual CG ends whatever its rate


def run_or_hand_over(
    run_until: Callable[[int], int],
    state: State,
    budget: Budget,
    link: Link,
    seconds: float,
    break_even: Callable[[], float] | None,
) -> Status | None:
    """Call `run_until(iteration)`, which continues the loop on `state`, until there is an outcome.

    `seconds` is a rough time of one iteration, and `break_even()` the number of iterations that
    cost as much as an interior-point solve; all ranks must give the same. With it, `None` means
    that the other method should take over. That never depends on the clock, so it can be repeated.
    """
    count, log, timed = state.iteration, budget.log, budget.deadline < math.inf
    others = budget.iterations - count
    limit = _MAX_ITER if budget.max_iter is None else budget.max_iter - others
    stride, review, first = _SLICE / seconds, _FIRST_REVIEW, (0, math.inf)
    least = _LEAST_SECONDS / seconds
    begun = perf_counter() if timed else 0.0
    while True:
        if timed:
            left = -link.largest(perf_counter() - budget.deadline)
            if left <= 0 and count > 0:
                return Status.TIME_LIMIT
            if link.size > 1:  # only the clock knows how slow the links are
                seconds = link.largest(perf_counter() - begun) / count if count else math.inf
            stride = min(max(left, 0.0) / _CLOCK_READINGS, _SLICE) / seconds
        line = limit
        if log:  # an iterate's error is known only in the next iteration
            line = log.next_line(count - 1) + 1 if count else 1
        code = run_until(int(min(count + 1 + stride, review, line, limit)))
        count = state.iteration
        budget.iterations = others + count
        if log and (count == line or code == CONVERGED):
            measures = {"error": state.error, "tolerance": state.tolerance}
            shown = count if code == CONVERGED else count - 1
            log.iteration("dual CG", shown, **measures, step_size=state.step_size)
        if code == CONVERGED:
            return SOLVED

        reason = None
        if code == BREAKDOWN:
            if not break_even:
                return Status.NUMERICAL
            reason = "rounding errors hide the dual gradient"
        elif count >= limit:
            if not break_even or budget.max_iter is not None:
                return Status.MAX_ITER
            reason = "dual CG has used up its iterations"
        elif count >= review:
            worth = break_even() if break_even else math.inf
            now = count, state.error / state.tolerance if state.tolerance > 0 else math.inf
            reason = break_even and _too_slow(first, now, worth)
            first = first if first[0] else now  # a rate over a short span would judge a plateau
            earliest = max(_SECOND_REVIEW * worth, least)
            review = int(min(max(_REVIEW_GROWTH * count, earliest), limit))
        if reason:
            if log:
                log.note(f"hand-over to the interior-point method at iteration {count}: {reason}")
            return None


def _too_slow(then: tuple[int, float], now: tuple[int, float], break_even: float) -> str | None:
    """The hand-over rule, from two readings of (iteration, error / tolerance). Gives its reason."""
    if now[0] >= _OVERRUN * break_even:
        return f"dual CG has taken over the {break_even:,.0f} iterations that cost as much"
    if _DIVERGED < now[1] < math.inf:
        return "the multipliers of dual CG grow without end"
    if then[0] == 0:
        return None
    if not 0 < now[1] < then[1]:
        return f"the error of dual CG has not fallen since iteration {then[0]}"
    rate = math.log(then[1] / now[1]) / (now[0] - then[0])
    needed = _SLOWDOWN * math.log(now[1]) / rate
    if needed > break_even:
        return f"dual CG would need about {needed:,.0f} more, and {break_even:,.0f} cost as much"
    return None
