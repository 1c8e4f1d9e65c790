"""The link over MPI. Every wait has a time-out, and only plain buffers are sent."""

import atexit
import json
import os
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray

from dmpc._types import Array
from dmpc.distributed.link import CommunicationError, Link, Traffic

_TAG = 27_182
_SPIN = 2e-3  # seconds of polling before a wait starts to sleep
_yield = getattr(os, "sched_yield", lambda: None)
_ERRORS: dict[str, type[Exception]] = {
    kind.__name__: kind for kind in (ValueError, TypeError, MemoryError)
}
_abandoned: list[object] = []  # requests that timed out; MPI may still write to their buffers


def world() -> Any:
    """The communicator of all ranks that `mpiexec` started."""
    return MPI.COMM_WORLD


class MPILink(Link):
    """A link that gives up after `timeout` seconds without an answer, and then stays broken."""

    def __init__(self, comm: Any, timeout: float) -> None:
        if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
            raise TypeError(
                f"comm must be an mpi4py communicator such as MPI.COMM_WORLD, got {comm!r:.80}"
            )
        self._comm = comm
        self._timeout = timeout
        self._failure = ""
        self.rank, self.size = comm.Get_rank(), comm.Get_size()

    def __reduce__(self) -> Any:
        raise TypeError("a controller that spans MPI ranks cannot be pickled or copied")

    def reduce(self, sums: ArrayLike = (), maxima: ArrayLike = ()) -> tuple[Array, Array]:
        totals, peaks = np.array(sums, dtype=float), np.array(maxima, dtype=float)
        # MPI's maximum may keep or drop a NaN, depending on the rank; infinity reaches all.
        peaks[peaks != peaks] = np.inf
        self._check()
        self._finish_global(
            [
                self._comm.Iallreduce(MPI.IN_PLACE, values, operation)
                for values, operation in ((totals, MPI.SUM), (peaks, MPI.MAX))
                if values.size
            ],
            (totals, peaks),
        )
        return totals, peaks

    def exchange(
        self, send: Mapping[int, NDArray[Any]], receive: Mapping[int, NDArray[Any]]
    ) -> None:
        self._check()
        requests = [self._comm.Irecv(buffer, rank, _TAG) for rank, buffer in receive.items()]
        requests += [self._comm.Isend(buffer, rank, _TAG) for rank, buffer in send.items()]
        rounds, messages, sent, reductions = self.traffic
        sent += sum(buffer.nbytes for buffer in send.values())
        self.traffic = Traffic(rounds + 1, messages + len(send), sent, reductions)
        self._finish(requests, (send, receive), [*receive, *send])

    def gather(self, values: NDArray[Any]) -> list[NDArray[Any]]:
        self._check()
        mine, lengths = np.array([len(values)], np.int64), np.empty(self.size, np.int64)
        self._finish_global([self._comm.Iallgather(mine, lengths)], (mine, lengths))
        values, joined = np.ascontiguousarray(values), np.empty(lengths.sum(), values.dtype)
        request = self._comm.Iallgatherv(values, (joined, lengths.tolist()))
        self._finish_global([request], (values, joined))
        return np.split(joined, np.cumsum(lengths)[:-1])

    def gather_json(self, value: Any) -> list[Any]:
        texts = self.gather(np.frombuffer(json.dumps(value).encode(), np.uint8))
        return [json.loads(text.tobytes()) for text in texts]

    @contextmanager
    def together(self) -> Iterator[None]:
        error = None
        try:
            yield
        except CommunicationError:
            raise
        except Exception as caught:
            error = caught
        if not self.total(error is not None):
            return
        reports = self.gather_json(None if error is None else (type(error).__name__, str(error)))
        if error is not None:
            raise error
        rank, (kind, message) = next((r, report) for r, report in enumerate(reports) if report)
        raise _ERRORS.get(kind, RuntimeError)(f"on rank {rank}: {message}")

    def _check(self) -> None:
        if self._failure:
            raise CommunicationError(self._failure)

    def _finish_global(self, requests: list[Any], buffers: object) -> None:
        self.traffic = self.traffic._replace(reductions=self.traffic.reductions + 1)
        self._finish(requests, buffers, [])

    def _finish(self, requests: list[Any], buffers: object, peers: list[int]) -> None:
        started = time.monotonic()
        try:
            while not MPI.Request.Testall(requests):
                waited = time.monotonic() - started
                if waited > self._timeout:
                    silent = sorted({p for p, r in zip(peers, requests) if not r.Test()})  # noqa: B905
                    who = f"rank {', '.join(map(str, silent))}" if silent else "some rank"
                    raise TimeoutError(f"{who} gave no answer within {self._timeout:g} s")
                if waited > _SPIN:
                    time.sleep(min(waited / 50, 0.01))
                else:
                    _yield()
        except (TimeoutError, MPI.Exception) as error:
            self._abandon(requests, buffers, str(error))
            raise CommunicationError(self._failure) from None
        except KeyboardInterrupt:
            self._abandon(requests, buffers, "an exchange was interrupted")
            raise

    def _abandon(self, requests: list[Any], buffers: object, reason: str) -> None:
        self._failure = (
            f"rank {self.rank} lost contact: {reason}. A rank has died or frozen, a link is cut, "
            "or the ranks did not make the same calls. No result was computed; restart the job."
        )
        if not _abandoned:
            atexit.register(_abort, self._comm)
        _abandoned.append((requests, buffers))


def _abort(comm: Any) -> None:
    """End the job, because MPI_Finalize would wait for the lost rank for ever."""
    sys.stdout.flush()
    sys.stderr.flush()
    comm.Abort(1)
