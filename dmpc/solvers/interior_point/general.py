"""The interior-point method on a general problem: presolve, equilibration and sparse factors."""

import dataclasses

import numpy as np
from scipy import sparse

from dmpc._jit.kernel import Workspace, load_kernels
from dmpc._types import Array
from dmpc.comm.halo import Halo
from dmpc.linalg import envelope, krylov, vectors
from dmpc.linalg.vectors import entry_rows, padded
from dmpc.qp.general import QP, Certificate, Monitored, Outcome
from dmpc.qp.status import Status
from dmpc.solvers.budget import Budget
from dmpc.solvers.interior_point import bounds, kkt, passes
from dmpc.solvers.interior_point import matrices as products
from dmpc.solvers.interior_point.direct import factorise
from dmpc.solvers.interior_point.driver import Driver
from dmpc.solvers.interior_point.equilibration import equilibrate, normalise
from dmpc.solvers.interior_point.kkt import KKT
from dmpc.solvers.interior_point.matrices import SparseMatrices, Vectors
from dmpc.solvers.interior_point.overlap import split
from dmpc.solvers.interior_point.path import Program
from dmpc.solvers.interior_point.presolve import Limits, Presolve
from dmpc.solvers.interior_point.schwarz import Schwarz


def prepare() -> None:
    """Compile the kernels that every interior-point solve needs."""
    load_kernels(vectors, krylov, envelope, bounds, passes, products, kkt)


class InteriorPoint:
    """A solver for all problems that share the matrices and compliances of `qp`."""

    @np.errstate(all="ignore")
    def __init__(self, qp: QP) -> None:
        prepare()
        P, G = _canonical(qp.P), _canonical(qp.G)
        self._n, self._link = len(qp.q), qp.halo.link
        self._presolve = Presolve(qp, G)
        kept = self._presolve.kept
        G, compliance = sparse.csr_array(G[kept]), qp.compliance[kept]
        limits = self._presolve.limits(qp)
        sizes = Vectors(qp.q, limits.lower, limits.upper)
        columns, rows = equilibrate(P.diagonal(), G, compliance, sizes, qp.halo)
        P.data *= columns[entry_rows(P)] * columns[P.indices]
        G.data *= rows[entry_rows(G)] * columns[G.indices]
        self._units = np.concatenate([columns[: self._n], 1 / rows])

        # Variables fixed at zero and rows without entries fill the last packs.
        n, m = padded(self._n), padded(len(kept))
        self._real = np.append(np.arange(self._n), n + np.arange(len(kept)))
        self._size = n + m
        diagonals = self._padded(np.append(P.diagonal(), compliance * rows**2))
        matrices = SparseMatrices(diagonals, *_with_padding(P, G, qp.halo, n, m))
        row_block = np.pad(qp.row_block[kept], (0, m - len(kept)))
        variable_block = np.insert(qp.variable_block, self._n, np.zeros(n - self._n, int))
        parts = split(matrices, row_block, variable_block)
        if parts is None and self._link.size == 1:
            self._kkt = KKT(matrices, factorise(matrices.off_diagonal, matrices.G))
        else:
            self._kkt = KKT(matrices, Schwarz(matrices, parts))
        self._structural = np.ones(self._size, bool)
        self._structural[: self._n] = False
        self._structural[n : n + len(kept)] = (qp.structural | (qp.compliance > 0))[kept]

    @np.errstate(all="ignore")  # diverging iterates overflow, and the iteration notices
    def solve(
        self,
        qp: QP,
        tol: float,
        budget: Budget,
        monitored: Monitored | None = None,
        start: tuple[Array, Array] | None = None,
    ) -> Outcome:
        """Solve for the vectors of `qp`, from a guess `start` of z and the multipliers.

        `solved` promises the objective to `tol`, relative, and what `monitored` asks. All ranks
        must call this together, with the same `tol` and iterations.
        """
        n, units, limits = self._n, self._units, self._presolve.limits(qp)
        if crossed := self._crossed(qp, limits, budget):
            return crossed
        matrices = self._kkt.matrices
        q = self._padded(np.append(qp.q, np.zeros(len(units) - n)) * units)[: matrices.n]
        lower, upper = (self._padded(side / units) for side in limits[:2])
        scaled, size = normalise(Vectors(q, lower, upper, qp.constant), self._link)
        if monitored is not None:
            unit = units[monitored.index] * size
            monitored = Monitored(
                monitored.index, monitored.span / unit[:, 0], monitored.origin / unit
            )
        if start is not None:
            weights = self._presolve.merge(np.concatenate([np.zeros(n), start[1]])) * units
            guess = self._padded(np.append(start[0] / units[:n], weights[n:]) / size)
            start = guess[: matrices.n], guess[matrices.n :]
        driver = Driver(Program(self._kkt, scaled, Workspace()), tol, monitored, budget)
        status = driver.run(start, self._structural)

        z, y = driver.v[: matrices.n], driver.y
        force = matrices.curvature(z) + scaled.q + matrices.columns(y)
        weights = np.concatenate([-force, y])[self._real] / units * size
        weights[np.isinf(np.where(weights > 0, limits.upper, limits.lower))] = 0.0
        multipliers = self._presolve.split(weights, limits)[n:]
        z = np.nan_to_num(np.clip(z[:n] * units[:n] * size, limits.lower[:n], limits.upper[:n]))
        z, certificate = np.clip(z, qp.lb, qp.ub), None
        if driver.farkas:
            weights = self._presolve.split(driver.farkas.weights[self._real] / units, limits)
            certificate = Certificate(weights[n:], weights[:n], driver.farkas.margin * size)
        ray = None if driver.ray is None else driver.ray[:n] * units[:n]
        return Outcome(status, z, multipliers, budget.iterations, "newton", certificate, ray)

    def _padded(self, values: Array) -> Array:
        whole = np.zeros(self._size)
        whole[self._real] = values
        return whole

    def _crossed(self, qp: QP, limits: Limits, budget: Budget) -> Outcome | None:
        """The outcome if two limits on one quantity cross. The lowest rank reports its pair."""
        link = self._link
        reporter = -link.largest(-link.rank if limits.conflict else -link.size)
        if reporter == link.size:
            return None
        weights, margin = np.zeros(self._n + len(qp.lower)), 0.0
        if limits.conflict and reporter == link.rank:
            weights, margin = limits.conflict
        proof = Certificate(weights[self._n :], weights[: self._n], link.total(margin))
        z, y = np.clip(0.0, qp.lb, qp.ub), np.zeros(len(qp.lower))
        return Outcome(Status.INFEASIBLE, z, y, budget.iterations, "newton", proof)


def _with_padding(
    P: sparse.csr_array, G: sparse.csr_array, halo: Halo, n: int, m: int
) -> tuple[sparse.csr_array, sparse.csr_array, Halo]:
    """P off its diagonal, G and the halo, for n own variables and m rows."""
    own = P.shape[0]
    P = _canonical(P - sparse.diags_array(P.diagonal(), shape=P.shape))
    P.resize((n, n))
    columns = G.indices + (n - own) * (G.indices >= own)
    starts = np.pad(G.indptr, (0, m - G.shape[0]), "edge")
    G = sparse.csr_array((G.data, columns, starts), (m, G.shape[1] + n - own))
    imports = {rank: index + (n - own) for rank, index in halo.imports.items()}
    return P, G, dataclasses.replace(halo, imports=imports)


def _canonical(matrix: sparse.csr_array) -> sparse.csr_array:
    """A copy with sorted, distinct, non-zero entries."""
    matrix = sparse.csr_array(matrix, dtype=float, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix
