"""Running a long kernel on several cores, each on a range of its loop.

Python hands out the ranges, which takes tens of microseconds. That suits passes over large vectors;
a whole loop of short passes belongs in `threads.ThreadPool`.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from itertools import pairwise
from typing import Any

_LEAST_PART = 100_000  # entries of a vector, for which a pass takes several times the hand-over


class Cores:
    """As many of `most` threads as vectors of this size keep busy."""

    def __init__(self, most: int = 1, size: int = 0) -> None:
        self.count = max(min(most, size // _LEAST_PART), 1)
        self._process = -1  # that the threads belong to; a fork has none of them

    def run(self, kernel: Callable[..., Any], length: int, *arguments: Any, sums: int = 0) -> Any:
        """kernel(first, stop, *arguments) on ranges that make up range(length).

        Results that are numbers are added. Of tuples, the first `sums` entries are, and of the
        others the largest counts.
        """
        if self.count == 1:
            return kernel(0, length, *arguments)
        if self._process != os.getpid():
            self._pool, self._process = ThreadPoolExecutor(self.count - 1, "dmpc"), os.getpid()
        own, *others = pairwise(length * k // self.count for k in range(self.count + 1))
        futures = [self._pool.submit(kernel, *part, *arguments) for part in others]
        try:
            results = [kernel(*own, *arguments), *(future.result() for future in futures)]
        except BaseException:  # such as Ctrl-C: nobody may still be writing afterwards
            wait(futures)
            raise
        if not isinstance(results[0], tuple):
            return None if results[0] is None else sum(results)
        columns = zip(*results, strict=True)
        return tuple(sum(column) if k < sums else max(column) for k, column in enumerate(columns))


ONE_CORE = Cores()
