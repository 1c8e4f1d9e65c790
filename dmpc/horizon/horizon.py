"""A network and a horizon as a staged problem, and the way from signals to its vectors."""

from functools import cached_property
from itertools import compress, count, repeat
from operator import is_

import numpy as np
from scipy import sparse

from dmpc._types import Array, Index
from dmpc.distributed.borders import Borders, owners
from dmpc.distributed.halo import Halo
from dmpc.distributed.link import Link
from dmpc.horizon import tables as t
from dmpc.horizon.describe import describe
from dmpc.horizon.targets import Targets
from dmpc.model.network import Network
from dmpc.model.signals import Signal, held
from dmpc.solver.staged.layout import runs
from dmpc.solver.staged.qp import Aim, StagedQP


class Horizon:
    """The problem of one rank's subsystems over `steps` stages.

    Given the `previous` horizon, only the parts that changed are described again. `origin` then
    gives each row's counterpart there or −1, and `intact` says whether the two are equal.
    """

    def __init__(
        self, net: Network, steps: int, pinned: bool, link: Link, previous: "Horizon | None" = None
    ) -> None:
        self.net, self.steps, self.pinned = net, steps, pinned
        self.names = [*net._subsystems, *net._joint, *net._neighbors]
        self.number = dict(zip(self.names, count()))
        if previous is None:
            self.tables = describe(net, self.names, self.number, pinned)
        else:
            self._take_over(previous)
        self._own_parts = len(self.names) - len(net._neighbors)
        sizes = self.tables.sizes
        # Where each part's share of a signal starts: among the variables, or in its own stack.
        self._starts = sizes[: t.Y_REF + 1].cumsum(axis=1) - sizes[: t.Y_REF + 1]
        by_variable = sizes[: t.SLACK + 1].T.ravel()
        self._starts[: t.SLACK + 1] = (by_variable.cumsum() - by_variable).reshape(-1, 3).T
        self.inputs, self.states = (
            runs(self._starts[signal, : len(net)], sizes[signal, : len(net)])
            for signal in (t.U, t.X)
        )
        self.signals = {
            kind: Signal(kind, net._subsystems, sizes[signal, : len(net)])
            for kind, signal in zip("xuyd", (t.X, t.U, t.Y_REF, t.D), strict=True)
        }
        self.has_moves = bool((self.tables.entries[1] == t.U_BEFORE).any())
        self._halo, self._disturbance_halo = self._halos(link)
        self.qp = self._staged()
        self._has_point = link.total(sizes[t.HAS_POINT].any()) > 0

    def aim(self, targets: Targets) -> Aim:
        """The centres and offsets for these references and disturbances."""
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
        return Aim(centre[: self.qp.owned], offset)

    @cached_property
    def resting_input(self) -> Array:
        """The input assumed before the first step: the operating point, within the limits."""
        point = self._operating_point[0][self.inputs, 0]
        return np.clip(point, self.qp.lb[self.inputs], self.qp.ub[self.inputs])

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
        return limits[0], limits[1], self.qp.lb[self.inputs], self.qp.ub[self.inputs]

    def locate(self, variable: int) -> tuple[str, int, int]:
        """A variable's part, its signal, and its index within that signal."""
        firsts = self._starts[: t.SLACK + 1].T.ravel()
        place = int(np.searchsorted(firsts, variable, side="right")) - 1
        return self.names[place // 3], place % 3, int(variable - firsts[place])

    def _take_over(self, previous: "Horizon") -> None:
        net, old = self.net, previous.net
        was = np.fromiter(map(previous.number.get, self.names, repeat(-1)), int, len(self.names))
        same = _identical(net._subsystems, old._subsystems)
        same &= _identical(net._incoming, old._incoming)
        same = np.concatenate(
            [same, _identical(net._joint, old._joint), _identical(net._neighbors, old._neighbors)]
        )
        fresh = describe(net, compress(self.names, (~same).tolist()), self.number, self.pinned)
        renumber = np.arange(len(previous.names))
        renumber[was[was >= 0]] = np.flatnonzero(was >= 0)
        source = np.where(same, was, len(renumber) + (~same).cumsum() - 1)
        self.tables = previous.tables.spliced(fresh, source, renumber)

        # A changed subsystem keeps the multipliers of its dynamics, which are its first rows.
        sizes, before = self.tables.sizes, previous.tables.sizes
        before = np.hstack([before, np.zeros((len(before), 1), int)])  # for the parts that are new
        counts = sizes[t.ROW_COUNT]
        alike = (was >= 0) & (was < len(old)) & (sizes[t.X] == before[t.X, was])
        kept = np.where(same, counts, alike * np.minimum(sizes[t.X], counts))
        first = before[t.ROW_COUNT].cumsum() - before[t.ROW_COUNT]
        self.origin = np.full(counts.sum(), -1)
        self.origin[runs(counts.cumsum() - counts, kept)] = runs(first[was], kept)
        self.intact = np.repeat(same, counts)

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

    def _staged(self) -> StagedQP:
        tables, parts = self.tables, np.arange(len(self.names))
        counts = tables.variable_counts
        owned = counts[: self._own_parts].sum()
        block, blocks = parts.copy(), len(self.net)
        for part in np.flatnonzero(counts[len(self.net) : self._own_parts]) + len(self.net):
            joint = self.net._joint[self.names[part]]
            block[part] = min(self.number[name] for name in (*joint.x, *joint.u))
            if block[part] >= len(self.net):  # all its members are on other ranks
                block[part], blocks = blocks, blocks + 1
        block[self._own_parts :] += blocks - self._own_parts
        starts = np.zeros((8, len(parts)), np.int64)
        starts[[t.U, t.X, t.SLACK]] = 2 * self._starts[: t.SLACK + 1]
        starts[[t.U_BEFORE, t.X_BEFORE]] = starts[[t.U, t.X]] + 1
        part, signal, index = tables.entries
        columns = starts.ravel()[signal * len(parts) + part] + 2 * index
        is_variable = (signal <= t.SLACK) | (signal >= t.U_BEFORE)
        weight, last_weight, price, lb, ub = tables.variables[:, :owned]
        return StagedQP(
            steps=self.steps,
            weight=weight,
            last_weight=last_weight,
            price=price,
            lb=lb,
            ub=ub,
            role=np.repeat(np.tile(np.arange(3), len(parts)), tables.sizes[:3].T.ravel())[:owned],
            variable_block=np.repeat(block, counts),
            G=self._matrix(is_variable, columns, 2 * counts.sum()),
            lower=tables.limits[0],
            upper=tables.limits[1],
            compliance=tables.limits[2],
            window=tables.rows[1],
            row_block=np.repeat(parts, tables.sizes[t.ROW_COUNT]),
            structural=(tables.rows[0] == t.DYNAMICS) | (tables.limits[2] > 0),
            halo=self._halo,
            names=self.net.names,
        )

    def _matrix(self, chosen: np.ndarray, columns: Index, width: int) -> sparse.csr_array:
        """The chosen entries as a matrix with a line for every row."""
        edges = np.concatenate([[0], self.tables.rows[3].cumsum()])
        values = self.tables.values.copy()  # SciPy sorts a matrix's entries in place
        if not chosen.all():
            edges = np.concatenate([[0], chosen.cumsum()])[edges]
            values, columns = values[chosen], columns[chosen]
        return sparse.csr_array((values, columns, edges), (len(edges) - 1, width))

    @cached_property
    def _feeds(self) -> dict[int, sparse.csr_array]:
        """How disturbances, output references and output biases enter the rows."""
        part, signal, index = self.tables.entries
        return {
            fed: self._matrix(
                signal == fed, self._starts[stack, part] + index, self.tables.sizes[stack].sum()
            )
            for fed, stack in ((t.D, t.D), (t.Y_REF, t.Y_REF), (t.Y_BIAS, t.Y_REF))
        }

    @cached_property
    def _tracking_rows(self) -> tuple[Index, sparse.csr_array | None]:
        """The rows that are measured from the references, and their matrix."""
        kind = self.tables.rows[0]
        rows = np.flatnonzero((kind == t.WEIGHT) | (kind == t.TERMINAL))
        return rows, self.qp.G[rows][:, ::2] if len(rows) else None

    @cached_property
    def _operating_point(self) -> tuple[Array, Array]:
        """The variables at the operating point, and the rows' offsets there, as columns."""
        point, offset = np.zeros((self.qp.G.shape[1] // 2, 1)), np.zeros((len(self.qp.lower), 1))
        if self._has_point:
            point[self.states, 0] = self.signals["x"].operating_point
            point[self.inputs, 0] = self.signals["u"].operating_point
            self._halo.share(point)
            relative = np.isin(self.tables.rows[0], (t.DYNAMICS, t.OUTPUT_COST, t.OUTPUT_LIMIT))
            offset[relative] = (self.qp.G @ np.repeat(point, 2, axis=0))[relative]
        return point, offset


def _identical(new: dict, old: dict) -> np.ndarray:
    """For each entry of `new`, whether `old` holds the very same object."""
    return np.fromiter(map(is_, new.values(), map(old.get, new)), bool, len(new))
