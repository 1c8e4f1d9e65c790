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
from dmpc.comm.link import CommunicationError, Link, Traffic
from dmpc.comm.partition import HAS_METIS

_TAGS = 2**15  # every MPI library has at least so many
_ERRORS = ValueError, TypeError, MemoryError, Exception  # what other ranks can raise in their turn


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
        self._timeout = timeout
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

    def __reduce__(self) -> Any:
        raise TypeError("a controller that spans MPI ranks cannot be pickled or copied")

    def reduce(self, sums: ArrayLike = (), maxima: ArrayLike = ()) -> tuple[Array, Array]:
        # Each rank adds its maxima into places of its own, so that one operation does for both.
        count, width = np.size(sums), np.size(maxima)
        values = np.zeros(count + width * self.size)
        peaks = values[count:].reshape(self.size, width)
        values[:count], peaks[self.rank] = sums, maxima
        self._globally(lambda: [self._comm.Iallreduce(MPI.IN_PLACE, values, MPI.SUM)])
        return values[:count], np.fmin(peaks.max(axis=0), np.inf)  # NaN becomes infinity

    def exchange(
        self, send: Mapping[int, NDArray[Any]], receive: Mapping[int, NDArray[Any]]
    ) -> None:
        comm, tag = self._comm, self._channel.tag

        def post() -> list[Any]:
            requests = [comm.Irecv(buffer, rank, tag) for rank, buffer in receive.items()]
            return requests + [comm.Isend(buffer, rank, tag) for rank, buffer in send.items()]

        self._channel.complete(post, self._timeout, [*receive, *send])
        rounds, messages, sent, reductions = self.traffic
        sent += sum(buffer.nbytes for buffer in send.values())
        self.traffic = Traffic(rounds + 1, messages + len(send), sent, reductions)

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
        rounds, messages, sent, reductions = self.traffic
        self.traffic = Traffic(rounds, messages, sent, reductions + 1)
