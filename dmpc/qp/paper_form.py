"""A QP rewritten as the paper writes it: A z = b and C z ≤ c, with nothing soft."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from dmpc._types import Array, Index, Mask
from dmpc.qp.general import QP
from dmpc.qp.separable import Separable


def pattern(qp: QP) -> Mask:
    """What a `PaperForm` depends on besides the matrices: which limits are finite, or equal."""
    return np.concatenate([qp.lower == qp.upper, *map(np.isfinite, _limits(qp))])


def _limits(qp: QP) -> tuple[Array, ...]:
    return qp.upper, qp.lower, qp.ub, qp.lb


class PaperForm:
    """The matrices of one rank's rewritten QP, and the maps between the two forms.

    - A soft equality within one block is a term of that block's cost.
    - Any other soft row gets a slack variable. Slacks follow the own variables, in one new block
      for each of the row blocks `softened`.
    - Hard equalities come first. Then each other finite side is a row, the upper before the lower.
    - Last come the bounds of each variable v, as rows of the block `bound_block[v]`. Where that
      is negative they stay bounds.
    """

    def __init__(self, qp: Separable, bound_block: Index) -> None:
        (m, width), n = qp.G.shape, len(qp.q)
        self._kept = bound_block[:n] < 0
        equal, soft = qp.lower == qp.upper, qp.compliance > 0
        self._folded = np.flatnonzero(equal & soft)
        self._folded = self._folded[_within_own_block(qp, self._folded)]
        self._terms = qp.G[self._folded][:, :n]
        self._weights = 1 / qp.compliance[self._folded]

        # Limits are numbered by row, then by variable; each has an upper and a lower side.
        upper, lower = np.concatenate([qp.upper, qp.ub]), np.concatenate([qp.lower, qp.lb])
        sides = np.isfinite([upper, lower]).T
        sides[self._folded] = sides[m:][self._kept] = False
        equalities = np.flatnonzero(equal & sides[:m, 0])
        self._slack = np.flatnonzero(soft & sides[:m].any(axis=1))
        sides[equalities] = False
        limit, is_lower = sides.nonzero()
        self._equalities = len(equalities)
        self._limit = np.concatenate([equalities, limit])
        self._sign = np.concatenate([np.ones(len(equalities)), 1.0 - 2.0 * is_lower])

        k = len(self._slack)
        self.softened, slack_block = np.unique(qp.row_block[self._slack], return_inverse=True)
        own, ghosts = qp.variable_block[:n], qp.variable_block[n:]
        labels = [own, own.max(initial=-1) + 1 + slack_block, ghosts + len(self.softened)]
        limits = sparse.vstack([qp.G, sparse.eye_array(n, width)], format="csr")
        slacks = sparse.csr_array((-np.ones(k), (self._slack, np.arange(k))), shape=(m + n, k))
        limits = sparse.hstack([limits[:, :n], slacks, limits[:, n:]], format="csr")
        G = sparse.csr_array(limits[self._limit])
        G.data *= np.repeat(self._sign, np.diff(G.indptr))
        G.eliminate_zeros()
        P = qp.P + self._terms.T @ sparse.diags_array(self._weights) @ self._terms
        P = sparse.block_diag([P, sparse.diags_array(1 / qp.compliance[self._slack])])
        self._matrices = replace(
            qp,
            P=sparse.csr_array(P),
            G=G,
            compliance=np.zeros(len(self._limit)),
            variable_block=np.concatenate(labels),
            row_block=np.concatenate([qp.row_block, bound_block[:n]])[self._limit],
            structural=np.concatenate([qp.structural, np.zeros(n, bool)])[self._limit],
            halo=replace(qp.halo, imports={r: i + k for r, i in qp.halo.imports.items()}),
        )

    def filled(self, qp: QP) -> Separable:
        """The rewritten QP, with the vectors of `qp`, whose `pattern` must be the first one's."""
        upper, lower = np.concatenate([qp.upper, qp.ub]), np.concatenate([qp.lower, qp.lb])
        g = np.where(self._sign > 0, upper[self._limit], -lower[self._limit])
        targets, free = qp.upper[self._folded], np.full(len(self._slack), np.inf)
        q = qp.q - self._terms.T @ (self._weights * targets)
        return replace(
            self._matrices,
            q=np.concatenate([q, np.zeros(len(free))]),
            lb=np.concatenate([np.where(self._kept, qp.lb, -np.inf), -free]),
            ub=np.concatenate([np.where(self._kept, qp.ub, np.inf), free]),
            lower=np.where(np.arange(len(g)) < self._equalities, g, -np.inf),
            upper=g,
            constant=qp.constant + 0.5 * float(self._weights @ targets**2),
        )

    def inward(self, signed: Array) -> Array:
        """λ of the rewritten rows, from signed multipliers of the QP's rows, then of its bounds."""
        lam = self._sign * signed[self._limit]
        lam[self._equalities :].clip(0.0, out=lam[self._equalities :])
        return lam

    def outward(self, qp: QP, z: Array, lam: Array) -> tuple[Array, Array]:
        """The QP's own variables, within their bounds, and its rows' signed multipliers."""
        m, n = len(qp.upper), len(qp.q)
        rows = np.bincount(self._limit, self._sign * lam, m + n)[:m].astype(float)
        rows[self._folded] = self._weights * (self._terms @ z[:n] - qp.upper[self._folded])
        return np.clip(_finite(z[:n]), qp.lb, qp.ub), _finite(rows)


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)


def _within_own_block(qp: QP, rows: Index) -> Mask:
    """Which of the `rows` touch no ghost, and one block at most."""
    place, columns = qp.G[rows].nonzero()
    labels, some = qp.variable_block[columns], np.zeros(len(rows), np.int64)
    some[place] = labels
    strays = (labels != some[place]) | (columns >= len(qp.q))
    return np.bincount(place[strays], minlength=len(rows)) == 0
