"""The life cycle that every method has on a staged problem."""

from typing import NamedTuple, Protocol

from dmpc._types import Array
from dmpc.qp.general import Certificate
from dmpc.qp.staged import Iterate, StagedQP
from dmpc.qp.status import Status
from dmpc.solvers.budget import Budget


class Solution(NamedTuple):
    """How a solve ended. `cost` and `violation` are those of all ranks together.

    The iterate may be a view of the method's memory, valid until its next call. A certificate's
    weights and a ray have a column a stage.
    """

    status: Status
    iterate: Iterate
    iterations: int
    method: str
    cost: float
    violation: float
    certificate: Certificate | None = None
    ray: Array | None = None


class Method(Protocol):
    """`Method(qp, settings)` sets a method up for one pattern. Nothing after that compiles.

    Every outcome is a status: `solve` catches the `Exhausted` that `budget.spend()` raises, and
    returns its status with the last iterate.
    """

    def update_vectors(self, qp: StagedQP) -> None:
        """Take a problem with the same matrices. Factorisations stay."""

    def update_matrices(self, qp: StagedQP) -> None:
        """Take a problem with the same pattern."""

    def solve(self, past: Array, start: Iterate | None, shift: bool, budget: Budget) -> Solution:
        """Solve with z[:, 0] = past: from cold, or from `start`, moved a stage on if `shift`."""
