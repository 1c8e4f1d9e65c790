"""A horizon and the solver of its problem, kept in step with the targets of each call."""

from collections.abc import Callable
from dataclasses import replace
from operator import attrgetter, is_not
from typing import Any

import numpy as np

from dmpc._types import Array, Index
from dmpc.horizon.horizon import Horizon
from dmpc.horizon.targets import NO_TARGETS, Targets
from dmpc.qp.staged import Iterate, StagedQP
from dmpc.solvers.settings import Settings
from dmpc.solvers.staged import StagedSolver

# (horizon, qp, settings, threads, previous solver or None) -> what has a StagedSolver's methods
MakeSolver = Callable[[Horizon, StagedQP, Settings, int, Any], StagedSolver]

_MATRICES = "weight", "last_weight", "compliance", "value"
_matrices = attrgetter(*_MATRICES)


def linear_solver(
    horizon: Horizon, qp: StagedQP, settings: Settings, threads: int, previous: Any
) -> StagedSolver:
    earlier = previous if isinstance(previous, StagedSolver) else None
    return StagedSolver(qp, settings, threads, earlier, horizon.row_map)


class HorizonSolver:
    """`qp` is the problem that `solver` holds. It starts from what a `previous` one knew.

    New targets are new vectors or matrices for the same solver. Only a schedule that needs rows
    or entries which the pattern lacks brings a new `horizon` and `solver`, once.
    """

    horizon: Horizon
    solver: StagedSolver
    qp: StagedQP
    _unsure: bool  # after an interruption, the solver may hold other matrices than those of `qp`

    def __init__(
        self,
        horizon: Horizon,
        settings: Settings,
        threads: int = 1,
        previous: "HorizonSolver | None" = None,
        make_solver: MakeSolver = linear_solver,
    ) -> None:
        self._settings, self._threads, self._make_solver = settings, threads, make_solver
        self._link = horizon.halo.link
        self.targets: Targets | None = NO_TARGETS  # None after an interrupted `load`
        self._set_up(horizon, horizon.qp, previous)

    def load(self, targets: Targets) -> None:
        """Give the solver the problem of these targets. All ranks must call it."""
        known = self.targets
        changed = targets is not known and (known is None or not targets.equals(known))
        missing = self.horizon.missing(targets) if changed else frozenset()
        grows = bool(missing)
        if self._link.size > 1:
            changed, grows = self._link.reduce(maxima=[changed, grows])[1] > 0
        if not changed:
            self.targets = targets
            return
        self.targets = None
        if grows:
            horizon = self.horizon.reserving(missing)
            self._set_up(horizon, horizon.problem(targets), self)
        else:
            self._update(self.horizon.problem(targets))
        if hasattr(self.solver, "set_disturbance"):  # nonlinear dynamics read d themselves
            self.solver.set_disturbance(targets.d)
        self.targets = targets

    def _update(self, qp: StagedQP) -> None:
        new, old, differ = _matrices(qp), _matrices(self.qp), self._unsure
        if any(map(is_not, new, old)):
            if all(map(np.array_equal, new, old)):
                qp = replace(qp, **dict(zip(_MATRICES, old, strict=True)))
            else:
                differ = True
        self._unsure = True
        if self._link.total(differ):
            self.solver.update_matrices(qp)
        else:
            self.solver.update_vectors(qp)
        self.qp, self._unsure = qp, False

    def _set_up(self, horizon: Horizon, qp: StagedQP, previous: "HorizonSolver | None") -> None:
        earlier = previous.solver if previous else None
        solver = self._make_solver(horizon, qp, self._settings, self._threads, earlier)
        if previous and earlier and earlier.iterate and solver.iterate is None:
            solver.iterate = Iterate(
                _moved(earlier.iterate.z, horizon.variable_origins(previous.horizon)),
                _moved(earlier.iterate.multipliers, horizon.row_map.origin),
            )
        self.horizon, self.solver, self.qp, self._unsure = horizon, solver, qp, False


def _moved(lines: Array, origin: Index) -> Array:
    moved = np.zeros((len(origin), lines.shape[1]))
    moved[origin >= 0] = lines[origin[origin >= 0]]
    return moved
