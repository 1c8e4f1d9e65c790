"""A problem in assembled form: a QP, and the costs that are more than quadratic."""

from dataclasses import dataclass, field, replace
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
class Separable:
    """One rank's share of a problem.

    For a logistic block, `qp` has the quadratic part of the cost. For a user's cost it has
    ½ σ ‖z‖², a stand-in with the least curvature that the cost may have.
    """

    qp: QP
    terms: list[Term] = field(default_factory=list)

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
        a = sparse.csr_array((values, columns, starts), shape=(len(pairs), len(self.qp.q)))
        return a, np.array([cost.gamma for _, cost in pairs])

    def without_far_limits(self) -> "Separable":
        """With infinity for each limit that is `FAR` away. An equality holds at any size."""
        qp, free = self.qp, self.qp.lb < self.qp.ub
        lb = np.where(free & (qp.lb <= -FAR), -np.inf, qp.lb)
        ub = np.where(free & (qp.ub >= FAR), np.inf, qp.ub)
        upper = np.where((qp.lower < qp.upper) & (qp.upper >= FAR), np.inf, qp.upper)
        return Separable(replace(qp, lb=lb, ub=ub, upper=upper), self.terms)

    def value(self, z: Array) -> float:
        """The cost of the own variables."""
        qp, (a, gamma) = self.qp, self.logistic
        total = z @ (0.5 * (qp.P @ z) + qp.q) + qp.constant
        if len(gamma):
            total += gamma @ np.logaddexp(0.0, a @ z)
        for _, index, cost in self.custom:
            own = z[index]
            total += np.sum(cost.value(own.copy())) - 0.5 * cost.sigma * (own @ own)
        return float(total)

    def gradient(self, z: Array) -> Array:
        """The gradient of `value`."""
        a, gamma = self.logistic
        slope = self.qp.P @ z + self.qp.q + a.T @ (gamma * sigmoid(a @ z))
        for _, index, cost in self.custom:
            slope[index] = cost.gradient(z[index])
        return slope


def _is_logistic(cost: object) -> TypeGuard[Logistic]:
    """A subclass may have changed the function, so it counts as a user's cost."""
    return type(cost) is Logistic
