"""Overlapping sets of rows: borrowed from neighbouring ranks, or cut from a wide graph."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from dmpc._types import Index
from dmpc.comm.halo import Halo
from dmpc.comm.partition import partition
from dmpc.linalg.vectors import entry_rows
from dmpc.solvers.interior_point.matrices import SparseMatrices

_LAYERS = 2  # of rows that a neighbour lends at least
_LENT_LAYERS, _LENT_ROWS = 24, 1500  # a narrow border lends more layers, up to this many rows
_WIDEST_CUT = 1500  # beyond this many variables, an exact factor is too dense
_PART_ROWS = 1200
_MOST_OVERLAPPED = 150_000  # rows; an overlap takes four times the memory


class Neighbourhood(NamedTuple):
    """A rank's rows, then those borrowed from its neighbours, over all the variables in them.

    `row_halo` fills a vector of these rows. `value_halo` fills a vector of `value_count` entries
    that begins with the own variables and ghosts; column k's value is then at `value_of[k]`.
    """

    G: sparse.csr_array
    off_diagonal: sparse.csr_array
    row_halo: Halo
    value_halo: Halo
    value_count: int
    value_of: Index


def borrow(matrices: SparseMatrices) -> Neighbourhood:
    """Trade the rows near each border with the rank beyond it."""
    halo, link, G = matrices.halo, matrices.link, matrices.G
    names = (link.rank << 40) + np.arange(G.shape[1])
    halo.share(names)
    P = matrices.off_diagonal.copy()
    P.resize((G.shape[1], G.shape[1]))
    rows = _near_borders(_local_pattern(G), halo)
    columns = {r: np.union1d(G[rows[r]].indices, halo.exports[r]).astype(np.int64) for r in rows}
    their_names = link.swap({r: names[columns[r]] for r in rows})
    their_G = _swap_matrices(halo, {r: G[rows[r]][:, columns[r]] for r in rows})
    their_P = _swap_matrices(halo, {r: P[columns[r]][:, columns[r]] for r in rows})

    every_name = np.concatenate([names, *their_names.values()])
    _, value_of, column = np.unique(every_name, return_index=True, return_inverse=True)
    join = sparse.csr_array(
        (np.ones(len(column)), (np.arange(len(column)), column)), (len(column), len(value_of))
    )
    return Neighbourhood(
        sparse.csr_array(sparse.block_diag([G, *their_G.values()], "csr") @ join),
        sparse.csr_array(join.T @ sparse.block_diag([P, *their_P.values()], "csr") @ join),
        Halo(link, rows, _places(G.shape[0], {r: a.shape[0] for r, a in their_G.items()})),
        Halo(link, columns, _places(len(names), {r: len(a) for r, a in their_names.items()})),
        len(column),
        value_of,
    )


def split(matrices: SparseMatrices, row_block: Index, variable_block: Index) -> Index | None:
    """A part for each own row, or `None` if the rows are better factorised as one."""
    if matrices.m < 4 * _WIDEST_CUT or matrices.off_diagonal.nnz:
        return None
    pattern = _local_pattern(matrices.G)
    _, row_block, weights = np.unique(row_block, return_inverse=True, return_counts=True)
    touches = _members(row_block) @ pattern @ _members(variable_block).T
    graph = sparse.coo_array(touches @ touches.T)
    halves = partition(graph.row, graph.col, weights, 2)[row_block]
    cut = np.count_nonzero((_members(halves) @ pattern > 0).sum(axis=0) > 1)
    if cut <= _WIDEST_CUT:
        return None
    parts = min(matrices.m // _PART_ROWS, len(weights))
    return partition(graph.row, graph.col, weights, parts)[row_block]


def subdomains(G: sparse.csr_array, parts: Index | None) -> sparse.csr_array:
    """One row for each subdomain, with an entry for each row of G in it."""
    if parts is None:
        return sparse.csr_array(np.ones((1, G.shape[0])))
    members, pattern = _members(parts), _local_pattern(G)
    members.resize((members.shape[0], G.shape[0]))
    if len(parts) <= _MOST_OVERLAPPED:
        members = members + members @ pattern @ pattern.T
    return sparse.csr_array(members)


def _local_pattern(G: sparse.csr_array) -> sparse.csr_array:
    """Ones for the entries of G, but for rows and columns that reach across the whole graph."""
    lengths, heights = np.diff(G.indptr), np.bincount(G.indices, minlength=G.shape[1])
    longest = max(32, 8 * np.median(lengths)) if G.nnz else 0
    rows = entry_rows(G)
    keep = (lengths[rows] <= longest) & (heights[G.indices] <= 4 * longest)
    return sparse.csr_array((np.ones(keep.sum()), (rows[keep], G.indices[keep])), G.shape)


def _near_borders(pattern: sparse.csr_array, halo: Halo) -> dict[int, Index]:
    """For each neighbour, the own rows within a few layers of the variables that both use."""
    used = (pattern.sum(axis=0) > 0).astype(np.int64)
    used_there = halo.link.swap({rank: used[ghosts] for rank, ghosts in halo.imports.items()})
    rows = {}
    for rank in sorted(halo.exports):
        reached = np.zeros(pattern.shape[1])
        reached[halo.imports[rank]] = 1
        reached[halo.exports[rank]] = used_there[rank]
        for layer in range(_LENT_LAYERS):
            near = pattern @ reached > 0
            if layer >= _LAYERS and near.sum() > _LENT_ROWS:
                break
            rows[rank], reached = np.flatnonzero(near), pattern.T @ near
    return rows


def _swap_matrices(halo: Halo, send: dict[int, sparse.csr_array]) -> dict[int, sparse.csr_array]:
    shapes = halo.link.swap({r: np.array(a.shape, np.int64) for r, a in send.items()})
    starts = halo.link.swap({r: a.indptr.astype(np.int64) for r, a in send.items()})
    columns = halo.link.swap({r: a.indices.astype(np.int64) for r, a in send.items()})
    entries = halo.link.swap({r: a.data for r, a in send.items()})
    return {
        r: sparse.csr_array((entries[r], columns[r], starts[r]), tuple(shapes[r])) for r in send
    }


def _places(first: int, counts: dict[int, int]) -> dict[int, Index]:
    """Consecutive runs of these lengths, from `first` on."""
    ends = first + np.cumsum(list(counts.values()), dtype=np.int64)
    return {r: np.arange(end - counts[r], end) for r, end in zip(counts, ends, strict=True)}


def _members(labels: Index) -> sparse.csr_array:
    """One row for each label, with ones where it occurs."""
    return sparse.csr_array((np.ones(len(labels)), (labels, np.arange(len(labels)))))
