"""One rank's part of a network that every rank holds whole."""

from itertools import chain, count
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmpc._types import Index
from dmpc.comm.link import Link
from dmpc.comm.partition import partition
from dmpc.horizon.layout import limit_starts
from dmpc.horizon.targets import Targets
from dmpc.model.network import Network
from dmpc.model.parts import Meter, Neighbor
from dmpc.model.signals import Signal


class Partition:
    """Gives each part to a rank, and moves between whole vectors and this rank's entries.

    Vectors are of the kinds "x", "u", "y", "d", "row" (the limits of constraints and meters) and
    "meter". After a change, subsystems stay where they were and new ones join a neighbour.
    """

    def __init__(self, whole: Network, link: Link, previous: "Partition | None" = None) -> None:
        self._link = link
        earlier = previous.rank_of if previous else {}
        self.rank_of: dict[str, int] = _assign(whole, link.size, earlier)
        hosts = _hosts(whole, self.rank_of)
        self.net = _local_network(whole, self.rank_of, hosts, link.rank)
        self.signals = {kind: Signal(kind, whole._subsystems) for kind in "xuyd"}
        layouts = {kind: (signal.starts, self.rank_of) for kind, signal in self.signals.items()}
        layouts["row"] = limit_starts(whole), hosts
        is_meter = (isinstance(part, Meter) for part in whole._joint.values())
        layouts["meter"] = np.cumsum([0, *is_meter]), hosts
        self._own: dict[str, Index] = {}
        self._place: dict[str, Index] = {}
        self._lengths: dict[str, list[int]] = {}
        for kind, (starts, rank_of) in layouts.items():
            ranks = np.array(list(rank_of.values()), np.int64).repeat(np.diff(starts))
            self._own[kind] = np.flatnonzero(ranks == link.rank)
            self._place[kind] = ranks.argsort(kind="stable").argsort()
            self._lengths[kind] = np.bincount(ranks, minlength=link.size).tolist()

    def own(self, kind: str, whole: Any) -> Any:
        """This rank's entries of a whole vector, or `None` for `None`."""
        return None if whole is None else whole[self._own[kind]]

    def own_targets(self, targets: Targets) -> Targets:
        schedules = targets.schedules and targets.schedules.take(self._own)
        return Targets(*map(self.own, "xuydxy", targets), schedules=schedules)  # type: ignore[misc]

    def whole(self, kind: str, own: NDArray[Any]) -> NDArray[Any]:
        """A whole vector, from every rank's entries along the first axis."""
        return self._link.join(own, self._lengths[kind])[self._place[kind]]


def _edges(net: Network) -> list[tuple[str, str]]:
    edges = [(target, source) for target, sources in net._incoming.items() for source in sources]
    for part in net._joint.values():
        first, *others = (*part.x, *part.u)
        edges += [(first, other) for other in others]
    return edges


def _assign(net: Network, ranks: int, earlier: dict[str, int]) -> dict[str, int]:
    names, edges = net.names, _edges(net)
    kept = {name: earlier[name] for name in names if name in earlier}
    if 2 * len(kept) <= len(names):
        number = {name: k for k, name in enumerate(names)}
        first, second = np.array([number[n] for edge in edges for n in edge], int).reshape(-1, 2).T
        weights = np.array([part.n_x + part.n_u for part in net._subsystems.values()])
        return dict(zip(names, partition(first, second, weights, ranks).tolist(), strict=True))
    load = np.bincount(list(kept.values()), minlength=ranks)
    beside: dict[str, list[str]] = {name: [] for name in names if name not in kept}
    for edge in edges:
        for name, other in (edge, edge[::-1]):
            if name in beside:
                beside[name].append(other)
    for name, others in beside.items():
        near = sorted({kept[other] for other in others if other in kept})
        kept[name] = min(near if near and load.all() else range(ranks), key=load.__getitem__)
        load[kept[name]] += 1
    return {name: kept[name] for name in names}


def _hosts(net: Network, rank_of: dict[str, int]) -> dict[str, int]:
    """The rank of each constraint, meter and penalty: that of its earliest member."""
    number = dict(zip(rank_of, count()))
    return {k: rank_of[min(p.x | p.u, key=number.__getitem__)] for k, p in net._joint.items()}


def _local_network(
    whole: Network, rank_of: dict[str, int], hosts: dict[str, int], rank: int
) -> Network:
    """A rank's subsystems, the rows that it hosts, and its neighbours."""
    net = Network(whole.dt)
    net._subsystems = {k: part for k, part in whole._subsystems.items() if rank_of[k] == rank}
    net._incoming = {name: whole._incoming[name] for name in net._subsystems}
    net._joint = {k: part for k, part in whole._joint.items() if hosts[k] == rank}
    for name in chain.from_iterable(_edges(net)):
        if name not in net._subsystems:
            part = whole._subsystems[name]
            net._neighbors[name] = Neighbor(part.n_x, part.n_u, part.n_d)
    return net
