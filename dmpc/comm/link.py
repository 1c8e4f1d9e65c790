"""The link between ranks, as the rest of the library gets it. MPI is loaded only if it is used."""

from numbers import Real
from typing import Any

from dmpc.comm.serial import CommunicationError, Link, Traffic

__all__ = ["CommunicationError", "Link", "Traffic", "connect"]

_TIMEOUT = 60.0


def connect(comm: Any, timeout: object = _TIMEOUT) -> Link:
    """The link over an mpi4py communicator, or that of a single process for `None`.

    A bad `timeout` is for the caller to refuse, once there is a link to tell the other ranks.
    """
    if comm is None:
        return Link()
    from dmpc.comm.mpi import MPILink

    usable = isinstance(timeout, Real) and float(timeout) > 0
    return MPILink(comm, float(timeout) if usable else _TIMEOUT)  # type: ignore[arg-type]
