"""A staged problem written out as one sparse problem, in the paper's ordering."""

import dataclasses

import numpy as np
from scipy import sparse

from dmpc._types import Array, Index
from dmpc.distributed.halo import Halo
from dmpc.solver.qp import QP, Certificate, Watch
from dmpc.solver.staged.qp import EARLY, INPUT, LAST, SLACK, Aim, StagedQP
from dmpc.solver.staged.weights import along_horizon

_LEFT = 1e-4


class Flat:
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
        window = staged.window[:, None]
        self._exists = np.where(stage < staged.steps - 1, window != LAST, window != EARLY)
        self._rows = _places(staged.row_block, self._exists)

        G = staged.G.tocoo()
        source = stage - (G.col & 1)[:, None]
        entry, at = np.nonzero(self._exists[G.row] & (source >= 0))
        matrix = sparse.csr_array(
            (
                G.data[entry],
                (
                    self._rows[G.row[entry], at],
                    self._variables[G.col[entry] >> 1, source[entry, at]],
                ),
            ),
            (self._exists.sum(), count * steps),
        )
        self._weights = along_horizon(staged.weight, staged.last_weight, staged.steps)[:, :steps]
        block = np.empty(count * steps, np.int64)
        block[self._variables] = staged.variable_block[:, None]
        exports, imports = (
            {rank: self._variables[index].ravel() for rank, index in table.items()}
            for table in (staged.halo.exports, staged.halo.imports)
        )
        self._template = QP(
            P=sparse.diags_array(self.variables(self._weights), format="csr"),
            q=np.zeros(0),
            lb=self.variables(staged.lb[:, None]),
            ub=self.variables(staged.ub[:, None]),
            G=matrix,
            lower=np.zeros(0),
            upper=np.zeros(0),
            compliance=self.rows(staged.compliance[:, None]),
            variable_block=block,
            row_block=self.rows(staged.row_block[:, None]),
            structural=self.rows(staged.structural[:, None]),
            halo=Halo(staged.halo.link, exports, imports),
        )
        inputs = np.flatnonzero((staged.role == INPUT) & (staged.lb < staged.ub))
        self.watch = Watch(self._variables[inputs], (staged.ub - staged.lb)[inputs])

    def origin(self, aim: Aim, past: Array) -> Array:
        """By own variable and stage, nearly all of what its centre and its past have in common.

        Measured from there, a large operating point does not inflate relative tolerances. The
        share that is left keeps those above the rounding in the data.
        """
        past = np.repeat(past[:, None], self._steps, axis=1)
        common = np.clip(aim.centre[:, : self._steps], np.minimum(past, 0), np.maximum(past, 0))
        return (1 - _LEFT) * common * (self._staged.price == 0)[:, None]

    def qp(self, aim: Aim, past: Array, origin: Array | None = None) -> QP:
        """The problem for these references and this past of the own variables.

        Given an `origin`, which only variables without a price may have, they count from there.
        """
        staged = self._staged
        aim = Aim(aim.centre[:, : self._steps], aim.offset[:, : self._steps])
        before = np.zeros((len(staged.variable_block), 2))
        before[: staged.owned, 1] = past
        staged.halo.share(before)
        offset = np.array(np.broadcast_to(aim.offset, self._exists.shape))
        offset[:, 0] -= staged.G @ before.ravel()
        template, centre = self._template, aim.centre
        shift = np.zeros(template.G.shape[1])
        own = shift[: len(template.lb)]
        if origin is not None:
            own[:], centre = self.variables(origin), centre - origin
            template.halo.share(shift)
        moved = template.G @ shift
        return dataclasses.replace(
            template,
            q=self.variables(staged.price[:, None] - self._weights * centre),
            lb=template.lb - own,
            ub=template.ub - own,
            lower=self.rows(staged.lower[:, None] + offset) - moved,
            upper=self.rows(staged.upper[:, None] + offset) - moved,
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


def _places(group: Index, exists: np.ndarray) -> Index:
    """The position of each (line, stage) in the order by group, stage and line; −1 if absent."""
    line, stage = np.nonzero(exists)
    order = np.argsort(group[line] * exists.shape[1] + stage, kind="stable")
    places = np.full(exists.shape, -1)
    places[line[order], stage[order]] = np.arange(len(order))
    return places
