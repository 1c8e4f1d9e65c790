"""A staged problem written out as one sparse problem, in the paper's ordering."""

import dataclasses

import numpy as np
from scipy import sparse

from dmpc._types import Array, Index
from dmpc.comm.halo import Halo
from dmpc.qp.general import QP, Certificate, Monitored
from dmpc.qp.staged import INPUT, SLACK, StagedQP

_LEFT = 1e-4  # of an origin, which keeps the tolerances above the rounding in the data


class Stacking:
    """Variables are ordered by block, stage and index, with a block's slacks last; rows likewise.

    The matrices are built once; `qp` fills in the vectors of a step. Given fewer `steps` than the
    problem has, it holds only those first stages.
    """

    def __init__(self, staged: StagedQP, steps: int | None = None) -> None:
        self._staged = staged
        self._steps = steps = steps or staged.steps
        owned, count = staged.owned, len(staged.variable_block)
        stage = np.arange(steps)
        is_slack = np.append(staged.role == SLACK, np.zeros(count - owned, bool))
        self._variables = _places(
            2 * staged.variable_block + is_slack, np.ones((count, steps), bool)
        )
        self._exists = staged.present()[:, :steps]
        self._rows = _places(staged.row_block, self._exists)

        row, column = np.arange(len(staged.lower)).repeat(np.diff(staged.row_start)), staged.column
        source = stage - (column & 1)[:, None]
        entry, at = np.nonzero(self._exists[row] & (source >= 0))
        matrix = sparse.csr_array(
            (
                _wide(staged.value, steps)[entry, at],
                (
                    self._rows[row[entry], at],
                    self._variables[column[entry] >> 1, source[entry, at]],
                ),
            ),
            (self._exists.sum(), count * steps),
        )
        self._weights = staged.weights()[:, :steps]
        block = np.empty(count * steps, np.int64)
        block[self._variables] = staged.variable_block[:, None]
        exports, imports = (
            {rank: self._variables[index].ravel() for rank, index in table.items()}
            for table in (staged.halo.exports, staged.halo.imports)
        )
        self._template = QP(
            P=sparse.diags_array(self.variables(self._weights), format="csr"),
            q=np.zeros(0),
            lb=np.zeros(0),
            ub=np.zeros(0),
            G=matrix,
            lower=np.zeros(0),
            upper=np.zeros(0),
            compliance=self.rows(staged.compliance[:, :steps]),
            variable_block=block,
            row_block=self.rows(staged.row_block[:, None]),
            structural=self.rows(staged.structural[:, None]),
            halo=Halo(staged.halo.link, exports, imports),
        )

    def first_inputs(self, staged: StagedQP) -> Monitored:
        """The first inputs, with their ranges."""
        span = (staged.ub - staged.lb)[:, 0]
        inputs = np.flatnonzero((staged.role == INPUT) & (span > 0))
        return Monitored(self._variables[inputs], span[inputs])

    def qp(self, staged: StagedQP, past: Array, origin: Array | None = None) -> QP:
        """The problem for these references and this past of the own variables.

        Given an `origin`, which only variables without a price may have, they count from there.
        """
        stages = np.s_[:, : self._steps]
        before = np.zeros((len(staged.variable_block), 2))
        before[: staged.owned, 1] = past
        staged.halo.share(before)
        offset = np.array(np.broadcast_to(staged.offset[stages], self._exists.shape))
        offset[:, 0] -= staged.G @ before.ravel()
        template, centre = self._template, staged.centre[stages]
        shift = np.zeros(template.G.shape[1])
        own = shift[: staged.owned * self._steps]
        if origin is not None:
            own[:], centre = self.variables(origin[stages]), centre - origin[stages]
            template.halo.share(shift)
        moved = template.G @ shift
        return dataclasses.replace(
            template,
            q=self.variables(staged.price[stages] - self._weights * centre),
            lb=self.variables(staged.lb[stages]) - own,
            ub=self.variables(staged.ub[stages]) - own,
            lower=self.rows(staged.lower[stages] + offset) - moved,
            upper=self.rows(staged.upper[stages] + offset) - moved,
            constant=0.5 * float((self._weights * centre**2).sum()),
        )

    def variables(self, staged: np.ndarray) -> np.ndarray:
        """Flatten values by own variable and stage."""
        places = self._variables[: self._staged.owned]
        flat = np.empty(places.size, staged.dtype)
        flat[places] = staged
        return flat

    def rows(self, staged: np.ndarray) -> np.ndarray:
        """Flatten values by row and stage."""
        flat = np.empty(self._exists.sum() + 1, staged.dtype)
        flat[self._rows] = staged
        return flat[:-1]

    def staged_variables(self, flat: Array) -> Array:
        return flat[self._variables[: self._staged.owned]]

    def staged_rows(self, flat: Array) -> Array:
        return np.append(flat, 0.0)[self._rows]

    def staged_certificate(self, flat: Certificate) -> Certificate:
        return Certificate(
            self.staged_rows(flat.rows), self.staged_variables(flat.bounds), flat.margin
        )


def common_origin(qp: StagedQP, past: Array) -> Array | None:
    """By own variable and stage, nearly all of what its centre and its past have in common.

    Measured from there, a large operating point does not inflate relative tolerances. It is `None`
    if no rank has any, and zero for a variable with a price.
    """
    if not qp.halo.link.largest(qp.centre.any()):
        return None
    past = past[:, None] * ~qp.price.any(axis=1, keepdims=True)
    return (1 - _LEFT) * np.minimum(np.maximum(qp.centre, np.minimum(past, 0)), np.maximum(past, 0))


@np.errstate(over="ignore", invalid="ignore")
def measure(qp: StagedQP, z: Array) -> tuple[float, float]:
    """The cost of z, whose column 0 is the past, and its largest violation of a hard row."""
    whole = np.zeros((len(qp.variable_block), qp.steps + 1))
    whole[: qp.owned] = z
    qp.halo.share(whole)
    pairs = np.stack([whole[:, 1:], whole[:, :-1]], axis=1).reshape(-1, qp.steps)
    entries = len(qp.column)
    sums = sparse.csr_array(
        (np.ones(entries), np.arange(entries), qp.row_start), (len(qp.lower), entries)
    )
    rows = sums @ (qp.value * pairs[qp.column]) - qp.offset
    excess = np.abs(rows - np.clip(rows, qp.lower, qp.upper)) * qp.present()
    soft, z = qp.compliance > 0, z[:, 1:]
    cost = (0.5 * qp.weights() * (z - qp.centre) ** 2 + qp.price * z).sum()
    cost += (0.5 * excess**2 / np.where(soft, qp.compliance, np.inf)).sum()
    (cost,), (violation,) = qp.halo.link.reduce([cost], [(excess * ~soft).max(initial=0.0)])
    return float(cost), float(violation)


def _wide(values: Array, steps: int) -> Array:
    return np.broadcast_to(values[:, :steps], (len(values), steps))


def _places(group: Index, exists: np.ndarray) -> Index:
    """The position of each (line, stage) in the order by group, stage and line; −1 if absent."""
    line, stage = np.nonzero(exists)
    order = np.argsort(group[line] * exists.shape[1] + stage, kind="stable")
    places = np.full(exists.shape, -1)
    places[line[order], stage[order]] = np.arange(len(order))
    return places
