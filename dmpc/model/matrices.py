"""A whole network's dynamics as sparse matrices."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from dmpc._types import Array, Index
from dmpc.model.structure import Structure


class Matrices(NamedTuple):
    """x⁺ = A x + B u + E d and y = C x, in deviations from the operating point.

    Where the network names neighbours on other ranks, their states, inputs and disturbances
    follow the own ones in the columns of A, B and E.
    """

    A: sparse.csr_array
    B: sparse.csr_array
    C: sparse.csr_array
    E: sparse.csr_array


def stack(net: Structure) -> Matrices:
    """The matrices of all subsystems and couplings, in the order of `add`.

    Dead time is ignored, which is right in a steady state. Functions `f` are left out.
    """
    parts = list(net._subsystems.values())
    members = [*parts, *net._neighbors.values()]
    position = {name: k for k, name in enumerate([*net._subsystems, *net._neighbors])}
    own = list(range(len(parts)))
    incoming = [net._incoming[name] for name in net._subsystems]
    targets = np.concatenate([own, np.repeat(own, [len(links) for links in incoming])])
    sources = own + [position[name] for links in incoming for name in links]
    terms = [*parts, *(link for links in incoming for link in links.values())]

    x, u, d = (_starts([getattr(part, n) for part in members]) for n in ("n_x", "n_u", "n_d"))
    rows = x[: len(parts) + 1]
    A, B, E = (
        _assemble([getattr(term, key) for term in terms], targets, sources, rows, columns)
        for key, columns in (("A", x), ("B", u), ("E", d))
    )
    identity = {size: np.eye(size) for size in np.unique(np.diff(rows)).tolist()}
    outputs = [identity[part.n_x] if part.C is None else part.C for part in parts]
    C = _assemble(outputs, own, own, _starts([len(block) for block in outputs]), rows)
    return Matrices(A, B, C, E)


def stack_feedthrough(net: Structure) -> sparse.csr_array:
    """The matrix D of all subsystems."""
    parts = list(net._subsystems.values())
    y, u = (_starts([getattr(part, n) for part in parts]) for n in ("n_y", "n_u"))
    return _assemble([part.D for part in parts], range(len(parts)), range(len(parts)), y, u)


def _starts(sizes: Sequence[int]) -> Index:
    return np.cumsum([0, *sizes])


def _assemble(
    blocks: Sequence[Array | None], i: ArrayLike, j: ArrayLike, rows: Index, columns: Index
) -> sparse.csr_array:
    """The matrix whose block (i[k], j[k]) is blocks[k]; `rows` and `columns` are block edges."""
    present = np.array([block is not None for block in blocks], dtype=bool)
    i, j = np.asarray(i, dtype=np.int64)[present], np.asarray(j, dtype=np.int64)[present]
    values = np.concatenate([np.zeros(0), *(b for b in blocks if b is not None)], axis=None)
    widths = np.diff(columns)[j]
    first = np.concatenate([[0], np.cumsum(np.diff(rows)[i] * widths)])
    entry = np.flatnonzero(values)
    k = np.searchsorted(first, entry, side="right") - 1
    down, across = np.divmod(entry - first[k], widths[k])
    places = (rows[i[k]] + down, columns[j[k]] + across)
    return sparse.csr_array((values[entry], places), shape=(int(rows[-1]), int(columns[-1])))
