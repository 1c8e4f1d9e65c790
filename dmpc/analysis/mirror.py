"""The neighbours' signals, for a rank that simulates only its own share of a network."""

import numpy as np

from dmpc._types import Array
from dmpc.distributed.borders import Borders
from dmpc.distributed.halo import Halo
from dmpc.distributed.link import Link
from dmpc.model.network import Network
from dmpc.model.signals import Signal


def with_neighbors(net: Network, kind: str) -> Signal:
    """The layout of "x", "u" or "d" in which the neighbours' entries follow the own ones."""
    members: dict = net._subsystems | net._neighbors
    return Signal(kind, members)


class Mirror:
    """Appends the neighbours' entries to own signals. All ranks must make the same calls.

    Without a link, the neighbours' entries are NaN.
    """

    def __init__(self, net: Network, link: Link | None) -> None:
        self._layouts = {kind: with_neighbors(net, kind) for kind in "xud"}
        self._halos = dict.fromkeys("xud", Halo())
        if link is not None:
            borders = Borders.discover(link, net._subsystems, list(net._neighbors))
            self._halos = {kind: _halo(borders, self._layouts[kind]) for kind in "xud"}

    def extend(self, kind: str, own: Array) -> Array:
        """`own`, whose entries lie along the first axis, followed by the neighbours' entries."""
        values = own
        if ghosts := self._layouts[kind].size - len(own):
            values = np.concatenate([own, np.full((ghosts, *own.shape[1:]), np.nan)])
        self._halos[kind].share(values)
        return values


def _halo(borders: Borders, layout: Signal) -> Halo:
    entries = np.arange(layout.size)
    return borders.halo(lambda name: entries[layout.slices[name]])
