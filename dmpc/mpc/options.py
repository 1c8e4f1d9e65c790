"""A controller's arguments, checked."""

import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any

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
    moves: Any = None  # kept as an int or a tuple of ints
    real_time: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "horizon", positive_integer("horizon", self.horizon))
        if self.threads is not None:
            positive_integer("threads", self.threads)
        object.__setattr__(self, "moves", _moves(self.moves))
        if not isinstance(self.terminal, str | None) or self.terminal not in (None, "equality"):
            raise ValueError(
                f"terminal must be None or 'equality', got {self.terminal!r:.80}; terminal costs "
                "and sets belong to the network (P, constrain, design_terminal)"
            )
        if self.on_failure not in ("raise", "hold"):
            raise ValueError(f"on_failure must be 'raise' or 'hold', got {self.on_failure!r}")
        for name in ("warm_start", "local", "offset_free", "real_time"):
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
            "moves": self.moves,
            "real_time": bool(self.real_time),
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

    @cached_property
    def move_steps(self) -> tuple[int, ...] | None:
        """The steps at which inputs may change, or `None` if that is all of them."""
        if self.moves is None:
            return None
        lengths = (
            self.moves if isinstance(self.moves, tuple) else [1] * min(self.moves, self.horizon)
        )
        steps = tuple(k for k in accumulate(lengths[:-1], initial=0) if k < self.horizon)
        return None if len(steps) == self.horizon else steps

    def unused(self, nonlinear: bool) -> list[str]:
        """A warning for each argument that has no effect."""
        texts, blocks = [], isinstance(self.moves, tuple)
        if self.moves and (sum(self.moves[:-1]) + 1 if blocks else self.moves) > self.horizon:
            texts.append(
                f"moves={list(self.moves) if blocks else self.moves!r:.80} has moves beyond the "
                f"horizon of {self.horizon} steps; those have no effect"
            )
        if self.real_time and not nonlinear:
            texts.append("real_time=True has no effect, because the network is linear")
        return texts

    @property
    def thread_count(self) -> int:
        """The most threads to use. Numba's setting follows the cores that the process may use."""
        available = numba.config.NUMBA_NUM_THREADS
        return min(self.threads or _MOST_THREADS, available)


def _moves(moves: Any) -> int | tuple[int, ...] | None:
    if moves is None:
        return None
    if isinstance(moves, str | Mapping | set) or not isinstance(moves, Iterable):
        return positive_integer("moves", moves)
    if getattr(moves, "ndim", 1) == 0:
        return positive_integer("moves", moves.item())  # type: ignore[attr-defined]
    lengths = tuple(positive_integer(f"moves[{k}]", length) for k, length in enumerate(moves))
    if not lengths:
        raise ValueError("moves must hold the length of at least one block; None frees all moves")
    return lengths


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
