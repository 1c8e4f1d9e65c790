"""One rank's share of a network that every rank holds whole."""

from itertools import chain, count
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmpc._types import Array, Index
from dmpc.comm.link import Link
from dmpc.comm.partition import partition
from dmpc.horizon.targets import Targets
from dmpc.model.network import Network
from dmpc.model.parts import Neighbor
from dmpc.model.signals import Signal


class Share:
    """Gives each subsystem to a rank, and moves between whole vectors and this rank's entries.

    After a change, subsystems stay where they were and new ones join a neighbour.
    """

    def __init__(self, whole: Network, link: Link, previous: "Share | None" = None) -> None:
        self._link = link
        earlier = previous.rank_of if previous else {}
        self.rank_of: dict[str, int] = _assign(whole, link.size, earlier)
        self.net = _local_network(whole, self.rank_of, link.rank)
        self.signals = {kind: Signal(kind, whole._subsystems) for kind in "xuyd"}
        ranks = np.array(list(self.rank_of.values()))
        self._own: dict[str, Index] = {}
        self._place: dict[str, Index] = {}
        for kind, signal in self.signals.items():
            starts, sizes = signal.starts[:-1], np.diff(signal.starts)
            self._own[kind] = _runs(starts[ranks == link.rank], sizes[ranks == link.rank])
            order = np.argsort(ranks, kind="stable")
            self._place[kind] = np.argsort(_runs(starts[order], sizes[order]))

    def own(self, kind: str, whole: Array) -> Array:
        """This rank's entries of a whole signal."""
        return whole[self._own[kind]]

    def own_targets(self, targets: Targets) -> Targets:
        pairs = zip("xuydxy", targets, strict=True)
        return Targets(*(None if value is None else self.own(k, value) for k, value in pairs))

    def whole(self, kind: str, own: NDArray[Any]) -> NDArray[Any]:
        """A whole vector, from every rank's entries."""
        return np.concatenate(self._link.gather(own))[self._place[kind]]


def _runs(starts: Index, lengths: Index) -> Index:
    """The ranges [start, start + length), joined."""
    ends = lengths.cumsum()
    return np.repeat(starts + lengths - ends, lengths) + np.arange(ends[-1] if len(ends) else 0)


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


def _local_network(whole: Network, rank_of: dict[str, int], rank: int) -> Network:
    """A rank's subsystems, the constraints whose earliest member it has, and its neighbours."""
    net = Network(whole.dt)
    net._subsystems = {k: part for k, part in whole._subsystems.items() if rank_of[k] == rank}
    net._incoming = {name: whole._incoming[name] for name in net._subsystems}
    number = dict(zip(rank_of, count()))
    for name, joint in whole._joint.items():
        if rank_of[min(joint.x | joint.u, key=number.__getitem__)] == rank:
            net._joint[name] = joint
    for name in chain.from_iterable(_edges(net)):
        if name not in net._subsystems:
            part = whole._subsystems[name]
            net._neighbors[name] = Neighbor(part.n_x, part.n_u, part.n_d)
    return net
