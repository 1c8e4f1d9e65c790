"""The link over MPI. Only plain buffers are sent."""

import json
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray

from dmpc._types import Array
from dmpc.comm.channel import Channel
from dmpc.comm.partition import HAS_METIS
from dmpc.comm.serial import CommunicationError, Link, Traffic

_TAGS = 2**15  # every MPI library has at least so many
_NONE = np.zeros(0)
_ERRORS = ValueError, TypeError, MemoryError, Exception  # what other ranks can raise too


def world() -> Any:
    """The communicator of all ranks that `mpiexec` started."""
    return MPI.COMM_WORLD


class MPILink(Link):
    """A link that gives up after `timeout` seconds without an answer."""

    def __init__(self, comm: Any, timeout: float) -> None:
        if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
            raise TypeError(
                f"comm must be an mpi4py communicator such as MPI.COMM_WORLD, got {comm!r:.80}"
            )
        self.rank, self.size = comm.Get_rank(), comm.Get_size()
        self._timeout, self.traffic = timeout, Traffic()
        self._channel = Channel.of(comm, timeout)
        self._comm = self._channel.work
        self._channel.links += 1
        self._number = self._channel.links
        if self._number == 1 and 0 < self.total(HAS_METIS) < self.size:
            self._channel.links = 0
            raise ValueError(
                "pymetis is installed for some ranks only, so they would cut the network "
                "differently; install it on all hosts or on none"
            )

    @property
    def traffic(self) -> Traffic:
        return Traffic(self._rounds, self._messages, self._bytes, self._reductions)

    @traffic.setter
    def traffic(self, value: Traffic) -> None:
        self._rounds, self._messages, self._bytes, self._reductions = value

    def __reduce__(self) -> Any:
        raise TypeError("a controller that spans MPI ranks cannot be pickled or copied")

    def reduce(self, sums: ArrayLike = (), maxima: ArrayLike = ()) -> tuple[Array, Array]:
        values = np.array(sums, float, ndmin=1)
        count, width = len(values), len(maxima) if isinstance(maxima, tuple) else np.size(maxima)
        if width:  # each rank adds its maxima into places of its own, so one sum does for both
            values = np.concatenate([values, np.zeros(width * self.size)])
            values[count + width * self.rank :][:width] = maxima
        self._globally(lambda: [self._comm.Iallreduce(MPI.IN_PLACE, values, MPI.SUM)])
        if not width:
            return values, _NONE
        peaks = np.maximum.reduce(values[count:].reshape(-1, width))
        return values[:count], np.fmin(peaks, np.inf)  # NaN becomes infinity

    def exchange(
        self, send: Mapping[int, NDArray[Any]], receive: Mapping[int, NDArray[Any]]
    ) -> None:
        comm, tag = self._comm, self._channel.tag

        def post() -> list[Any]:
            requests = [comm.Irecv(buffer, rank, tag) for rank, buffer in receive.items()]
            return requests + [comm.Isend(buffer, rank, tag) for rank, buffer in send.items()]

        self._channel.complete(post, self._timeout, [*receive, *send])
        self._rounds += 1
        self._messages += len(send)
        for buffer in send.values():
            self._bytes += buffer.nbytes

    def join(self, values: NDArray[Any], lengths: Sequence[int]) -> NDArray[Any]:
        joined = np.empty((sum(lengths), *values.shape[1:]), values.dtype)
        first = sum(lengths[: self.rank])
        joined[first : first + len(values)] = values
        counts = [length * int(np.prod(values.shape[1:])) for length in lengths]
        self._globally(lambda: [self._comm.Iallgatherv(MPI.IN_PLACE, (joined, counts))])
        return joined

    def gather(self, values: NDArray[Any]) -> list[NDArray[Any]]:
        lengths = self.join(np.array([len(values)], np.int64), [1] * self.size)
        return np.split(self.join(values, lengths.tolist()), lengths.cumsum()[:-1])

    def gather_json(self, value: Any) -> list[Any]:
        texts = self.gather(np.frombuffer(json.dumps(value).encode(), np.uint8))
        return [json.loads(text.tobytes()) for text in texts]

    @contextmanager
    def together(self, call: str = "another call") -> Iterator[None]:
        error = None
        try:
            yield
        except CommunicationError:
            raise
        except Exception as caught:
            error = caught
        code = zlib.crc32(f"{call} {self._number}".encode())
        signs, channel = np.array([error is not None, code, -code], float), self._channel
        self._globally(lambda: [channel.meeting.Iallreduce(MPI.IN_PLACE, signs, MPI.MAX)])
        channel.tag = (channel.tag + 1) % _TAGS
        if signs[1] != -signs[2]:
            raise self._disagreement(call)
        if signs[0]:
            raise self._shared(error)

    def _disagreement(self, call: str) -> Exception:
        reports = self.gather_json((call, self._number, self._channel.links))
        self._channel.links = max(links for *_, links in reports)
        rank = next(rank for rank, report in enumerate(reports) if report[:2] != reports[0][:2])
        first, other = reports[0][0], reports[rank][0]
        return ValueError(
            "all ranks must make the same calls in the same order, but "
            + (
                f"ranks 0 and {rank} use different controllers"
                if first == other
                else f"rank 0 is in {first} and rank {rank} in {other}"
            )
        )

    def _shared(self, error: Exception | None) -> Exception:
        """This rank's own error, or else that of the first rank that has one."""
        kinds = [isinstance(error, kind) for kind in _ERRORS]
        reports = self.gather_json(None if error is None else (kinds.index(True), str(error)))
        if error is not None:
            return error
        rank, (kind, message) = next((r, report) for r, report in enumerate(reports) if report)
        raised = RuntimeError if _ERRORS[kind] is Exception else _ERRORS[kind]
        return raised(f"on rank {rank}: {message}")

    def _globally(self, post: Callable[[], list[Any]]) -> None:
        self._channel.complete(post, self._timeout)
        self._reductions += 1
