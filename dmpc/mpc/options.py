"""A controller's arguments, checked."""

import zlib
from dataclasses import dataclass

import numba
import numpy as np

from dmpc.comm.link import Link
from dmpc.estimation.observer import Observer
from dmpc.model.network import Network
from dmpc.solvers.settings import Settings, positive_integer

_MOST_THREADS = 8  # by default; beyond it, memory bandwidth is the limit


@dataclass(frozen=True)
class Options:
    horizon: int
    settings: Settings
    terminal: str | None
    on_failure: str
    warm_start: bool
    local: bool
    observer: Observer | None
    offset_free: bool
    threads: int | None

    def __post_init__(self) -> None:
        object.__setattr__(self, "horizon", positive_integer("horizon", self.horizon))
        if self.threads is not None:
            positive_integer("threads", self.threads)
        if not isinstance(self.terminal, str | None) or self.terminal not in (None, "equality"):
            raise ValueError(
                f"terminal must be None or 'equality', got {self.terminal!r:.80}; terminal costs "
                "and sets belong to the network (P, constrain, design_terminal)"
            )
        if self.on_failure not in ("raise", "hold"):
            raise ValueError(f"on_failure must be 'raise' or 'hold', got {self.on_failure!r}")
        for name in ("warm_start", "local", "offset_free"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise TypeError(f"{name} must be True or False, got {getattr(self, name)!r}")
        if not isinstance(self.observer, Observer | None):
            raise TypeError(f"observer must be True or a dmpc.Observer, got {self.observer!r:.80}")

    def check_agreement(self, net: Network, link: Link) -> None:
        """Raise on all ranks if they were given different options, periods or whole networks."""
        if link.size == 1:
            return
        mine = {
            "horizon": self.horizon,
            **{
                k: v if isinstance(v, str | None) else float(v)
                for k, v in vars(self.settings).items()
            },
            "terminal": self.terminal,
            "on_failure": self.on_failure,
            "warm_start": bool(self.warm_start),
            "local": bool(self.local),
            "observer": self.observer is not None,
            "offset_free": bool(self.offset_free),
            "dt": net.dt,
            "the network (checksum)": None if self.local else _checksum(net),
        }
        first, *others = link.gather_json(mine)
        for rank, theirs in enumerate(others, start=1):
            for name, value in theirs.items():
                if value != first[name]:
                    raise ValueError(
                        f"the ranks disagree on {name}: {first[name]} on rank 0, "
                        f"{value} on rank {rank}"
                    )

    @property
    def thread_count(self) -> int:
        """The most threads to use. Numba's setting follows the cores that the process may use."""
        available = numba.config.NUMBA_NUM_THREADS
        return min(self.threads or _MOST_THREADS, available)


def _checksum(net: Network) -> int:
    """Of the names, the graph and every number."""
    total = 0
    pending: list[object] = [net._subsystems, net._incoming, net._joint]
    while pending:
        item = pending.pop()
        if isinstance(item, np.ndarray):
            total = zlib.crc32(item.tobytes(), total)
        elif isinstance(item, dict):
            total = zlib.crc32(repr(list(item)).encode(), total)
            pending += item.values()
        elif isinstance(item, tuple):
            pending += item
        elif item is not None:
            total = zlib.crc32(repr(item).encode(), total)
    return total
