"""Whether an MPI launcher started this process. MPI is imported only if one did."""

import os
from typing import Any


def _setting(*names: str) -> int | None:
    values = (os.environ.get(name, "") for name in names)
    return next((int(value) for value in values if value.isdecimal()), None)


def _rank() -> int | None:
    return _setting("PMI_RANK", "OMPI_COMM_WORLD_RANK", "PMIX_RANK")


def is_first() -> bool:
    """Whether this process is the one that prints and writes files."""
    return not _rank()


def communicator() -> Any:
    """The communicator of all ranks, or `None` for a lone process."""
    size = _setting("PMI_SIZE", "OMPI_COMM_WORLD_SIZE")
    if _rank() is None or size == 1:
        return None
    try:
        from dmpc.comm.mpi import world

        comm = world()
    except (ImportError, RuntimeError) as error:
        raise ValueError(
            f"running under mpiexec needs mpi4py and an MPI library, which the extra dmpc[mpich] "
            f"brings: {error}"
        ) from None
    if size not in (None, comm.Get_size()):
        raise ValueError(
            f"mpiexec started {size} ranks, but mpi4py sees {comm.Get_size()}; use the mpiexec of "
            "the MPI library that mpi4py loads"
        )
    return comm
