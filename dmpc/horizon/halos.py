"""Which of a horizon's variables and disturbances are mirrored between ranks."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dmpc._types import Index
from dmpc.comm.borders import Borders, owners
from dmpc.comm.halo import Halo
from dmpc.comm.link import Link
from dmpc.horizon import tables as t
from dmpc.model.network import Network


def halos(
    net: Network, number: Mapping[str, int], sizes: Index, starts: Index, link: Link
) -> tuple[Halo, Halo]:
    """The halos of the variables and of the disturbances."""
    if link.size == 1 and not net._neighbors:
        return Halo(link), Halo(link)
    borders = checked_borders(net, link)
    crossing = [k for k, p in net._joint.items() if (p.x | p.u).keys() & net._neighbors.keys()]
    owners(link, crossing)  # a cost that two ranks describe would count twice

    def entries(name: str, first: int, last: int) -> Index:
        part = number[name]
        return np.arange(starts[first, part], starts[last, part] + sizes[last, part])

    wanted = [name for name, neighbor in net._neighbors.items() if neighbor.n_d]
    loads = Borders.discover(link, net._subsystems, wanted)
    return (
        borders.halo(lambda name: entries(name, t.U, t.X)),
        loads.halo(lambda name: entries(name, t.D, t.D)),
    )


def checked_borders(net: Network, link: Link) -> Borders:
    """The borders between the ranks. All raise if one has a wrong size for a neighbour."""
    borders, sizes = _true_sizes(net, link)
    with link.together():
        for name, (rank, real) in sizes.items():
            said = tuple(net._neighbors[name][:3])
            if real[:2] != said[:2] or said[2] not in (0, real[2]):
                raise ValueError(
                    f"neighbour {name!r} has (n_x, n_u, n_d) = {real} on rank {rank}, but "
                    f"add_neighbor said {said}"
                )
    return borders


def with_hidden_states(net: Network, link: Link) -> Network:
    """The network, with the states that feedthrough has appended to its neighbours' own."""
    sizes = {name: real[0] for name, (_, real) in _true_sizes(net, link)[1].items()}
    more = {name: n for name, n_x in sizes.items() if (n := n_x - net._neighbors[name].n_x)}

    def padded(name: str, matrix: Any) -> Any:
        return None if matrix is None else np.pad(matrix, ((0, 0), (0, more.get(name, 0))))

    grown = net.copy()
    for name in more:
        grown._neighbors[name] = net._neighbors[name]._replace(n_x=sizes[name])
    for target, sources in net._incoming.items():
        if sources.keys() & more.keys():
            grown._incoming[target] = {k: c._replace(A=padded(k, c.A)) for k, c in sources.items()}
    for name, joint in net._joint.items():
        if joint.x.keys() & more.keys():
            grown._joint[name] = joint._replace(x={k: padded(k, M) for k, M in joint.x.items()})
    return grown


def _true_sizes(net: Network, link: Link) -> tuple[Borders, dict[str, tuple[int, tuple[int, ...]]]]:
    """The borders, and each neighbour's rank with the (n_x, n_u, n_d) that it has there."""
    borders = Borders.discover(link, net._subsystems, list(net._neighbors))

    def shapes(names: list[str]) -> Index:
        parts = map(net._subsystems.__getitem__, names)
        return np.array([(p.n_x, p.n_u, p.n_d) for p in parts], np.int64).ravel()

    told = link.swap({rank: shapes(names) for rank, names in borders.exports.items()})
    return borders, {
        name: (rank, tuple(real))
        for rank, names in borders.imports.items()
        for name, real in zip(names, told[rank].reshape(-1, 3).tolist(), strict=True)
    }
