"""Private copies of a user's communicator, on which every wait has a time-out."""

import atexit
import os
import signal
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

from mpi4py import MPI

from dmpc.comm.serial import CommunicationError

_SPIN = 5e-3  # seconds of polling before a wait starts to sleep
_SLICE = 1e-3  # a yield that takes longer shows that the core is shared
_CROWDED = 50 * _SLICE  # seconds for which waits then sleep at once
_SLEEP_FRACTION, _LONGEST_SLEEP = 0.02, 0.01  # of the wait so far, which bounds the time lost
_ABORT_TIMEOUT = 3  # seconds
_GRACE = 1.0  # seconds for the other ranks to report a failure too, before the job is ended
_yield = getattr(os, "sched_yield", lambda: None)
_BUSY = "an exchange was interrupted, or two threads use one communicator"
_unfinished: dict["Channel", object] = {}  # with the buffers that MPI may still write to


class Channel:
    """What all links over one communicator share. After one failure it stays broken.

    Ranks begin a call on `meeting` and work on `work`. So a rank that has dropped out of a solve
    can never be taken for one that is still in it, and neither meets the user's own messages.
    """

    def __init__(self, comm: Any, timeout: float) -> None:
        self.rank: int = comm.Get_rank()
        self.links = 0
        self.tag = 0  # changes at every meeting, so that no message outlives its call
        self._crowded_until = 0.0
        self._failure = _BUSY
        comm.Set_attr(_KEY, self)
        (self.meeting, first), (self.work, second) = comm.Idup(), comm.Idup()
        self._failure = ""
        self.complete(lambda: [first, second], timeout)

    @classmethod
    def of(cls, comm: Any, timeout: float) -> "Channel":
        """The communicator's channel. It is made once, and freed with the communicator."""
        return comm.Get_attr(_KEY) or cls(comm, timeout)

    def complete(
        self, post: Callable[[], list[Any]], timeout: float, peers: Sequence[int] = ()
    ) -> None:
        """Wait for the requests that `post` starts, each with its rank in `peers` or with all."""
        if self._failure:
            raise self._error()
        self._failure, _unfinished[self] = _BUSY, post
        try:
            requests, started = post(), time.monotonic()
            while not MPI.Request.Testall(requests):
                waited = time.monotonic() - started
                if waited > timeout:
                    raise TimeoutError(f"{_silent(requests, peers)} within {timeout:g} s")
                self._pause(waited)
        except (TimeoutError, MPI.Exception) as error:
            self._failure = (
                f"{str(error).splitlines()[0]}. A rank has died or frozen, a link is cut, or the "
                "ranks did not make the same calls"
            )
            raise self._error() from None
        self._failure = ""
        del _unfinished[self]

    def _pause(self, waited: float) -> None:
        """Let others run. Yielding is quickest, unless a busy process then keeps the core."""
        now = time.monotonic()
        if waited > _SPIN or now < self._crowded_until:
            time.sleep(min(_SLEEP_FRACTION * waited, _LONGEST_SLEEP))
            return
        _yield()
        if time.monotonic() - now > _SLICE:
            self._crowded_until = now + _CROWDED

    def _error(self) -> CommunicationError:
        return CommunicationError(
            f"rank {self.rank} lost contact: {self._failure}. There is no result; restart the job."
        )

    def _free(self) -> None:
        if not self._failure:
            self._failure = "its communicator was freed"
            self.meeting.Free()
            self.work.Free()


def _silent(requests: list[Any], peers: Sequence[int]) -> str:
    ranks = sorted({rank for rank, sent in zip(peers, requests, strict=False) if not sent.Test()})
    return f"no answer from {'rank ' + ', '.join(map(str, ranks)) if ranks else 'some rank'}"


@atexit.register
def _abort() -> None:
    """End the job after a failure, because MPI_Finalize would wait for a lost rank for ever."""
    if _unfinished and not MPI.Is_finalized():
        sys.stdout.flush()
        sys.stderr.flush()
        time.sleep(_GRACE)
        if hasattr(signal, "alarm"):  # Abort, too, may wait on a cut link
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
            signal.alarm(_ABORT_TIMEOUT)
        MPI.COMM_WORLD.Abort(1)


_KEY = MPI.Comm.Create_keyval(delete_fn=lambda comm, key, channel: channel._free())
