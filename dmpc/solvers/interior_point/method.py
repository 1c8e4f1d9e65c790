"""The method's face: set-up for the matrices, and solves in the user's own units."""

import math

import numpy as np
from scipy import sparse

from dmpc._types import Array
from dmpc.linalg.kernels import prepare
from dmpc.qp.general import QP, Certificate, Outcome, Watch
from dmpc.qp.status import Status
from dmpc.solvers.budget import Budget
from dmpc.solvers.interior_point.direct import factorise
from dmpc.solvers.interior_point.equilibration import equilibrate
from dmpc.solvers.interior_point.form import Matrices, Vectors, entry_rows, peak
from dmpc.solvers.interior_point.overlap import split
from dmpc.solvers.interior_point.presolve import Limits, Merger
from dmpc.solvers.interior_point.schwarz import Schwarz
from dmpc.solvers.interior_point.search import Search
from dmpc.solvers.interior_point.system import System

_LARGEST = 1e60  # scaled limits are cut here, so that their products cannot overflow


class Newton:
    """A solver for all problems that share the matrices and compliances of `qp`."""

    @np.errstate(all="ignore")
    def __init__(self, qp: QP) -> None:
        prepare()
        P, G = _canonical(qp.P), _canonical(qp.G)
        self._n, self._link = len(qp.q), qp.halo.link
        self._merger = Merger(qp, G)
        kept = self._merger.kept
        G, compliance = sparse.csr_array(G[kept]), qp.compliance[kept]
        limits = self._merger.limits(qp)
        vectors = Vectors(qp.q, limits.lower, limits.upper)
        columns, rows = equilibrate(P, G, compliance, vectors, qp.halo)
        P.data *= columns[entry_rows(P)] * columns[P.indices]
        G.data *= rows[entry_rows(G)] * columns[G.indices]
        matrices = Matrices(P, G, compliance * rows**2, qp.halo)
        parts = split(matrices, qp.row_block[kept], qp.variable_block)
        if parts is None and self._link.size == 1:
            self._system = System(matrices, factorise(matrices.off_diagonal, G))
        else:
            self._system = System(matrices, Schwarz(matrices, parts))
        self._units = np.concatenate([columns[: self._n], 1 / rows])
        self._structural = np.append(
            np.zeros(self._n, bool), (qp.structural | (qp.compliance > 0))[kept]
        )

    @np.errstate(all="ignore")  # diverging iterates overflow, and the iteration notices
    def solve(
        self,
        qp: QP,
        *,
        tol: float,
        max_iter: int | None = None,
        deadline: float = math.inf,
        watch: Watch | None = None,
        start: tuple[Array, Array] | None = None,
    ) -> Outcome:
        """Solve for the vectors of `qp`, from a guess `start` of z and the multipliers.

        `solved` promises the objective to `tol`, relative, and what `watch` asks. `deadline` is a
        reading of `time.perf_counter`. All ranks must call this together, with the same `tol`
        and `max_iter`.
        """
        n, limits = self._n, self._merger.limits(qp)
        if crossed := self._crossed(qp, limits):
            return crossed
        vectors, size = self._vectors(qp, limits)
        units = self._units
        if watch is not None:
            unit = units[watch.index]
            watch = Watch(watch.index, watch.span / unit[:, 0] / size, watch.origin / unit / size)
        if start is not None:
            weights = self._merger.merge(np.concatenate([np.zeros(n), start[1]])) * units
            start = start[0] / units[:n] / size, weights[n:] / size
        budget = Budget(max_iter, deadline, self._link)
        self._system.deadline = deadline
        search = Search(self._system, vectors, self._structural, tol, watch, budget)
        status = search.run(start)

        z, y, matrices = search.best.v[:n], search.best.y, self._system.matrices
        force = matrices.curvature(z) + vectors.q + matrices.columns(y)
        weights = np.concatenate([-force, y]) / units * size
        weights[np.isinf(np.where(weights > 0, limits.upper, limits.lower))] = 0.0
        multipliers = self._merger.split(weights, limits)[n:]
        z = np.clip(np.clip(z * units[:n] * size, limits.lower[:n], limits.upper[:n]), qp.lb, qp.ub)
        certificate = None
        if search.conflict:
            weights = self._merger.split(search.conflict.weights / units, limits)
            certificate = Certificate(weights[n:], weights[:n], search.conflict.margin * size)
        ray = None if search.ray is None else search.ray * units[:n]
        return Outcome(status, z, multipliers, budget.iterations, "newton", certificate, ray)

    def _vectors(self, qp: QP, limits: Limits) -> tuple[Vectors, float]:
        """The scaled vectors over their size, and that size.

        A closed loop takes it to 1e-300 and below, where products would vanish.
        """
        q, sides = qp.q * self._units[: self._n], np.array(limits[:2]) / self._units
        size = self._link.largest(max(peak(q), peak(np.clip(0.0, *sides)))) or 1.0
        lower, upper = np.where(np.isinf(sides), sides, np.clip(sides / size, -_LARGEST, _LARGEST))
        constant = float(np.clip(np.float64(qp.constant) / size / size, -_LARGEST, _LARGEST))
        return Vectors(q / size, lower, upper, constant), size

    def _crossed(self, qp: QP, limits: Limits) -> Outcome | None:
        """The outcome if two limits on one quantity cross. The lowest rank reports its pair."""
        link = self._link
        reporter = -link.largest(-link.rank if limits.conflict else -link.size)
        if reporter == link.size:
            return None
        weights, margin = np.zeros(self._n + len(qp.lower)), 0.0
        if limits.conflict and reporter == link.rank:
            weights, margin = limits.conflict
        certificate = Certificate(weights[self._n :], weights[: self._n], link.total(margin))
        z = np.clip(0.0, qp.lb, qp.ub)
        return Outcome(Status.INFEASIBLE, z, np.zeros(len(qp.lower)), 0, "newton", certificate)


def _canonical(matrix: sparse.csr_array) -> sparse.csr_array:
    """A copy with sorted, distinct, non-zero entries."""
    matrix = sparse.csr_array(matrix, dtype=float, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix
