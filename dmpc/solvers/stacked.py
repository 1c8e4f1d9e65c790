"""A method for general problems, run on a staged problem that is stacked for it."""

from functools import cached_property

import numpy as np

from dmpc._types import Array
from dmpc.qp.general import Certificate
from dmpc.qp.stacking import Stacking, measure
from dmpc.qp.staged import Iterate, StagedQP
from dmpc.solvers.budget import Budget
from dmpc.solvers.dual_gradient.method import PaperMethod
from dmpc.solvers.interior_point import Newton
from dmpc.solvers.method import Solution
from dmpc.solvers.settings import Settings


class Stacked:
    """A `Method`: the paper's, if the settings name one of those, or else the interior point."""

    def __init__(self, qp: StagedQP, settings: Settings) -> None:
        self._settings = settings
        self.update_matrices(qp)
        _ = self._method

    def update_vectors(self, qp: StagedQP) -> None:
        self._qp = qp

    def update_matrices(self, qp: StagedQP) -> None:
        self._qp, self._stacking = qp, Stacking(qp)
        self.__dict__.pop("_method", None)

    @cached_property
    def _method(self) -> Newton | PaperMethod:
        qp = self._stacking.qp(self._qp, np.zeros(self._qp.owned))
        if self._settings.method in ("dg", "dg-central"):
            return PaperMethod(qp, self._settings.method == "dg-central", self._qp.names)
        return Newton(qp)

    def solve(self, past: Array, start: Iterate | None, shift: bool, budget: Budget) -> Solution:
        qp, stacking, limit = self._qp, self._stacking, budget.max_iter
        origin = stacking.origin(qp, past)
        if not isinstance(self._method, Newton):
            origin[:] = 0.0  # the paper's methods keep the paper's variables
        guess = None
        if start is not None:
            start = start.shifted(qp) if shift else start
            guess = stacking.variables(start.z[:, 1:] - origin), stacking.rows(start.multipliers)
        watch = stacking.watch(qp)
        outcome = self._method.solve(
            stacking.qp(qp, past, origin),
            tol=self._settings.tol,
            max_iter=None if limit is None else max(limit - budget.iterations, 1),
            deadline=budget.deadline,
            watch=watch._replace(origin=stacking.variables(origin)[watch.index]),
            start=guess,
        )
        budget.iterations += outcome.iterations
        z = np.clip(stacking.staged_variables(outcome.z) + origin, qp.lb, qp.ub)
        iterate = Iterate(np.column_stack([past, z]), stacking.staged_rows(outcome.multipliers))
        proof = outcome.certificate and stacking.staged_certificate(outcome.certificate)
        return Solution(
            outcome.status,
            iterate,
            budget.iterations,
            outcome.method,
            *measure(qp, iterate.z),
            proof and self._earliest(proof, past, budget.deadline),
            None if outcome.ray is None else stacking.staged_variables(outcome.ray),
        )

    def _earliest(self, proof: Certificate, past: Array, deadline: float) -> Certificate:
        """A proof from fewer stages, if there is one: the first conflict is the smallest."""
        staged = self._qp
        used = np.flatnonzero(proof.rows.any(axis=0) | proof.bounds.any(axis=0))
        stages = staged.halo.link.largest(used.max(initial=0) + 1)
        steps = 1
        while steps < stages and 2 * steps <= staged.steps:
            stacking = Stacking(staged, steps)
            qp = stacking.qp(staged, past, stacking.origin(staged, past))
            outcome = Newton(qp).solve(qp, tol=self._settings.tol, deadline=deadline)
            if outcome.certificate:
                return stacking.staged_certificate(outcome.certificate)
            steps *= 2
        return proof
