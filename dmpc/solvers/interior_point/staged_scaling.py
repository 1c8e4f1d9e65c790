"""A staged problem in the iteration's units and layout: one unit for each variable and row."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from dmpc._types import Array
from dmpc.linalg.vectors import add_up
from dmpc.qp.staged import ALWAYS, StagedQP
from dmpc.solvers.interior_point.equilibration import equilibrate
from dmpc.solvers.interior_point.matrices import Vectors
from dmpc.solvers.interior_point.staged_matrices import Pattern, StagedMatrices

_DRIFT = 100.0  # the factor by which a weight or price may change before the units are chosen anew


class Units(NamedTuple):
    """z = columns · scaled z, and a scaled row is `rows` times the row. Both are columns."""

    columns: Array  # with ghosts
    rows: Array
    costs: Array  # the sizes of the weights and prices that they were chosen for

    @classmethod
    def of(cls, qp: StagedQP, pattern: Pattern, past: Array) -> "Units":
        """Equilibrate one stage, in which each number has its largest size along the horizon."""
        row, variable, _ = pattern.stage
        shape = len(qp.lower), len(qp.variable_block)
        G = sparse.csr_array((_sizes(qp.value), (row, variable)), shape)
        G.eliminate_zeros()
        offset, costs = _offset(qp, pattern, past), _costs(qp)
        q = _sizes(qp.price - qp.weight * qp.centre)
        lower, upper = (
            np.append(_limit_sizes(bound), _limit_sizes(side + offset))
            for bound, side in ((qp.lb, qp.lower), (qp.ub, qp.upper))
        )
        stage = costs[: qp.owned], G, _sizes(qp.compliance), Vectors(q, lower, upper), qp.halo
        columns, rows = equilibrate(*stage)
        return cls(columns[:, None], rows[:, None], costs)

    def suit(self, qp: StagedQP) -> bool:
        """Whether the cost is still near enough to the one that the units came from."""
        costs = _costs(qp)
        drifted = (costs > _DRIFT * self.costs) | ((costs > 0) & (_DRIFT * costs < self.costs))
        return not qp.halo.link.largest(drifted.any())

    def entries(self, qp: StagedQP, pattern: Pattern) -> Array:
        """The scaled values of a rank's local entries."""
        row, variable, _ = pattern.stage
        values = qp.value * (self.rows[row] * self.columns[variable])
        if pattern.link.largest(values.shape[1]) > values.shape[1]:
            values = values.repeat(qp.steps, axis=1)
        return pattern.local_values(values)

    def set_diagonals(self, qp: StagedQP, matrices: StagedMatrices) -> None:
        weights, compliances = split(matrices.diagonals, matrices.pattern)
        squares = self.columns[: qp.owned] ** 2
        weights[:], weights[:, -1] = qp.weight * squares, qp.last_weight * squares[:, 0]
        soft = np.flatnonzero(qp.compliance[:, 0])  # memory that is never written costs nothing
        compliances[soft] = qp.compliance[soft] * self.rows[soft] ** 2

    def write_vectors(
        self,
        qp: StagedQP,
        past: Array,
        origin: Array | None,
        matrices: StagedMatrices,
        out: Vectors,
    ) -> Vectors:
        """Fill `out`, whose padding is set, with the variables counted from `origin`."""
        pattern, columns = matrices.pattern, self.columns[: qp.owned]
        q, offset = stages(out.q, pattern), _offset(qp, pattern, past)
        lb, ub, centre, constant = qp.lb, qp.ub, qp.centre, 0.0
        if origin is not None:
            lb, ub, centre = lb - origin, ub - origin, centre - origin
            np.divide(origin, columns, out=q)
            offset -= stages(matrices.rows(out.q), pattern) / self.rows
        np.multiply(qp.price, columns, out=q)
        if centre.any():
            centre = centre / columns
            slope = stages(matrices.diagonal, pattern) * centre
            q -= slope
            constant = 0.5 * float((slope * centre).sum())
        limited = np.flatnonzero(qp.window != ALWAYS)
        absent = ~qp.present()[limited] if len(limited) else None
        for side, bound, limit, none in (
            (out.lower, lb, qp.lower, -np.inf),
            (out.upper, ub, qp.upper, np.inf),
        ):
            of_variables, of_rows = split(side, pattern)
            np.divide(bound, columns, out=of_variables)
            np.add(limit, offset, out=of_rows)
            of_rows *= self.rows
            if absent is not None:
                of_rows[limited] = np.where(absent, none, of_rows[limited])
        return out._replace(constant=constant)


def new_vectors(matrices: StagedMatrices) -> Vectors:
    """Room for the vectors, with the padding's variables fixed at zero and its rows free."""
    lower, upper = np.zeros((2, len(matrices.diagonals)))
    lower[matrices.n :], upper[matrices.n :] = -np.inf, np.inf
    return Vectors(np.zeros(matrices.n), lower, upper)


def stages(vector: Array, pattern: Pattern) -> Array:
    """A view with a line for each run, and a column for each stage."""
    return vector.reshape(-1, pattern.stride)[:, : pattern.steps]


def split(vector: Array, pattern: Pattern) -> tuple[Array, Array]:
    """The `stages` of the variables and of the rows."""
    lines = stages(vector, pattern)
    return lines[: pattern.variables], lines[pattern.variables :]


def _offset(qp: StagedQP, pattern: Pattern, past: Array) -> Array:
    """The rows' offsets at each stage, with the terms of the past."""
    row, variable, lag = pattern.stage
    if qp.halo.exports:
        past = np.pad(past, (0, len(qp.variable_block) - qp.owned))
        qp.halo.share(past)
    offset = np.empty((pattern.rows, qp.steps))
    offset[:] = qp.offset
    offset[:, 0] -= add_up(row, qp.value[:, 0] * past[variable] * lag, pattern.rows)
    return offset


def _sizes(values: Array) -> Array:
    return np.maximum(values.max(axis=1), -values.min(axis=1))


def _limit_sizes(limits: Array) -> Array:
    return np.abs(limits).max(axis=1, where=np.isfinite(limits), initial=0.0)


def _costs(qp: StagedQP) -> Array:
    return np.append(np.maximum(_sizes(qp.weight), qp.last_weight), _sizes(qp.price))
