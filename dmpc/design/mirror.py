"""Ghost copies of the neighbours' signals, for a rank that holds only its part of a network."""

import numpy as np

from dmpc._types import Array
from dmpc.comm.borders import Borders
from dmpc.comm.halo import Halo
from dmpc.comm.link import Link
from dmpc.model.layout import Layout
from dmpc.model.structure import Structure


class Mirror:
    """Moves signals across the borders between ranks. All ranks must make the same calls."""

    def __init__(self, net: Structure, link: Link) -> None:
        self.link, self._count = link, len(net)
        borders = Borders.discover(link, net._subsystems, list(net._neighbors))
        self.layouts = {kind: Layout(kind, net._subsystems | net._neighbors) for kind in "xud"}
        self._halos = {kind: _halo(borders, self.layouts[kind]) for kind in "xu"}
        # A neighbour's disturbances are sent only to ranks that have named them.
        disturbed = [name for name, neighbor in net._neighbors.items() if neighbor.n_d]
        borders = Borders.discover(link, net._subsystems, disturbed)
        self._halos["d"] = _halo(borders, self.layouts["d"])

    def size(self, kind: str) -> int:
        """The number of own entries of "x", "u" or "d"."""
        return int(self.layouts[kind].starts[self._count])

    def extend(self, kind: str, own: Array) -> Array:
        """The own entries, along the first axis, then the neighbours'. It may be `own` itself."""
        if self.link.size == 1:
            return own
        values = np.empty((self.layouts[kind].size, *own.shape[1:]))
        values[: len(own)] = own
        self._halos[kind].share(values)
        return values

    def fold(self, kind: str, extended: Array) -> Array:
        """The transpose of `extend`, which may overwrite its argument."""
        self._halos[kind].collect(extended)
        return extended[: self.size(kind)]


def _halo(borders: Borders, layout: Layout) -> Halo:
    return borders.halo(lambda name: np.r_[layout.slices[name]])
