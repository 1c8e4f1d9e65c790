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

CONTRACTION = 1 - 1e-4  # the sets are made for a slightly slower loop, which leaves a margin
_STEPS, _STEPS_A_STATE = 400, 4  # bound T; a signal may have to pass through every state
_DIED_OUT, _DIVERGED = 1e-4, 1e8  # the sizes of Fᵏ at which T is reached
_MAX_AMPLIFICATION = 1e6  # of (I − Γ)⁻¹; beyond it the sets would be all but flat
_WIDE = 1e-3  # the weight of a state that no limit feels, against the loosest limit
_BOX_ITERATIONS = 50
_LEAST_MULTIPLIER = 1e-12  # keeps a slack limit able to become active again
_REGULARISATION = 1e-6  # of the mean cost, for states that have none


class SmallGain:
    """The sets and the cost for one closed loop. Build it with `find`."""

    def __init__(
        self, inner: Sparse, outer: Sparse, steps: int, factor: Any, limits: Sparse
    ) -> None:
        self._inner, self._outer, self._steps, self._factor = inner, outer, steps, factor
        self._box, self.size = self._largest_box(limits)

    @classmethod
    def find(cls, closed: Sparse, inner: Sparse, limits: Sparse, width: int) -> "SmallGain | None":
        """For a loop with the diagonal blocks `inner`, and the limits |limits · x| ≤ 1.

        `width` is the size of the largest block.
        """
        from scipy.sparse.linalg import splu

        inner, outer = Sparse(inner / CONTRACTION), Sparse((closed - inner) / CONTRACTION)
        ones = np.ones(closed.shape[0])
        gains, power, steps = abs(outer), inner, 1
        most = _STEPS + _STEPS_A_STATE * width
        while steps < most and _DIED_OUT < np.abs(power.data).max(initial=0) < _DIVERGED:
            gains, power, steps = gains + abs(power @ outer), inner @ power, steps + 1
        try:
            factor = splu(sparse.csc_array(diagonal(ones) - gains - abs(power)))
        except RuntimeError:
            return None
        box = factor.solve(ones)  # at least 1 if Γ is stable, and else not positive
        stable = 0.5 < box.min() <= box.max() < _MAX_AMPLIFICATION
        return cls(inner, outer, steps, factor, limits) if stable else None

    def _largest_box(self, limits: Sparse) -> tuple[Array, float]:
        """The β within the limits that maximises the mean of log(β − Γ β), and that mean."""
        used = abs(limits)
        loads = used.sum(axis=1)
        wide = np.full(used.shape[1], _WIDE * loads[loads > 0].min(initial=1.0))
        used = Sparse(sparse.vstack([used, diagonal(wide)]))
        multipliers = np.ones(used.shape[0])
        for _ in range(_BOX_ITERATIONS):
            spare = 1 / self._factor.solve(used.T @ multipliers, "T")
            box = self._factor.solve(spare)
            multipliers = np.maximum(multipliers * (used @ box), _LEAST_MULTIPLIER)
        fullest = (used @ box).max()
        return box / fullest, float(np.log(spare / fullest).mean())

    def _stages(self) -> Iterator[tuple[Sparse, Array]]:
        """Fᵏ and b_k."""
        power, bound = diagonal(np.ones(len(self._box))), self._box
        for _ in range(self._steps):
            yield power, bound
            bound = bound - abs(power @ self._outer) @ self._box
            power = Sparse(self._inner @ power)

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
        v = self._factor.solve(fall + _REGULARISATION * (fall @ box / len(box) or 1.0) / box, "T")
        P = Sparse(step_cost.shape)
        for bound in reversed([bound for _, bound in self._stages()]):  # Horner's scheme
            P = self._inner.T @ P @ self._inner + diagonal(v / bound)
        return Sparse(P)
