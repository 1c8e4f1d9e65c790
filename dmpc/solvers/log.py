"""The iteration log that `verbose=True` prints."""

from time import perf_counter

from dmpc.comm.link import Link
from dmpc.qp.status import Status


class Log:
    """The log of one solve. Only the first rank prints."""

    def __init__(self, link: Link, variables: int, rows: int) -> None:
        self._silent, self._started = link.rank > 0, perf_counter()
        self._heading = ""
        self.note(f"dmpc: {variables:,} variables, {rows:,} rows")

    def iteration(self, method: str, count: int, **measures: float) -> None:
        """A line of numbers, under a heading whenever the method or the measures change."""
        names = "".join(f"{name.replace('_', ' '):>17}" for name in measures)
        if (heading := f"{method:<16}{names}") != self._heading:
            self._heading = heading
            self.note(heading)
        self.note(f"{count:>16}" + "".join(f"{value:>17.4e}" for value in measures.values()))

    @staticmethod
    def next_line(count: int) -> int:
        """The first of 1, 2, 5, 10, 20, 50 … after `count`, for methods with many iterations."""
        decade = 10 ** (len(str(count)) - 1)
        return next(k * decade for k in (1, 2, 5, 10) if k * decade > count)

    def note(self, text: str) -> None:
        """A line of text, such as a hand-over with its reason."""
        if not self._silent:
            print(text, flush=True)

    def outcome(self, status: Status, iterations: int, cost: float) -> None:
        milliseconds = 1e3 * (perf_counter() - self._started)
        self.note(f"{status} after {iterations} iterations, {milliseconds:.3g} ms; cost {cost:.8g}")
