"""How a dual gradient method went, iteration by iteration."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from dmpc._types import Array
from dmpc.comm.link import Link
from dmpc.solvers.dual_gradient.lagrangian import Lagrangian

_ROUNDING = 1e-13  # relative to the largest step


@dataclass(frozen=True, repr=False, eq=False)
class History:
    """Entry k of each array belongs to the multipliers λᵏ after k updates, from k = 0.

    `dual` is d(λᵏ), `primal` is f(zᵏ), `infeasibility` is the Euclidean norm of what zᵏ violates,
    and `step` is ‖λᵏ − λᵏ⁻¹‖. The interior-point method adds no entries.
    """

    dual: Array
    primal: Array
    infeasibility: Array
    step: Array

    def __len__(self) -> int:
        return len(self.dual)

    @property
    def rate(self) -> float:
        """The factor by which an iteration shrinks the step, fitted to the run's second half.

        Steps lost in rounding are left out. It is NaN if fewer than two steps remain.
        """
        moving = np.flatnonzero(self.step > _ROUNDING * self.step.max(initial=0.0))
        if len(moving) < 2:
            return np.nan
        late = moving[(len(moving) - 1) // 2 :]
        return float(np.exp(np.polyfit(late, np.log(self.step[late]), 1)[0]))

    def plot(self, optimum: float | None = None, ax: Any = None) -> Any:
        """Draw the gaps to `optimum`, the infeasibility and the step, and return the axes.

        Without `optimum`, the last dual value takes its place.
        """
        from dmpc.display.convergence import plot_history

        return plot_history(self, optimum, ax)

    def __repr__(self) -> str:
        return f"<History of {max(len(self) - 1, 0)} iterations, linear rate {self.rate:.6g}>"


class Recorder:
    """Notes a rank's own sums, so that keeping a history adds no message to an iteration."""

    def __init__(self) -> None:
        self._sums: list[tuple[Any, ...]] = []
        self._previous: Array | None = None

    def __call__(self, lagrangian: Lagrangian, z: Array, lam: Array, residual: Array) -> None:
        cost = np.nan if lagrangian.minimise.error else lagrangian.qp.value(z)
        violation = np.maximum(residual, lagrangian.floor)
        step = lam - (lam if self._previous is None else self._previous)
        self._sums.append((cost + lam @ residual, cost, violation @ violation, step @ step))
        self._previous = lam.copy()

    def history(self, link: Link) -> History:
        """The notes of all ranks, added up."""
        sums = link.reduce(sums=np.ravel(self._sums))[0].reshape(-1, 4).T
        return History(sums[0], sums[1], np.sqrt(sums[2]), np.sqrt(sums[3]))
