"""The general form, with blocks whose costs are more than quadratic."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple, TypeGuard

import numpy as np
from scipy import sparse

from dmpc._numbers import FAR
from dmpc._types import Array, Index
from dmpc.qp.costs import LocalCost, Logistic, sigmoid
from dmpc.qp.general import QP


class Term(NamedTuple):
    """A block whose cost is not quadratic."""

    name: str
    variables: Index
    cost: LocalCost


@dataclass(frozen=True)
class Separable(QP):
    """One rank's part of a separable convex problem.

    For a logistic block, P and q are the quadratic part of the cost. For a user's cost they are
    ½ σ ‖z‖², a stand-in with the least curvature that the cost may have.
    """

    terms: tuple[Term, ...] = ()

    @classmethod
    def of(cls, qp: QP) -> "Separable":
        return cls(**{field.name: getattr(qp, field.name) for field in fields(qp)})

    @cached_property
    def custom(self) -> list[Term]:
        """The blocks with a user's own cost."""
        return [term for term in self.terms if not _is_logistic(term.cost)]

    @cached_property
    def logistic(self) -> tuple[sparse.csr_array, Array]:
        """The logistic terms' a, a row each, and their γ."""
        pairs = [(index, cost) for _, index, cost in self.terms if _is_logistic(cost)]
        values = np.concatenate([np.zeros(0), *(cost.a for _, cost in pairs)])
        columns = np.concatenate([np.zeros(0, np.int64), *(index for index, _ in pairs)])
        starts = np.cumsum([0, *(cost.size for _, cost in pairs)])
        a = sparse.csr_array((values, columns, starts), shape=(len(pairs), len(self.q)))
        return a, np.array([cost.gamma for _, cost in pairs])

    def without_far_limits(self) -> "Separable":
        """With infinity for each limit that is `FAR` away. An equality holds at any size."""
        free = self.lb < self.ub
        lb = np.where(free & (self.lb <= -FAR), -np.inf, self.lb)
        ub = np.where(free & (self.ub >= FAR), np.inf, self.ub)
        upper = np.where((self.lower < self.upper) & (self.upper >= FAR), np.inf, self.upper)
        return replace(self, lb=lb, ub=ub, upper=upper)

    def value(self, z: Array) -> float:
        """The cost of the own variables."""
        a, gamma = self.logistic
        total = z @ (0.5 * (self.P @ z) + self.q) + self.constant
        if len(gamma):
            total += gamma @ np.logaddexp(0.0, a @ z)
        for _, index, cost in self.custom:
            own = z[index]
            total += np.sum(cost.value(own.copy())) - 0.5 * cost.sigma * (own @ own)
        return float(total)

    def gradient(self, z: Array) -> Array:
        """The gradient of `value`."""
        a, gamma = self.logistic
        slope = self.P @ z + self.q + a.T @ (gamma * sigmoid(a @ z))
        for _, index, cost in self.custom:
            slope[index] = cost.gradient(z[index])
        return slope


def _is_logistic(cost: object) -> TypeGuard[Logistic]:
    """A subclass may have changed the function, so it counts as a user's cost."""
    return type(cost) is Logistic
