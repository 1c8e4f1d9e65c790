"""The variables and rows of a network over a horizon, and where each of its signals lies."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from dmpc._types import Array, Index
from dmpc.comm.link import Link
from dmpc.horizon import tables as t
from dmpc.horizon.description import Description
from dmpc.horizon.halos import halos
from dmpc.horizon.numbering import Numbering
from dmpc.model.network import Network
from dmpc.model.parts import Penalty
from dmpc.model.signals import Signal
from dmpc.qp.staged import StagedQP


class Layout:
    """One rank's tables, numbered through. `qp` has their values, the same at all stages."""

    def __init__(self, description: Description, steps: int, link: Link) -> None:
        net = self.net = description.net
        self.names, self.number = description.names, description.number
        self.tables, self.steps = description.tables, steps
        sizes, numbering = self.tables.sizes, Numbering.of(self.tables)
        self.starts, self.has_moves = numbering.starts, numbering.has_moves
        self.signals = {
            kind: Signal(kind, net._subsystems, sizes[signal, : len(net)])
            for kind, signal in zip("xuyd", (t.X, t.U, t.Y_REF, t.D), strict=True)
        }
        self.halo, self.disturbance_halo = halos(net, self.number, sizes, self.starts, link)
        self.qp = self._staged(numbering)
        self.inputs, self.states = ((self.qp.role == role).nonzero()[0] for role in (t.U, t.X))
        self.has_point = link.total(int(np.count_nonzero(sizes[t.HAS_POINT]))) > 0
        self._rows_of: dict[int, Index] = {}

    def variables_of(self, signal: str) -> Index:
        """The variable of each entry of "u" or "x"."""
        return self.inputs if signal == "u" else self.states

    def rows_of(self, kind: int, signal: str) -> Index:
        """The row of this kind for each entry of a signal, or −1 where it has none."""
        if kind not in self._rows_of:
            starts, rows = self.entry_starts(signal), np.flatnonzero(self.tables.rows[0] == kind)
            part = self.qp.row_block[rows] - (len(self.net) if signal == "row" else 0)
            self._rows_of[kind] = found = np.full(starts[-1], -1)
            found[starts[part] + self.tables.rows[2, rows]] = rows
        return self._rows_of[kind]

    def entry_starts(self, signal: str) -> Index:
        """Where each part's entries begin. "row" runs over the limits of constraints and meters."""
        return self._limit_starts if signal == "row" else self.signals[signal].starts

    def locate(self, variable: int) -> tuple[str, int, int]:
        """A variable's part, its signal, and its index within that signal."""
        place = int(np.searchsorted(self._first_variables, variable, side="right")) - 1
        return self.names[place // 3], place % 3, int(variable - self._first_variables[place])

    @cached_property
    def operating_point(self) -> Array:
        """The variables at the operating point, with the ghosts, as a column."""
        point = np.zeros((len(self.qp.variable_block), 1))
        point[self.states, 0] = self.signals["x"].operating_point
        point[self.inputs, 0] = self.signals["u"].operating_point
        self.halo.share(point)
        return point

    @cached_property
    def _first_variables(self) -> Index:
        return self.starts[: t.SLACK + 1].T.ravel()

    @cached_property
    def _limit_starts(self) -> Index:
        return limit_starts(self.net)

    def _staged(self, numbering: Numbering) -> StagedQP:
        tables, owned = self.tables, len(numbering.role)
        if self.net._neighbors:
            owned = self.starts[t.U, -len(self.net._neighbors)]
        weight, last_weight, price, lb, ub = tables.variables[:, :owned, None]
        lower, upper, compliance = tables.limits[..., None]
        variable_block, names = self._blocks(numbering.variable_part)
        return StagedQP(
            steps=self.steps,
            weight=weight,
            last_weight=last_weight[:, 0],
            centre=np.zeros((owned, 1)),
            offset=np.zeros_like(lower),
            price=price,
            lb=lb,
            ub=ub,
            role=numbering.role[:owned],
            variable_block=variable_block,
            row_start=numbering.row_start,
            column=numbering.column,
            value=numbering.value[:, None],
            lower=lower,
            upper=upper,
            compliance=compliance,
            window=tables.rows[1],
            row_block=numbering.row_part,
            structural=(tables.rows[0] == t.DYNAMICS) | (compliance[:, 0] > 0),
            halo=self.halo,
            names=names,
        )

    def _blocks(self, variable_part: Index) -> tuple[Index, Sequence[str]]:
        """Each variable's block, and the names of the own blocks.

        The variables of a row across subsystems form a block of their own, which leaves each
        subsystem's block to its Riccati sweep. Those of a row on one subsystem join its block.
        """
        net, names = self.net, self.names[: len(self.net)]
        if len(self.names) == len(names):
            return variable_part, names
        block, own = np.arange(len(self.names)), len(net) + len(net._joint)
        for part in np.flatnonzero(self.tables.sizes[t.SLACK, len(net) : own]) + len(net):
            joint = net._joint[self.names[part]]
            member, *others = joint.x | joint.u
            if others or member in net._neighbors:
                block[part] = len(names)
                names.append(self.names[part])
            else:
                block[part] = self.number[member]
        block[own:] += len(names) - own
        return block[variable_part], names


def limit_starts(net: Network) -> Index:
    """Where the limits of each constraint, meter and penalty begin, with the total at the end."""
    parts = net._joint.values()
    return np.cumsum([0, *(0 if isinstance(p, Penalty) else len(p.lower) for p in parts)])
