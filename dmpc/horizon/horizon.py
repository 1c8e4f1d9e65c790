"""A network and a horizon as a staged problem, and the way from signals to its vectors."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from dmpc._types import Array, Index
from dmpc.comm.borders import Borders, owners
from dmpc.comm.halo import Halo
from dmpc.comm.link import Link
from dmpc.horizon import tables as t
from dmpc.horizon.description import Description
from dmpc.horizon.numbering import Numbering
from dmpc.horizon.targets import Targets
from dmpc.model.network import Network
from dmpc.model.signals import Signal, held
from dmpc.qp.staged import StagedQP


class Horizon:
    """The problem of one rank's subsystems over `steps` stages.

    Given the `previous` horizon, only the parts that changed are described again.
    """

    def __init__(
        self, net: Network, steps: int, pinned: bool, link: Link, previous: "Horizon | None" = None
    ) -> None:
        self.net, self.steps, self.pinned = net, steps, pinned
        self._description: Description = (
            previous._description.changed_to(net, pinned)
            if previous
            else Description.of(net, pinned)
        )
        self.names, self.number = self._description.names, self._description.number
        self.tables, self.row_map = self._description.tables, self._description.row_map
        sizes, numbering = self.tables.sizes, Numbering.of(self.tables)
        self._starts, self.has_moves = numbering.starts, numbering.has_moves
        self.signals = {
            kind: Signal(kind, net._subsystems, sizes[signal, : len(net)])
            for kind, signal in zip("xuyd", (t.X, t.U, t.Y_REF, t.D), strict=True)
        }
        self._halo, self._disturbance_halo = self._halos(link)
        self.qp = self._staged(numbering)
        self.inputs, self.states = ((self.qp.role == role).nonzero()[0] for role in (t.U, t.X))
        self.has_point = link.total(int(np.count_nonzero(sizes[t.HAS_POINT]))) > 0

    def aim(self, targets: Targets) -> StagedQP:
        """The problem for these references and disturbances."""
        given = {k: v for k, v in targets._asdict().items() if v is not None}
        columns = min(self.steps, max((v.shape[1] for v in given.values()), default=1))
        columns = 1 if self._halo.link.largest(columns) == 1 else self.steps
        given = {name: held(value, columns) for name, value in given.items()}
        point, resting = self._operating_point
        centre, offset = np.repeat(point, columns, axis=1), np.repeat(resting, columns, axis=1)
        for name, variables in (("x_ref", self.states), ("u_ref", self.inputs)):
            if name in given:
                centre[variables] = given[name]
        rows, G = self._tracking_rows
        if G is not None:
            offset[rows] = G @ centre
        if self._halo.link.total("d" in given):
            change = np.zeros((self.tables.sizes[t.D].sum(), columns))
            if "d" in given:
                change[: len(given["d"])] = given["d"] - self.signals["d"].operating_point[:, None]
            self._disturbance_halo.share(change)
            offset -= self._feeds[t.D] @ change
        if "y_ref" in given:
            change = given["y_ref"] - self.signals["y"].operating_point[:, None]
            offset -= self._feeds[t.Y_REF] @ change
        if "bias" in given:
            offset -= self._feeds[t.Y_BIAS] @ given["bias"]
        if "load" in given:
            offset[self.tables.rows[0] == t.DYNAMICS] += given["load"]
        return replace(self.qp, centre=centre[: self.qp.owned], offset=offset)

    @cached_property
    def resting_input(self) -> Array:
        """The input assumed before the first step: the operating point, within the limits."""
        point = self.signals["u"].operating_point if self.has_point else 0.0
        return np.minimum(np.maximum(point, self.qp.lb[self.inputs, 0]), self.qp.ub[self.inputs, 0])

    def admissible(self, u: Array, u_prev: Array | None) -> Array:
        """u, moved into its rate limits and then into its limits, which take precedence."""
        before = self.resting_input if u_prev is None else u_prev
        down, up, lowest, highest = self._input_limits
        u = np.minimum(np.maximum(u, before + down), before + up)
        return np.minimum(np.maximum(u, lowest), highest)

    @cached_property
    def _input_limits(self) -> tuple[Array, Array, Array, Array]:
        rows = np.flatnonzero(self.tables.rows[0] == t.RATE_LIMIT)
        limits = np.repeat([[-np.inf], [np.inf]], len(self.inputs), axis=1)
        before = self.tables.sizes[t.U].cumsum() - self.tables.sizes[t.U]
        limits[:, before[self.qp.row_block[rows]] + self.tables.rows[2, rows]] = self.tables.limits[
            :2, rows
        ]
        return limits[0], limits[1], self.qp.lb[self.inputs, 0], self.qp.ub[self.inputs, 0]

    def locate(self, variable: int) -> tuple[str, int, int]:
        """A variable's part, its signal, and its index within that signal."""
        firsts = self._starts[: t.SLACK + 1].T.ravel()
        place = int(np.searchsorted(firsts, variable, side="right")) - 1
        return self.names[place // 3], place % 3, int(variable - firsts[place])

    def _halos(self, link: Link) -> tuple[Halo, Halo]:
        if link.size == 1 and not self.net._neighbors:
            return Halo(link), Halo(link)
        net, sizes, starts = self.net, self.tables.sizes, self._starts
        borders = Borders.discover(link, net._subsystems, list(net._neighbors))
        crossing = [k for k, p in net._joint.items() if (p.x | p.u).keys() & net._neighbors.keys()]
        owners(link, crossing)  # a cost that two ranks describe would count twice

        def entries(name: str, first: int, last: int) -> Index:
            part = self.number[name]
            return np.arange(starts[first, part], starts[last, part] + sizes[last, part])

        def shapes(names: list[str]) -> Index:
            return sizes[np.ix_([t.X, t.U, t.D], [self.number[n] for n in names])].T

        told = link.swap({rank: shapes(names).ravel() for rank, names in borders.exports.items()})
        with link.together():
            for rank, names in borders.imports.items():
                for name, real, said in zip(
                    names, told[rank].reshape(-1, 3), shapes(names), strict=True
                ):
                    if (real[:2] != said[:2]).any() or said[2] not in (0, real[2]):
                        raise ValueError(
                            f"neighbour {name!r} has (n_x, n_u, n_d) = {tuple(real.tolist())} on "
                            f"rank {rank}, but add_neighbor said {tuple(said.tolist())}"
                        )
        wanted = [name for name, neighbor in net._neighbors.items() if neighbor.n_d]
        loads = Borders.discover(link, net._subsystems, wanted)
        return (
            borders.halo(lambda name: entries(name, t.U, t.X)),
            loads.halo(lambda name: entries(name, t.D, t.D)),
        )

    def _staged(self, numbering: Numbering) -> StagedQP:
        tables, owned = self.tables, len(numbering.role)
        if self.net._neighbors:
            owned = self._starts[t.U, -len(self.net._neighbors)]
        weight, last_weight, price, lb, ub = tables.variables[:, :owned, None]
        lower, upper, compliance = tables.limits[..., None]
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
            variable_block=self._blocks(numbering.variable_part),
            row_start=numbering.row_start,
            column=numbering.column,
            value=numbering.value[:, None],
            lower=lower,
            upper=upper,
            compliance=compliance,
            window=tables.rows[1],
            row_block=numbering.row_part,
            structural=(tables.rows[0] == t.DYNAMICS) | (compliance[:, 0] > 0),
            halo=self._halo,
            names=self.names[: len(self.net)],
        )

    def _blocks(self, variable_part: Index) -> Index:
        """Each variable's block. A constraint's slacks join its earliest member."""
        net, blocks = self.net, len(self.net)
        if len(self.names) == blocks:
            return variable_part
        block, own = np.arange(len(self.names)), len(net) + len(net._joint)
        for part in np.flatnonzero(self.tables.sizes[t.SLACK, len(net) : own]) + len(net):
            joint = net._joint[self.names[part]]
            block[part] = min(self.number[name] for name in (*joint.x, *joint.u))
            if block[part] >= len(net):  # all its members are on other ranks
                block[part], blocks = blocks, blocks + 1
        block[own:] += blocks - own
        return block[variable_part]

    @cached_property
    def _feeds(self) -> dict[int, sparse.csr_array]:
        """How disturbances, output references and output biases enter the rows."""
        tables, feeds = self.tables, {}
        row = np.repeat(np.arange(len(self.qp.lower)), tables.rows[3])
        for fed, stack in ((t.D, t.D), (t.Y_REF, t.Y_REF), (t.Y_BIAS, t.Y_REF)):
            chosen = np.flatnonzero(tables.entries[1] == fed)
            part, _, index = tables.entries[:, chosen]
            feeds[fed] = sparse.csr_array(
                (tables.values[chosen], (row[chosen], self._starts[stack, part] + index)),
                (len(self.qp.lower), tables.sizes[stack].sum()),
            )
        return feeds

    @cached_property
    def _tracking_rows(self) -> tuple[Index, sparse.csr_array | None]:
        """The rows that are measured from the references, and their matrix."""
        kind = self.tables.rows[0]
        rows = np.flatnonzero((kind == t.WEIGHT) | (kind == t.TERMINAL))
        return rows, self.qp.G[rows][:, ::2] if len(rows) else None

    @cached_property
    def _operating_point(self) -> tuple[Array, Array]:
        """The variables at the operating point, and the rows' offsets there, as columns."""
        point, offset = (
            np.zeros((len(self.qp.variable_block), 1)),
            np.zeros((len(self.qp.lower), 1)),
        )
        if self.has_point:
            point[self.states, 0] = self.signals["x"].operating_point
            point[self.inputs, 0] = self.signals["u"].operating_point
            self._halo.share(point)
            relative = np.isin(self.tables.rows[0], (t.DYNAMICS, t.OUTPUT_COST, t.OUTPUT_LIMIT))
            offset[relative] = (self.qp.G @ np.repeat(point, 2, axis=0))[relative]
        return point, offset
