"""The iterations and the time that one solve may spend, over all its methods and phases."""

import time

from dmpc.comm.link import Link
from dmpc.qp.status import Status
from dmpc.solvers.log import Log


class Exhausted(Exception):
    """The budget is spent. All ranks raise it together."""

    def __init__(self, status: Status) -> None:
        self.status = status


class Budget:
    """`deadline` is a reading of `time.perf_counter`. `log` is told how the budget is spent."""

    def __init__(
        self, max_iter: int | None, deadline: float, link: Link, log: Log | None = None
    ) -> None:
        self.max_iter, self.deadline, self.log, self._link = max_iter, deadline, log, link
        self.iterations = 0

    def spend(self) -> None:
        """Count an iteration that is about to begin, or raise `Exhausted`."""
        if self.max_iter is not None and self.iterations >= self.max_iter:
            raise Exhausted(Status.MAX_ITER)
        if self._link.largest(time.perf_counter() >= self.deadline):
            raise Exhausted(Status.TIME_LIMIT)
        self.iterations += 1
