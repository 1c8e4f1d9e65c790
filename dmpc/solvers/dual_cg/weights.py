"""The diagonal Hessian that the dual gradient method works with."""

from typing import NamedTuple

import numpy as np

from dmpc._types import Array, Index
from dmpc.qp.staged import ALWAYS, StagedQP, along_horizon

_ROUNDS = 12  # how many rows away from a weight its curvature is still passed on


class Weights(NamedTuple):
    """Weights and proximal weights for own and ghost variables, before and at the last stage.

    A cost row on one own variable, such as the weight of an output that picks a state, is folded
    into that variable's weight.
    """

    early: Array
    last: Array
    early_damping: Array
    last_damping: Array
    damped: bool  # whether any rank has a proximal term
    folded: Index

    @classmethod
    def of(cls, qp: StagedQP, damping: float) -> "Weights":
        """A variable with no weight gets `damping` times the curvature it inherits through rows."""
        weights, dampings = np.zeros((2, 2, len(qp.variable_block)))
        weights[0, : qp.owned], weights[1, : qp.owned] = qp.weight[:, 0], qp.last_weight
        rows = qp.compliance.nonzero()[0]
        if len(rows):
            rows = rows[(np.diff(qp.row_start)[rows] == 1) & (qp.window[rows] == ALWAYS)]
            column = qp.column[qp.row_start[rows]]
            own = (column % 2 == 0) & (column < 2 * qp.owned)
            rows = rows[own & (qp.lower[rows, 0] == qp.upper[rows, 0])]
            variable, gain = _single_entries(qp, rows)
            np.add.at(weights.T, variable, (gain**2 / qp.compliance[rows, 0])[:, None])
        qp.halo.share(weights.T)
        damped = qp.halo.link.total(weights.size - int(np.count_nonzero(weights))) > 0
        if damped:
            dampings[:] = damping * _inherited(qp, weights.max(axis=0)) * (weights == 0)
        return cls(weights[0], weights[1], dampings[0], dampings[1], damped, rows)

    def centre(self, qp: StagedQP) -> tuple[Array, float]:
        """The centres with the folded rows' targets averaged in, and the cost this leaves over."""
        if not len(self.folded):
            return qp.centre, 0.0
        variable, gain = _single_entries(qp, self.folded)
        target = (qp.offset[self.folded] + qp.lower[self.folded]) / gain[:, None]
        price = (gain**2 / qp.compliance[self.folded, 0])[:, None]
        total = along_horizon(self.early[variable, None], self.last[variable], qp.steps)
        centre = np.array(np.broadcast_to(qp.centre, (qp.owned, qp.steps)))
        np.add.at(centre, variable, price * (target - centre[variable]) / total)
        own = qp.weights()
        rest = (price * (target - centre[variable]) ** 2).sum()
        return centre, 0.5 * float(rest + (own * (qp.centre - centre) ** 2).sum())


def _single_entries(qp: StagedQP, rows: Index) -> tuple[Index, Array]:
    entries = qp.row_start[rows]
    return qp.column[entries].astype(np.int64) // 2, qp.value[entries, 0]


def _inherited(qp: StagedQP, curvature: Array) -> Array:
    """Fill the zeros: a variable resists a change as much as the rest of its rows do.

    The result has the units of a weight, so the proximal terms do not depend on the user's units.
    """
    squares = qp.G.power(2)
    tight = (qp.lower == qp.upper).all(axis=1)
    for attempt in range(_ROUNDS):
        give = np.divide(1.0, curvature, out=np.zeros_like(curvature), where=curvature > 0)
        slack = squares @ np.repeat(give, 2) + qp.compliance[:, 0]
        # An inequality may be inactive, so it counts only where no equality reaches.
        usable = (slack > 0) & (tight | (attempt >= _ROUNDS // 2))
        stiffness = np.divide(1.0, slack, out=np.zeros_like(slack), where=usable)
        found = (squares.T @ stiffness).reshape(-1, 2).sum(axis=1)
        qp.halo.collect(found)
        curvature = np.where(curvature > 0, curvature, found)
        qp.halo.share(curvature)
        if not qp.halo.link.total((curvature == 0).any()):
            break
    return np.where(curvature > 0, curvature, 1.0)
