"""`dg`, the paper's distributed dual gradient method, and its baseline `dg-central`."""

import math
import time
from collections.abc import Sequence

import numpy as np

from dmpc._types import Array
from dmpc.qp.general import QP, Outcome, Watch
from dmpc.qp.paper_form import PaperForm, pattern
from dmpc.qp.separable import Separable
from dmpc.qp.status import Status
from dmpc.solvers.dual_gradient.accuracy import Accuracy
from dmpc.solvers.dual_gradient.history import Recorder
from dmpc.solvers.dual_gradient.lagrangian import Lagrangian
from dmpc.solvers.dual_gradient.steps import StepSizes
from dmpc.solvers.log import Log

MAX_ITER = 1_000_000
_PERIOD = 25  # iterations between stop tests


class DualGradient:
    """Projected gradient ascent on the dual, with the step 1/W_j, or 1/L_d if `central`."""

    def __init__(self, lagrangian: Lagrangian, central: bool) -> None:
        self.lagrangian = lagrangian
        self._name = "dg-central" if central else "dg"
        sizes, labels = StepSizes(lagrangian), lagrangian.qp.row_block
        weights = np.full(len(labels), sizes.L_d) if central else sizes.W[labels]
        self._step = 1 / np.where(weights > 0, weights, np.inf)
        self._accuracy = Accuracy(lagrangian)

    @np.errstate(over="ignore", invalid="ignore")
    def run(
        self,
        lam: Array,
        tol: float,
        max_iter: int | None,
        deadline: float,
        watch: Watch | None = None,
        record: Recorder | None = None,
        log: Log | None = None,
    ) -> Outcome:
        """Iterate from the multipliers `lam`."""
        lagrangian, last = self.lagrangian, MAX_ITER if max_iter is None else max_iter
        lam = self._accuracy.begin(lam, tol, watch)
        status, line = None, 0
        for k in range(last + 1):
            z = lagrangian.minimise(lagrangian.prices(lam))
            residual = lagrangian.residual(z)
            if record:
                record(z, lam, residual)
            if log and k == line:
                size, allowed = self._accuracy.measure(z, lam, residual)
                log.iteration(self._name, k, residual=size, allowed=allowed)
                line = log.next_line(k)
            if k % _PERIOD == 0 or k == last:
                status = self._verdict(z, lam, residual, deadline)
                if status or k == last:
                    break
            lam = np.maximum(lam + self._step * residual, lagrangian.floor)
        return lagrangian.outcome(status or Status.MAX_ITER, z, lam, k, self._name)

    def _verdict(self, z: Array, lam: Array, residual: Array, deadline: float) -> Status | None:
        size, allowed = self._accuracy.measure(z, lam, residual)
        if math.isnan(size):
            return Status.NUMERICAL
        if size <= allowed:
            return Status.SOLVED
        timed = self.lagrangian.link.largest(time.perf_counter() > deadline)
        return Status.TIME_LIMIT if timed else None


class PaperMethod:
    """`dg` or `dg-central` on the paper's form of a controller's QP, whose P is diagonal."""

    def __init__(self, qp: QP, central: bool, names: Sequence[str] = ()) -> None:
        self._central, self._names = central, names
        self._build(qp)

    def _build(self, qp: QP) -> None:
        self._pattern = pattern(qp)
        lagrangian = Lagrangian(Separable(qp), PaperForm(qp, qp.variable_block), self._names)
        self._method = DualGradient(lagrangian, self._central)

    def solve(
        self,
        qp: QP,
        *,
        tol: float,
        max_iter: int | None = None,
        deadline: float = math.inf,
        watch: Watch | None = None,
        start: tuple[Array, Array] | None = None,
        log: Log | None = None,
    ) -> Outcome:
        """Solve a QP with the first one's matrices. `start` is (z, the rows' multipliers)."""
        if qp.halo.link.largest(not np.array_equal(pattern(qp), self._pattern)):
            self._build(qp)
        lagrangian = self._method.lagrangian
        lagrangian.update(qp)
        lam = np.zeros(len(lagrangian.floor)) if start is None else self._multipliers(qp, *start)
        return self._method.run(lam, tol, max_iter, deadline, watch, log=log)

    def _multipliers(self, qp: QP, z: Array, rows: Array) -> Array:
        """λ, in which a bound takes up the force that would push its variable past it."""
        lagrangian, n = self._method.lagrangian, len(qp.q)
        form, z = lagrangian.qp, z[:n]
        prices = lagrangian.prices(lagrangian.paper.inward(rows, np.zeros(n)))
        force = -(form.P[:n, :n] @ z + (form.q + prices)[:n])
        stiffness = form.P.diagonal()[:n]
        free = z + force / stiffness
        return lagrangian.paper.inward(rows, stiffness * (free - np.clip(free, qp.lb, qp.ub)))
