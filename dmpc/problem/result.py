"""What `solve` returns."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from dmpc._types import Array
from dmpc.problem.conflicts import Proof
from dmpc.qp.separable import Separable
from dmpc.qp.status import Status
from dmpc.solvers.dual_gradient.history import History

_SHOWN = 8  # conflicts in the summary


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The end of a solve. At an optimum, ∇f(z) + Aᵀnu + Cᵀmu + bound_multipliers = 0.

    Attributes
    ----------
    status : Status
        Only with "solved" is `z` the answer. Otherwise it is the last iterate, within its bounds.
    z, nu, mu : ndarray
        The variables, and the multipliers of A z = b and of C z ≤ c; mu ≥ 0.
    bound_multipliers : ndarray
        Positive at an upper bound and negative at a lower one.
    objective : float
        The cost at `z`: +inf if the problem is infeasible, and −inf if it is unbounded.
    iterations, method, solve_time
        The iterations of all methods that ran, the last such method, and the seconds taken.
    history : History or None
        Kept with ``history=True``.
    conflicts, certificate
        If infeasible: a sentence for each limit that takes part, and the weights that prove it.
    ray : ndarray or None
        If unbounded: a feasible direction in which the cost falls without end.
    """

    status: Status
    z: Array
    nu: Array
    mu: Array
    bound_multipliers: Array
    objective: float
    iterations: int
    method: str
    solve_time: float
    history: History | None
    conflicts: list[str]
    certificate: Proof | None
    ray: Array | None
    _qp: Separable = field(repr=False)

    def primal_residual(self) -> float:
        """The largest violation of a row or a bound by `z`."""
        qp = self._qp
        rows = qp.G @ self.z
        misses = rows - qp.upper, qp.lower - rows, self.z - qp.ub, qp.lb - self.z
        return float(np.concatenate(misses).max(initial=0.0))

    def dual_residual(self) -> float:
        """‖∇f(z) + Aᵀnu + Cᵀmu + bound_multipliers‖∞."""
        Gt_lam = self._qp.G.T @ np.concatenate([self.nu, self.mu])
        return float(np.abs(self._qp.gradient(self.z) + Gt_lam + self.bound_multipliers).max())

    def duality_gap(self) -> float:
        """|zᵀ∇f(z) + bᵀnu + cᵀmu + the bounds times their multipliers|."""
        qp, bounds = self._qp, self.bound_multipliers
        weights = np.concatenate([self.nu, self.mu, bounds])
        limits = np.concatenate([qp.upper, np.where(bounds > 0, qp.ub, qp.lb)])
        active = weights != 0
        return abs(float(self.z @ self._qp.gradient(self.z) + weights[active] @ limits[active]))

    def __repr__(self) -> str:
        lines = [
            f"Result: {self.status} after {self.iterations} iterations ({self.method}), "
            f"objective {self.objective:.8g}, largest violation {self.primal_residual():.2g}"
        ]
        if self.status != Status.SOLVED:
            lines.append(self.status.advice)
        lines += [f"  - {sentence}" for sentence in self.conflicts[:_SHOWN]]
        if len(self.conflicts) > _SHOWN:
            lines.append(f"  and {len(self.conflicts) - _SHOWN} more in `conflicts`")
        return "\n".join(lines)
