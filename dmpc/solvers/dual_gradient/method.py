"""`dg`, the paper's distributed dual gradient method, and its baseline `dg-central`."""

import math
import time
from collections.abc import Sequence

import numpy as np

from dmpc._types import Array
from dmpc.qp.general import QP, Monitored, Outcome
from dmpc.qp.paper_form import pattern
from dmpc.qp.separable import Separable
from dmpc.qp.status import Status
from dmpc.solvers.budget import Budget
from dmpc.solvers.dual_gradient.history import Recorder
from dmpc.solvers.dual_gradient.lagrangian import Lagrangian
from dmpc.solvers.dual_gradient.step_sizes import StepSizes
from dmpc.solvers.dual_gradient.stopping import StopRule

_MAX_ITER = 1_000_000  # where the user sets none
_PERIOD = 25  # iterations between stop tests, which are the method's only global sums


@np.errstate(over="ignore", invalid="ignore")
def dual_gradient(
    lagrangian: Lagrangian,
    step: Array,
    lam: Array,
    name: str,
    tol: float,
    budget: Budget,
    monitored: Monitored | None,
    record: Recorder | None,
) -> Outcome:
    """Projected gradient ascent on the dual from the multipliers `lam`, with a step a row."""
    last, log = budget.max_iter or _MAX_ITER, budget.log
    stop, status, line = StopRule(lagrangian, tol, monitored), None, 0
    lam = np.zeros(len(lam)) if stop.unconstrained else lam
    for k in range(last + 1):
        z = lagrangian.minimise(lagrangian.transposed_product(lam))
        residual = lagrangian.residual(z)
        if record:
            record(lagrangian, z, lam, residual)
        if log and k == line:
            size, allowed = stop.measure(z, lam, residual)
            log.iteration(name, k, residual=size, tolerance=allowed)
            line = log.next_line(k)
        if k % _PERIOD == 0 or k == last:
            status = _verdict(*stop.measure(z, lam, residual))
            if not status and lagrangian.link.largest(time.perf_counter() > budget.deadline):
                status = Status.TIME_LIMIT
            if status or k == last:
                break
        lam = np.maximum(lam + step * residual, lagrangian.floor)
    budget.iterations += k
    return lagrangian.outcome(status or Status.MAX_ITER, z, lam, budget.iterations, name)


def _verdict(size: float, allowed: float) -> Status | None:
    return Status.NUMERICAL if math.isnan(size) else Status.SOLVED if size <= allowed else None


class DualGradient:
    """`dg` or `dg-central` on the paper's form of a controller's QP, whose P is diagonal."""

    def __init__(self, qp: QP, central: bool, names: Sequence[str] = ()) -> None:
        self._central, self._names = central, names
        self._set_up(qp)

    def _set_up(self, qp: QP) -> None:
        lagrangian = Lagrangian(Separable.of(qp), self._names, qp.variable_block)
        self._step = StepSizes(lagrangian)._by_row(self._central)
        self._lagrangian, self._pattern = lagrangian, pattern(qp)

    def solve(
        self,
        qp: QP,
        tol: float,
        budget: Budget,
        monitored: Monitored | None = None,
        start: tuple[Array, Array] | None = None,
    ) -> Outcome:
        """Solve a QP with the first one's matrices. `start` is (z, the rows' multipliers)."""
        if qp.halo.link.largest(not np.array_equal(pattern(qp), self._pattern)):
            self._set_up(qp)
        self._lagrangian.update_vectors(qp)
        lam = np.zeros(len(self._step)) if start is None else self._multipliers(qp, *start)
        name = "dg-central" if self._central else "dg"
        return dual_gradient(self._lagrangian, self._step, lam, name, tol, budget, monitored, None)

    def _multipliers(self, qp: QP, z: Array, rows: Array) -> Array:
        """λ, in which a bound takes up the part of the gradient that points past it."""
        lagrangian, n = self._lagrangian, len(qp.q)
        paper, z, inward = lagrangian.qp, z[:n], lagrangian.paper.inward
        linear = paper.q + lagrangian.transposed_product(inward(np.append(rows, np.zeros(n))))
        weight = paper.P.diagonal()[:n]
        free = z - (paper.P[:n, :n] @ z + linear[:n]) / weight
        return inward(np.append(rows, weight * (free - np.clip(free, qp.lb, qp.ub))))
