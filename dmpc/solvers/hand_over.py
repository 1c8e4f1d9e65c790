"""Running `dg-fast` in slices, and seeing early when Newton's method will finish sooner."""

import math
from collections.abc import Callable
from time import perf_counter

from dmpc._types import Array
from dmpc.comm.link import Link
from dmpc.qp.status import Status
from dmpc.solvers.dual_cg.loop import BROKEN, CONVERGED, COUNT, EXCESS
from dmpc.solvers.log import Log

MOST_ITERATIONS = 200_000  # where the user sets no max_iter
_FIRST_REVIEW = 30.0  # iterations
_SLICE = 0.1  # seconds between two chances for Ctrl-C


def race(
    run: Callable[[int], int],
    memory: Array,
    link: Link,
    *,
    max_iter: int | None,
    deadline: float,
    seconds: float,
    patience: Callable[[], float] | None = None,
    log: Log | None = None,
) -> Status | None:
    """Call `run(until)`, which continues `ascend` on `memory`, until there is an outcome.

    `seconds` is a rough time of one iteration, and `patience()` the number of iterations that
    would cost as much as a Newton solve; all ranks must give the same. With it, `None` means that
    Newton should take over. That decision never reads the clock, so it can be repeated.
    """
    limit = MOST_ITERATIONS if max_iter is None else max_iter
    stride = int(_SLICE / seconds) + 1
    review = min(_FIRST_REVIEW, limit)
    reviewed, begun = (0.0, math.inf), perf_counter()
    while True:
        if deadline < math.inf:
            left = -link.largest(perf_counter() - deadline)
            if left <= 0 and memory[COUNT] > 0:
                return Status.TIME_LIMIT
            if link.size > 1:  # only the clock knows how slow the links are
                done = memory[COUNT]
                seconds = link.largest(perf_counter() - begun) / done if done else math.inf
            stride = int(min(max(left, 0.0) / 8, _SLICE) / seconds) + 1
        line = log.next_line(int(memory[COUNT])) if log else math.inf
        code = run(int(min(memory[COUNT] + stride, review, line)))
        if log and (memory[COUNT] == line or code == CONVERGED):
            log.iteration("dual CG", int(memory[COUNT]), error_ratio=memory[EXCESS])
        if code == CONVERGED:
            return Status.SOLVED
        if code == BROKEN:
            if log and patience:
                log.note("hand-over to the interior-point method: rounding errors stop dual CG")
            return Status.NUMERICAL if patience is None else None
        count, excess = float(memory[COUNT]), float(memory[EXCESS])
        if count >= limit:
            return None if max_iter is None and patience else Status.MAX_ITER
        if count >= int(review):
            worth = patience() if patience else math.inf
            if _too_slow(reviewed, (count, excess), worth):
                if log:
                    log.note("hand-over to the interior-point method: dual CG converges too slowly")
                return None
            reviewed, review = (count, excess), min(max(1.5 * review, worth / 20), limit)


def _too_slow(then: tuple[float, float], now: tuple[float, float], patience: float) -> bool:
    """Whether, at the rate between two (count, excess) readings, Newton would finish first."""
    if now[0] >= 2 * patience:
        return True
    if then[0] == 0 or patience == math.inf:
        return False
    if not 0 < now[1] < then[1]:
        return True
    rate = math.log(then[1] / now[1]) / (now[0] - then[0])
    return math.log(now[1]) > rate * patience / 3  # the easy parts of the error go first
