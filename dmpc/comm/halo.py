"""Copies of the neighbours' boundary values."""

from dataclasses import dataclass, field

import numpy as np

from dmpc._types import Array, Index, Mask
from dmpc.comm.link import Link


@dataclass(frozen=True)
class Halo:
    """Which entries of a vector are mirrored between ranks.

    A rank's vector holds its own entries, then ghosts: copies of entries that neighbours own.
    `exports[r]` lists the own entries that rank r mirrors, in the order of r's `imports`.
    Both have the same keys; either list may be empty. Entries lie along the first axis.
    """

    link: Link = field(default_factory=Link)
    exports: dict[int, Index] = field(default_factory=dict)
    imports: dict[int, Index] = field(default_factory=dict)

    def share(self, values: Array) -> None:
        """Overwrite the ghosts with their owners' values."""
        for rank, arrived in self._exchange(values, self.exports, self.imports).items():
            values[self.imports[rank]] = arrived

    def collect(self, values: Array, combine: np.ufunc = np.add) -> None:
        """Combine what stands in the ghosts into their owners' entries."""
        for rank, arrived in self._exchange(values, self.imports, self.exports).items():
            own = self.exports[rank]
            values[own] = combine(values.take(own, 0), arrived, out=arrived)

    def narrowed(self, used: Mask) -> "Halo":
        """The halo of only those ghosts that each rank has a use for."""
        wanted = self.link.swap({rank: used[index] for rank, index in self.imports.items()})
        exports = {rank: index[wanted[rank]] for rank, index in self.exports.items()}
        imports = {rank: index[used[index]] for rank, index in self.imports.items()}
        return Halo(self.link, exports, imports)

    def _exchange(
        self, values: Array, outgoing: dict[int, Index], incoming: dict[int, Index]
    ) -> dict[int, Array]:
        if not outgoing:
            return {}
        arrived = {
            rank: np.empty((len(index), *values.shape[1:]), values.dtype)
            for rank, index in incoming.items()
            if len(index)
        }
        packed = {rank: values.take(index, 0) for rank, index in outgoing.items() if len(index)}
        self.link.exchange(packed, arrived)
        return arrived
