"""What a solver may ask of the other processes, and the answers where there are none."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, SupportsFloat

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dmpc._types import Array


class CommunicationError(RuntimeError):
    """Another rank died, froze or cannot be reached."""


class Traffic(NamedTuple):
    """What one rank has sent: neighbour rounds, their messages and bytes, and global operations."""

    rounds: int = 0
    messages: int = 0
    bytes: int = 0
    reductions: int = 0


class Link:
    """The link of a single process, which sends nothing. `MPILink` overrides it.

    Every rank must call the global operations in the same order.
    """

    rank = 0
    size = 1
    traffic = Traffic()

    def reduce(self, sums: ArrayLike = (), maxima: ArrayLike = ()) -> tuple[Array, Array]:
        """Add `sums` and maximise `maxima` over the ranks, entry by entry, in one round."""
        return np.asarray(sums, dtype=float), np.asarray(maxima, dtype=float)

    def total(self, value: SupportsFloat) -> float:
        """The sum of one number over the ranks."""
        return float(value) if self.size == 1 else float(self.reduce(sums=[float(value)])[0][0])

    def largest(self, value: SupportsFloat) -> float:
        """The maximum of one number over the ranks."""
        return float(value) if self.size == 1 else float(self.reduce(maxima=[float(value)])[1][0])

    def exchange(
        self, send: Mapping[int, NDArray[Any]], receive: Mapping[int, NDArray[Any]]
    ) -> None:
        """Send contiguous buffers to neighbours, by rank, and fill the buffers in `receive`."""

    def swap(self, send: Mapping[int, NDArray[Any]]) -> dict[int, NDArray[Any]]:
        """Trade 1-D arrays of one dtype and any length with neighbours that name each other."""
        lengths = {rank: np.zeros(1, np.int64) for rank in send}
        self.exchange({rank: np.array([len(a)], np.int64) for rank, a in send.items()}, lengths)
        received = {rank: np.empty(lengths[rank][0], a.dtype) for rank, a in send.items()}
        self.exchange({rank: np.ascontiguousarray(a) for rank, a in send.items()}, received)
        return received

    def join(self, values: NDArray[Any], lengths: Sequence[int]) -> NDArray[Any]:
        """A new array of all ranks' lines, on every rank. `lengths` says how many each has."""
        return values.copy()

    def gather(self, values: NDArray[Any]) -> list[NDArray[Any]]:
        """Every rank's 1-D array, on every rank. For set-up and results, never for iterations."""
        return [values]

    def gather_json(self, value: Any) -> list[Any]:
        """Every rank's names and numbers, on every rank."""
        return [value]

    @contextmanager
    def together(self, call: str = "another call") -> Iterator[None]:
        """Raise on all ranks if the block raises on any, or if they are not in the same `call`.

        The block must not communicate.
        """
        yield
