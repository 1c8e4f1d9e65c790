"""A method for general problems, run on a staged problem that is stacked for it."""

import numpy as np

from dmpc._memory import check_memory
from dmpc._types import Array
from dmpc.qp.stacking import Stacking, common_origin, measure
from dmpc.qp.staged import Iterate, StagedQP
from dmpc.solvers.budget import Budget
from dmpc.solvers.dual_gradient.method import DualGradient
from dmpc.solvers.interior_point.general import InteriorPoint
from dmpc.solvers.method import Solution
from dmpc.solvers.settings import Settings

_BYTES = 300  # for each variable, row and entry of a stacked problem, with the method's memory


class Stacked:
    """A `Method`: the paper's, if the settings name one of those, or else the interior point."""

    def __init__(self, qp: StagedQP, settings: Settings, past: Array | None = None) -> None:
        self._settings, self._past = settings, np.zeros(qp.owned) if past is None else past
        self.update_matrices(qp)

    def update_vectors(self, qp: StagedQP) -> None:
        self._qp = qp

    def update_matrices(self, qp: StagedQP) -> None:
        lines = (qp.owned + len(qp.lower) + len(qp.column)) * qp.steps
        with qp.halo.link.together():
            what = f"stacking {qp.steps:,} steps makes {qp.owned * qp.steps:,} variables"
            check_memory(what, _BYTES * lines)
        self._qp, self._stacking, name = qp, Stacking(qp), self._settings.method
        stacked = self._stacking.qp(qp, self._past)
        self._method = (
            DualGradient(stacked, name == "dg-central", qp.names)
            if name in ("dg", "dg-central")
            else InteriorPoint(stacked)
        )

    def solve(self, past: Array, start: Iterate | None, shift: bool, budget: Budget) -> Solution:
        qp, stacking, method = self._qp, self._stacking, self._method
        # The paper's methods keep the paper's variables.
        origin = common_origin(qp, past) if isinstance(method, InteriorPoint) else None
        origin = np.zeros((qp.owned, 1)) if origin is None else origin
        guess = None
        if start is not None:
            start = start.shifted(qp) if shift else start
            guess = stacking.variables(start.z[:, 1:] - origin), stacking.rows(start.multipliers)
        inputs = stacking.first_inputs(qp)
        inputs = inputs._replace(origin=stacking.variables(origin)[inputs.index])
        stacked, tol = stacking.qp(qp, past, origin), self._settings.tol
        outcome = method.solve(stacked, tol, budget, inputs, guess)
        z = np.clip(stacking.staged_variables(outcome.z) + origin, qp.lb, qp.ub)
        iterate = Iterate(np.column_stack([past, z]), stacking.staged_rows(outcome.multipliers))
        return Solution(
            outcome.status,
            iterate,
            outcome.iterations,
            outcome.method,
            *measure(qp, iterate.z),
            outcome.certificate and stacking.staged_certificate(outcome.certificate),
            None if outcome.ray is None else stacking.staged_variables(outcome.ray),
        )
