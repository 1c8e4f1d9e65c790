"""What the dual gradient methods ask of a problem: G z, Gᵀλ and the local minimiser."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from dmpc._types import Array, Index
from dmpc.qp.general import QP, Outcome
from dmpc.qp.paper_form import PaperForm
from dmpc.qp.separable import Separable
from dmpc.qp.status import Status
from dmpc.solvers.dual_gradient.minimiser import Minimiser, independent

_NOTHING = 1e-12  # a row without entries holds if its limit is off by no more
_LARGE, _LONG_RUN = 100_000, 8  # entries of G, and of its mean run, from which `Runs` is quicker


class Lagrangian:
    """f(z) + λᵀ(G z − g) over a rank's own variables and rows, in the paper's form.

    Bounds become rows of the blocks `bound_block`. By default they stay in the local problems where
    they can, and go into new row blocks elsewhere. `floor` is the least value of each multiplier:
    −inf on equalities and 0 on inequalities.
    """

    def __init__(
        self, given: Separable, names: Sequence[str] = (), bound_block: Index | None = None
    ) -> None:
        if bound_block is None:
            fresh = given.row_block.max(initial=-1) + 1 + given.variable_block[: len(given.q)]
            bound_block = np.where(independent(given), -1, fresh)
        self.paper = PaperForm(given, bound_block)
        self._fill(given)
        self.halo, self.link = self.qp.halo, self.qp.halo.link
        with self.link.together():
            self.minimise = Minimiser(self.qp, names)
        self._dot, self._transposed_dot = _products(self.qp.G)
        self._wide = np.zeros(self.qp.G.shape[1])
        self.size = len(self.qp.q)

    def update_vectors(self, qp: QP) -> None:
        """Take over the vectors of a QP with the same matrices and `pattern`."""
        self._fill(qp)
        self.minimise.update_vectors(self.qp)

    def _fill(self, given: QP) -> None:
        qp = self.paper.filled(given)
        idle = (np.diff(qp.G.indptr) == 0) & (np.abs(qp.upper) <= _NOTHING)
        self._given, self.qp = given, replace(qp, upper=np.where(idle, 0.0, qp.upper))
        self.floor = np.where(qp.lower > -np.inf, -np.inf, 0.0)

    def widen(self, own: Array) -> Array:
        """A value for each own variable, followed by the neighbours' values for the ghosts."""
        if not self.halo.exports:
            return own
        self._wide[: self.size] = own
        self.halo.share(self._wide)
        return self._wide

    def product(self, z: Array) -> Array:
        """G z on the own rows."""
        return self._dot(self.widen(z))

    def residual(self, z: Array) -> Array:
        """G z − g, which at the minimiser is the gradient of the dual function."""
        return self.product(z) - self.qp.upper

    def transposed_product(self, lam: Array) -> Array:
        """Gᵀλ on the own variables."""
        y = self._transposed_dot(lam)
        self.halo.collect(y)
        return y[: self.size]

    def outcome(
        self, status: Status, z: Array, lam: Array, iterations: int, method: str
    ) -> Outcome:
        """The end of a solve, in the terms of the given QP. Raises what a user's cost raised."""
        with self.link.together():
            if self.minimise.error:
                raise self.minimise.error
        return Outcome(status, *self.paper.outward(self._given, z, lam), iterations, method)


def _products(G: sparse.csr_array) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
    """x ↦ G x and x ↦ Gᵀx: compiled where G is large and made of dense blocks, else SciPy's."""
    if G.nnz > _LARGE:
        starts = np.union1d(G.indptr, 1 + np.flatnonzero(np.diff(G.indices) != 1))[:-1]
        if G.nnz > _LONG_RUN * len(starts):
            from dmpc.linalg.runs import Runs

            runs = Runs(G, starts)
            return runs.dot, runs.transposed_dot
    return G.__matmul__, G.T.__matmul__
