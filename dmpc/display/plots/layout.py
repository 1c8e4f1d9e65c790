"""Places in the plane for the nodes of a graph."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from dmpc._types import Array, Index

_PIVOTS = 24  # enough to fix two dimensions; each costs one search of the graph
_CHAIN = 1e-2  # ratio of the second dimension to the first below which the graph is a chain
_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))


def ring(nodes: int) -> Array:
    """Points on the unit circle, clockwise from the left."""
    angle = np.pi - 2 * np.pi * np.arange(nodes) / max(nodes, 1)
    return np.column_stack([np.cos(angle), np.sin(angle)]) * (nodes > 1)


def spread(nodes: int, edges: Index) -> Array:
    """Points whose distances follow those in the graph, where an edge has about length 1.

    This is multidimensional scaling of the distances to a few pivots, so it takes linear time.
    """
    graph = _connected(nodes, edges)
    distances = np.empty((min(_PIVOTS, nodes), nodes))
    pivot = 0
    for k in range(len(distances)):
        distances[k] = csgraph.dijkstra(graph, directed=False, indices=pivot, unweighted=True)
        pivot = int(distances[: k + 1].min(axis=0).argmax())
    squares = distances**2
    squares -= squares.mean(axis=0)
    squares -= squares.mean(axis=1, keepdims=True)
    _, strength, directions = np.linalg.svd(squares, full_matrices=False)
    if strength[1] < _CHAIN * strength[0]:
        return _folded(np.argsort(np.argsort(directions[0], kind="stable")))
    points = directions[:2].T * np.sqrt(strength[:2])
    first, second = graph.nonzero()
    return _separated(points / np.linalg.norm(points[first] - points[second], axis=1).mean())


def _connected(nodes: int, edges: Index) -> sparse.csr_array:
    """The graph, with its separate parts chained together."""

    def matrix(pairs: Index) -> sparse.csr_array:
        first, second = pairs.T.astype(np.int32)
        return sparse.csr_array((np.ones(len(pairs)), (first, second)), shape=(nodes, nodes))

    _, part = csgraph.connected_components(matrix(edges), directed=False)
    heads = np.unique(part, return_index=True)[1]
    tails = nodes - 1 - np.unique(part[::-1], return_index=True)[1]
    return matrix(np.vstack([edges, np.column_stack([tails[:-1], heads[1:]])]))


def _folded(rank: Index) -> Array:
    """A chain, laid to and fro in rows."""
    width = int(np.ceil(np.sqrt(2.5 * len(rank))))
    row, column = np.divmod(rank, width)
    return np.column_stack([np.where(row % 2, width - 1 - column, column), -2.0 * row])


def _separated(points: Array) -> Array:
    """Move points that coincide, such as the leaves of a star, onto a spiral about their place."""
    cell = np.unique(np.round(20 * points), axis=0, return_inverse=True)[1].ravel()
    order = np.argsort(cell, kind="stable")
    rank = np.empty(len(points))
    rank[order] = np.arange(len(points)) - np.searchsorted(cell[order], cell[order])
    angle = _GOLDEN_ANGLE * rank
    return points + 0.3 * np.sqrt(rank)[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
