"""Cutting a graph into parts of equal weight with short borders."""

from importlib.util import find_spec

import numpy as np
from scipy import sparse

from dmpc._types import Index

HAS_METIS = find_spec("pymetis") is not None


def partition(first: Index, second: Index, weights: Index, parts: int) -> Index:
    """A part for each node of the graph with edges (first[k], second[k]).

    It is METIS's where pymetis is installed. The same input gives the same answer, so ranks need
    not exchange it. A part stays empty only if there are fewer nodes than parts.
    """
    nodes = len(weights)
    if parts == 1 or nodes <= parts:
        return np.arange(nodes) % parts
    apart = first != second
    edges = sparse.coo_array((np.ones(apart.sum()), (first[apart], second[apart])), (nodes, nodes))
    cut = _metis if HAS_METIS else _bisect
    labels = cut(sparse.csr_array(edges + edges.T), np.maximum(weights, 1), parts)
    for empty in np.flatnonzero(np.bincount(labels, minlength=parts) == 0):
        labels[np.flatnonzero(labels == np.bincount(labels).argmax())[-1]] = empty
    return labels


def _metis(graph: sparse.csr_array, weights: Index, parts: int) -> Index:
    import pymetis

    adjacency = pymetis.CSRAdjacency(graph.indptr, graph.indices)
    cut = pymetis.part_graph(parts, adjacency, vweights=weights, recursive=True)
    return np.array(cut[1], dtype=np.int64)


def _bisect(graph: sparse.csr_array, weights: Index, parts: int) -> Index:
    """Recursive bisection of the Cuthill-McKee order, which cuts along a breadth-first level."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    labels = np.zeros(len(weights), np.int64)
    if parts == 1 or len(weights) < 2:
        return labels
    order, half = reverse_cuthill_mckee(graph, symmetric_mode=True), parts // 2
    middles = weights[order].cumsum() - weights[order] / 2
    low, high = np.split(order, [np.searchsorted(middles, weights.sum() * half / parts)])
    labels[low] = _bisect(graph[low][:, low], weights[low], half)
    labels[high] = half + _bisect(graph[high][:, high], weights[high], parts - half)
    return labels
