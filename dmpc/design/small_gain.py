"""Local invariant sets, and a local cost, from the gains of the couplings.

Split the closed loop into the subsystems' own blocks F and the couplings G. If all states stay in
the box |x| ≤ β for T steps, they end within Γ β, with Γ = |F^T| + Σ_{k<T} |Fᵏ G|. Where Γ β < β,

    |Fᵏ x| ≤ b_k  for k < T,        b_0 = β,        b_{k+1} = b_k − |Fᵏ G| β

is an invariant set, each of whose rows reads one subsystem.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from dmpc._types import Array
from dmpc.linalg.small_blocks import Sparse, diagonal

_SHRINK = 1 - 1e-4  # the sets are made for a slightly slower loop, which leaves a margin
_STEPS = 400


class SmallGain:
    """The sets and the cost for one closed loop. Build it with `find`."""

    def __init__(
        self, inner: Sparse, outer: Sparse, steps: int, factor: Any, limits: Sparse
    ) -> None:
        self._inner, self._outer, self._steps, self._factor = inner, outer, steps, factor
        self._box, self.size = self._largest_box(limits)

    @classmethod
    def find(cls, closed: Sparse, inner: Sparse, limits: Sparse) -> "SmallGain | None":
        """For a loop with the diagonal blocks `inner`, and the limits |limits · x| ≤ 1."""
        from scipy.sparse.linalg import splu

        inner, outer = Sparse(inner / _SHRINK), Sparse((closed - inner) / _SHRINK)
        ones = np.ones(closed.shape[0])
        gains, power, steps = abs(outer), inner, 1
        while steps < _STEPS and 1e-4 < np.abs(power.data).max(initial=0) < 1e8:
            gains, power, steps = gains + abs(power @ outer), power @ inner, steps + 1
        try:
            factor = splu(sparse.csc_array(diagonal(ones) - gains - abs(power)))
        except RuntimeError:
            return None
        box = factor.solve(ones)  # positive exactly if Γ is stable
        stable = 0.5 < box.min() <= box.max() < 1e6
        return cls(inner, outer, steps, factor, limits) if stable else None

    def _largest_box(self, limits: Sparse) -> tuple[Array, float]:
        """The β within the limits that maximises the mean of log(β − Γ β), and that mean."""
        used = abs(limits)
        # A state that no limit feels gets a wide one.
        loads = used.sum(axis=1)
        wide = np.full(used.shape[1], 1e-3 * loads[loads > 0].min(initial=1.0))
        used = Sparse(sparse.vstack([used, diagonal(wide)]))
        prices = np.ones(used.shape[0])
        for _ in range(50):
            spare = 1 / self._factor.solve(used.T @ prices, "T")
            box = self._factor.solve(spare)
            prices = np.maximum(prices * (used @ box), 1e-12)
        fullest = (used @ box).max()
        return box / fullest, float(np.log(spare / fullest).mean())

    def _stages(self) -> Iterator[tuple[Sparse, Array]]:
        """Fᵏ and b_k."""
        power, bound = diagonal(np.ones(len(self._box))), self._box
        for _ in range(self._steps):
            yield power, bound
            bound = bound - abs(power @ self._outer) @ self._box
            power = Sparse(power @ self._inner)

    def rows(self) -> Sparse:
        """H for the set |H x| ≤ 1. A state's rows end where the box implies the next one."""
        rows: list[Sparse] = []
        needed = np.ones(len(self._box), dtype=bool)
        for power, bound in self._stages():
            if rows:
                needed &= abs(power) @ self._box > bound
            if not needed.any():
                break
            rows.append(Sparse(diagonal(1 / bound) @ power)[needed])
        return Sparse(sparse.vstack(rows))

    def cost(self, step_cost: Sparse) -> Sparse:
        """A block-diagonal P that falls by `step_cost`: Σ_k Fᵏᵀ diag(v / b_k) Fᵏ.

        By the Cauchy-Schwarz inequality it falls by Σ x² (v − Γᵀ v) / β, which settles v.
        """
        box = self._box
        fall = abs(step_cost) @ box
        v = self._factor.solve(fall + 1e-6 * (fall @ box / len(box) or 1.0) / box, "T")
        P = Sparse(step_cost.shape)
        for power, bound in self._stages():
            P = P + power.T @ diagonal(v / bound) @ power
        return Sparse(P)
