"""Running the chosen method on one rank's share of a general problem."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dmpc._types import Array
from dmpc.linalg import block_diagonal as blocks
from dmpc.qp.general import QP, Outcome
from dmpc.qp.separable import Separable
from dmpc.qp.status import Status
from dmpc.solvers.dual_gradient.history import History, Recorder
from dmpc.solvers.dual_gradient.lagrangian import Lagrangian
from dmpc.solvers.dual_gradient.method import DualGradient
from dmpc.solvers.log import Log
from dmpc.solvers.settings import Settings

_OVERHEAD = 100_000  # an iteration's fixed cost in Python, in entries of a sparse product
_SECONDS = 3e-9  # for one such entry


class Start(NamedTuple):
    """A warm start: the variables, and the signed multipliers of rows and of bounds."""

    z: Array
    rows: Array
    bounds: Array


@dataclass
class Job:
    """One solve. `form`, `names` and `start` are the rank's own; `whole` guides the choices."""

    whole: Separable
    form: Separable
    names: list[str]
    settings: Settings
    deadline: float
    start: Start | None
    recording: bool
    log: Log | None
    _recorder: Recorder | None = None

    def run(self) -> Outcome:
        """The outcome on this rank."""
        method = self.settings.method
        if method == "newton" or (method == "auto" and not _suits_dual_methods(self.whole)):
            return self._newton(start=None if self.start is None else self.start[:2])
        lagrangian = Lagrangian.of(self.form, self.names)
        self._recorder = Recorder(lagrangian) if self.recording else None
        lam = np.zeros(len(lagrangian.floor))
        if self.start is not None:
            lam = lagrangian.paper.inward(self.start.rows, self.start.bounds)
        if method in ("auto", "dg-fast"):
            return self._fast(lagrangian, lam)
        return DualGradient(lagrangian, central=method == "dg-central").run(
            lam,
            self.settings.tol,
            self.settings.max_iter,
            self.deadline,
            None,
            self._recorder,
            self.log,
        )

    def history(self) -> History | None:
        """What the dual gradient method recorded, if that was asked for."""
        if self._recorder:
            return self._recorder.history()
        return History(*np.zeros((4, 0))) if self.recording else None

    @np.errstate(over="ignore", invalid="ignore")
    def _fast(self, lagrangian: Lagrangian, lam: Array) -> Outcome:
        from dmpc.solvers.dual_cg.general import GeneralDual
        from dmpc.solvers.dual_cg.loop import COUNT, ascend, fresh_memory
        from dmpc.solvers.hand_over import race

        dual = GeneralDual(lagrangian, lam, self.settings.tol, self._recorder)
        memory, whole = fresh_memory(), self.whole
        work = _OVERHEAD * (1 + len(whole.custom)) + whole.qp.G.nnz + 30 * sum(whole.qp.G.shape)

        def climb(patience: Callable[[], float] | None) -> Status | None:
            return race(
                lambda until: ascend(dual, memory, until),
                memory,
                lagrangian.link,
                max_iter=self.settings.max_iter,
                deadline=self.deadline,
                seconds=work * _SECONDS,
                patience=patience,
                log=self.log,
            )

        patience = cache(lambda: _patience(whole.qp, work))
        status = climb(patience if self.settings.method == "auto" else None)
        if status is None:
            outcome = self._newton(spent=int(memory[COUNT]))
            # Newton's method takes only quadratic costs. With others it still tells infeasibility.
            if not whole.terms or outcome.status == Status.INFEASIBLE:
                return outcome
            memory[COUNT] = outcome.iterations
            status = climb(None)
        if dual.finish():
            status = Status.SOLVED
        count = int(memory[COUNT])
        return lagrangian.outcome(status or Status.MAX_ITER, dual.z, dual.lam, count, "dg-fast")

    def _newton(self, start: tuple[Array, Array] | None = None, spent: int = 0) -> Outcome:
        from dmpc.solvers.interior_point import Newton

        qp, limit = self.form.qp, self.settings.max_iter
        outcome = Newton(qp).solve(
            qp,
            tol=self.settings.tol,
            max_iter=None if limit is None else max(limit - spent, 1),
            deadline=self.deadline,
            start=start,
        )
        return outcome._replace(iterations=spent + outcome.iterations)


def _suits_dual_methods(whole: Separable) -> bool:
    """Whether the local problems are small and strongly convex, or nothing else takes them."""
    if whole.terms:
        return True
    small = np.bincount(blocks.components(whole.qp.P)).max() <= blocks.DENSE
    return bool(small and blocks.definiteness(whole.qp.P).min() > 0)


def _patience(qp: QP, work: float) -> float:
    """How many iterations of `dg-fast` cost as much as a Newton solve, judged by its fill-in."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    m = len(qp.upper)
    kkt = sparse.block_array([[qp.P, qp.G.T], [qp.G, sparse.eye_array(m)]], format="csr")
    order = reverse_cuthill_mckee(kkt, symmetric_mode=True)
    place = np.argsort(order)
    widths = place - np.minimum.reduceat(place[kkt.indices], kkt.indptr[:-1])
    # A good ordering does better than this profile, and a row costs no more than a dense one.
    flops = float(np.minimum(widths, 10 * np.median(widths)) @ widths.astype(float)) / 10
    return float(np.clip(20 * flops / work, 400, 10_000))
