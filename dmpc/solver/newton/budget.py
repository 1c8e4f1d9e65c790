"""The iterations and the time that one solve may spend, over all its phases."""

import time

from dmpc.distributed.link import Link
from dmpc.solver.status import Status


class Exhausted(Exception):
    """The budget is spent. All ranks raise it together."""

    def __init__(self, status: Status) -> None:
        self.status = status


class Budget:
    def __init__(self, max_iter: int | None, deadline: float, link: Link) -> None:
        self._max_iter, self._deadline, self._link = max_iter, deadline, link
        self.iterations = 0

    def spend(self) -> None:
        """Count an iteration that is about to begin, or raise `Exhausted`."""
        if self._max_iter is not None and self.iterations >= self._max_iter:
            raise Exhausted(Status.MAX_ITER)
        if self._link.largest(time.perf_counter() >= self._deadline):
            raise Exhausted(Status.TIME_LIMIT)
        self.iterations += 1
