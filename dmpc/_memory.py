"""Refusing what cannot fit before trying to allocate it."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

# Reading the limits takes about as long as filling a megabyte, so small needs are not checked.
_ALWAYS_FITS = 2**25
# For cgroups v2 and v1, by controller: the files of the limit and the use, and the prefix of the
# statistics that include child groups.
_CGROUP_FILES = {
    "": ("memory.max", "memory.current", ""),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}


class TooLarge(ValueError, MemoryError):
    """A problem that is past a size limit."""


def check_memory(what: str, needed: int) -> None:
    """Raise if `needed` bytes are more than this process can get."""
    if needed <= _ALWAYS_FITS:
        return
    free, cap = min(_headrooms())
    if needed > free:
        raise TooLarge(
            f"{what}, which need about {_size(needed)} of memory; {_size(free)} is free{cap}"
        )


def _size(count: int) -> str:
    return f"{count / 10**9:,.1f} GB" if count >= 10**9 else f"{max(count, 0) / 10**6:.0f} MB"


def _headrooms() -> Iterator[tuple[int, str]]:
    """The bytes left under each limit, and the words that name it."""
    import psutil

    yield psutil.virtual_memory().available, ""
    if sys.platform == "linux":
        import resource

        used = psutil.Process().memory_info()
        for kind, flag, taken in (
            (resource.RLIMIT_AS, "-v", used.vms),
            (resource.RLIMIT_DATA, "-d", used.data),
        ):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield limit - taken, f" under ulimit {flag}"
        for left in _cgroup_headrooms(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")):
            yield left, " under the container's limit"


def _cgroup_headrooms(membership: Path, mount: Path) -> Iterator[int]:
    """The bytes left in the process's control group and each one above it.

    A container may mount its own group as the root, so folders that are missing are passed over.
    """
    for line in membership.read_text().splitlines() if membership.exists() else ():
        _, controllers, path = line.split(":", 2)
        controller = "memory" if "memory" in controllers.split(",") else controllers
        if controller not in _CGROUP_FILES:
            continue
        limit, use, prefix = _CGROUP_FILES[controller]
        group = Path(path.lstrip("/"))
        for folder in (mount / controller / part for part in (group, *group.parents)):
            with suppress(OSError, ValueError):  # no such group, or its limit is "max"
                left = int((folder / limit).read_text()) - int((folder / use).read_text())
                yield left + _file_cache(folder, prefix)


def _file_cache(folder: Path, prefix: str) -> int:
    """Cached files count as used, but the kernel drops them before it enforces the limit."""
    keys = f"{prefix}active_file", f"{prefix}inactive_file"
    with suppress(OSError):
        lines = (folder / "memory.stat").read_text().splitlines()
        return sum(int(line.split()[1]) for line in lines if line.split()[0] in keys)
    return 0
