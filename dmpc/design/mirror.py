"""The neighbours' signals, for a rank that holds only its own share of a network."""

import numpy as np

from dmpc._types import Array
from dmpc.comm.borders import Borders
from dmpc.comm.halo import Halo
from dmpc.comm.link import Link
from dmpc.model.network import Network
from dmpc.model.signals import Signal


class Mirror:
    """Moves signals across the borders between ranks. All ranks must make the same calls."""

    def __init__(self, net: Network, link: Link) -> None:
        borders = Borders.discover(link, net._subsystems, list(net._neighbors))
        members: dict = net._subsystems | net._neighbors
        self._halos, self._sizes = {}, {}
        for kind in "xud":
            layout = Signal(kind, members)
            self._halos[kind] = _halo(borders, layout)
            self._sizes[kind] = int(layout.starts[len(net)]), layout.size

    def extend(self, kind: str, own: Array) -> Array:
        """The own entries of "x", "u" or "d", along the first axis, then the neighbours'."""
        values = np.empty((self._sizes[kind][1], *own.shape[1:]))
        values[: len(own)] = own
        self._halos[kind].share(values)
        return values

    def fold(self, kind: str, extended: Array) -> Array:
        """The transpose of `extend`, which may overwrite its argument."""
        self._halos[kind].collect(extended)
        return extended[: self._sizes[kind][0]]


def _halo(borders: Borders, layout: Signal) -> Halo:
    return borders.halo(lambda name: np.r_[layout.slices[name]])
