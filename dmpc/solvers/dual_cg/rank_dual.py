"""The `Dual` of one rank's part of a staged problem. Python runs the loop, and calls MPI."""

import numpy as np

from dmpc.comm.halo import Halo
from dmpc.solvers.dual_cg.staged_dual import StagedDual


class RankDual(StagedDual):
    def connect(self, halo: Halo) -> None:
        """Follow `set_up`."""
        self._halo = halo = halo.narrowed(np.diff(self.Gt.start[: 2 * self.variables + 1 : 2]) > 0)
        self._z, self._Gt_p = (lines.reshape(-1, self.stride) for lines in (self.z, self.Gt_p))
        self._border = np.unique(np.concatenate([np.zeros(0, int), *halo.exports.values()]))
        self._inverse = self.inverse_weight[self._border]
        if self._inverse.shape[1] == 2:
            self._inverse = self._inverse @ self.windows.reshape(3, -1)[1:]

    def update_ghosts(self) -> None:
        self._halo.share(self._z)

    def collect_from_ghosts(self) -> None:
        """It also corrects the curvature in sums[1], which counted only the own rows' part."""
        before = self._Gt_p[self._border]
        self._halo.collect(self._Gt_p)
        after, clipped = self._Gt_p[self._border], self.clipped.reshape(-1, self.stride)
        change = self._inverse * (after * after - before * before)
        self.sums[1] += change.sum(where=clipped[self.clipped_line[self._border]] == 0)

    def reduce(self, sums: int, maxima: int) -> None:
        added, maximised = self.sums[:sums], self.maxima[:maxima]
        added[:], maximised[:] = self._halo.link.reduce(added, maximised)

    def barrier(self) -> None:
        """Ranks wait for each other in their exchanges."""

    finish = barrier
