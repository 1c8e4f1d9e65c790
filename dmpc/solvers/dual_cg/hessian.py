"""The diagonal Hessian that dual CG inverts: the weights, made definite by proximal terms."""

from typing import NamedTuple

import numpy as np

from dmpc._types import Array, Index, Mask
from dmpc.qp.staged import ALWAYS, StagedQP, along_horizon


class Hessian(NamedTuple):
    """Weights of own and ghost variables: a column a stage, or one for all but the last and one.

    A cost row on one own variable, such as the weight of an output that picks a state, is folded
    into that variable's weight.
    """

    weight: Array
    proximal_weight: Array
    has_proximal: bool  # on any rank
    folded: Index

    @classmethod
    def of(cls, qp: StagedQP, equalities: Mask, regularisation: float) -> "Hessian":
        """A variable with no weight gets `regularisation` times the curvature of its rows."""
        link = qp.halo.link
        columns = int(link.largest(max(qp.weight.shape[1], qp.compliance.shape[1], 2)))
        weight = np.zeros((len(qp.variable_block), columns))
        weight[: qp.owned], weight[: qp.owned, -1] = qp.weight, qp.last_weight
        rows = qp.compliance[:, 0].nonzero()[0]
        if len(rows):
            rows = rows[(np.diff(qp.row_start)[rows] == 1) & (qp.window[rows] == ALWAYS)]
            column = qp.column[qp.row_start[rows]]
            rows = rows[(column % 2 == 0) & (column < 2 * qp.owned) & equalities[rows]]
            variable, gain = single_entries(qp, rows)
            np.add.at(weight, variable, gain**2 / qp.compliance[rows])
        qp.halo.share(weight)
        if not link.total(weight.size - int(np.count_nonzero(weight))):
            return cls(weight, np.zeros(weight.shape), False, rows)
        curvature = _curvature(qp, equalities, weight.max(axis=1))
        return cls(weight, regularisation * curvature[:, None] * (weight == 0), True, rows)

    def centre(self, qp: StagedQP) -> tuple[Array, float]:
        """The centres with the folded rows' targets averaged in, and the cost this leaves over."""
        variable, gain = single_entries(qp, self.folded)
        target = (qp.offset[self.folded] + qp.lower[self.folded]) / gain
        added, total = gain**2 / qp.compliance[self.folded], self.weight[variable]
        if total.shape[1] != qp.steps:
            total = along_horizon(total[:, :1], total[:, -1], qp.steps)
        centre = np.array(np.broadcast_to(qp.centre, (qp.owned, qp.steps)))
        np.add.at(centre, variable, added * (target - centre[variable]) / total)
        rest = (added * (target - centre[variable]) ** 2).sum()
        return centre, 0.5 * float(rest + (qp.weights() * (qp.centre - centre) ** 2).sum())


def single_entries(qp: StagedQP, rows: Index) -> tuple[Index, Array]:
    """The variable and the coefficient of rows that have one entry."""
    entries = qp.row_start[rows]
    return qp.column[entries].astype(np.int64) // 2, qp.value[entries, :1]


def _curvature(qp: StagedQP, equalities: Mask, curvature: Array) -> Array:
    """Fill the zeros: a variable resists a change as much as the rest of its rows do.

    The result has the units of a weight, so the proximal terms do not depend on the user's units.
    """
    squares, link = qp.G.power(2), qp.halo.link
    transposed, missing = squares.T, link.total(np.count_nonzero(curvature == 0))
    # An inequality may be inactive, so it counts only where no equality reaches.
    for rows in (equalities, True):
        before = np.inf
        while 0 < missing < before:
            inverse = np.divide(1.0, curvature, out=np.zeros_like(curvature), where=curvature > 0)
            diagonal = squares @ np.repeat(inverse, 2) + qp.compliance[:, 0]
            weight = np.divide(1.0, diagonal, out=0 * diagonal, where=(diagonal > 0) & rows)
            found = (transposed @ weight).reshape(-1, 2).sum(axis=1)
            qp.halo.collect(found)
            curvature = np.where(curvature > 0, curvature, found)
            qp.halo.share(curvature)
            before, missing = missing, link.total(np.count_nonzero(curvature == 0))
    return np.where(curvature > 0, curvature, 1.0)
