"""A network's limits and penalties as sparse rows on the scaled states and inputs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dmpc._types import Array
from dmpc.design.scaled import ScaledModel
from dmpc.linalg.small_blocks import Sparse, diagonal, rescaled
from dmpc.model.parts import Joint, Meter, Penalty


class Rows(NamedTuple):
    """The values x · (scaled state) + u · (scaled input) + origin, in the plant's units."""

    x: Sparse
    u: Sparse
    origin: Array

    def at(self, x: Array, u: Array) -> Array:
        return self.x @ x + self.u @ u + self.origin


def joint_rows(model: ScaledModel, parts: Sequence[Joint]) -> Rows:
    """The rows of constraints, meters or penalties, one after another."""
    starts = np.cumsum([0, *(len(next(iter((p.x or p.u).values()))) for p in parts)]).tolist()
    matrices, origin = [], np.zeros(starts[-1])
    origin[starts[:-1]] = [part.base if isinstance(part, Meter) else 0.0 for part in parts]
    for kind in "xu":
        signal = model.signals[kind]
        values, rows, columns = [np.zeros(0)], [np.zeros(0, int)], [np.zeros(0, int)]
        for start, part in zip(starts, parts, strict=False):
            for name, block in getattr(part, kind).items():
                i, j = np.nonzero(block)
                values.append(block[i, j])
                rows.append(start + i)
                columns.append(signal.slices[name].start + j)
        places = np.concatenate(rows), np.concatenate(columns)
        matrix = Sparse((np.concatenate(values), places), shape=(len(origin), signal.size))
        origin += matrix @ signal.operating_point
        matrices.append(rescaled(np.ones(len(origin)), matrix, model.units[kind]))
    return Rows(matrices[0], matrices[1], origin)


class Limits:
    """lower ≤ rows ≤ upper: the limits of x, u and y, then of the constraints and meters."""

    def __init__(self, model: ScaledModel, *, soft: bool, terminal: bool) -> None:
        """`soft` and `terminal` say whether limits of those kinds count."""
        net, self._signals = model.net, model.signals
        self._constraints = {
            name: part
            for name, part in net._joint.items()
            if not isinstance(part, Penalty)
            and (soft or part.soft is None)
            and (terminal or not part.terminal)
        }
        joint = joint_rows(model, list(self._constraints.values()))
        x, u, y = (diagonal(model.units[kind]) for kind in "xuy")
        blocks = [[x, None], [None, u], [y @ model.C, None], [joint.x, joint.u]]
        matrix = sparse.block_array(blocks, format="csr")
        origin = np.concatenate([*(model.signals[k].operating_point for k in "xuy"), joint.origin])
        self.rows = Rows(matrix[:, : x.shape[0]], matrix[:, x.shape[0] :], origin)

        def side(suffix: str, field: str, absent: float) -> Array:
            limits = []
            for kind in "xuy":
                for part in net._subsystems.values():
                    limit = getattr(part, f"{kind}_{suffix}")
                    if limit is None or (part.soft and not soft and kind != "u"):
                        limit = np.full(getattr(part, f"n_{kind}"), absent)
                    limits.append(limit)
            return np.concatenate(limits + [getattr(c, field) for c in self._constraints.values()])

        self.lower, self.upper = side("min", "lower", -np.inf), side("max", "upper", np.inf)

    def describe(self, row: int, value: float) -> str:
        """A sentence on how `value` stands to the nearer limit of a row."""
        above = self.upper[row] - value < value - self.lower[row]
        limit = (self.upper if above else self.lower)[row]
        for kind in "xuy":
            if row < self._signals[kind].size:
                where, entry = self._signals[kind].describe(row, kind)
                bound = f"{kind}_{'max' if above else 'min'}"
                return f"{where} has {entry} = {value:g}, and {bound} is {limit:g}"
            row -= self._signals[kind].size
        name, k = [(n, k) for n, c in self._constraints.items() for k in range(len(c.lower))][row]
        bound = "upper" if above else "lower"
        what = "the flow of meter" if isinstance(self._constraints[name], Meter) else None
        what = what or f"row {k} of constraint"
        return f"{what} {name!r} is {value:g}, and its {bound} limit is {limit:g}"
