"""Cutting a graph into parts of equal weight with short borders."""

import numpy as np
from scipy import sparse

from dmpc._types import Index


def partition(first: Index, second: Index, weights: Index, parts: int) -> Index:
    """A part for each node of the graph with edges (first[k], second[k]), by METIS.

    The same input gives the same answer, so ranks need not exchange it. A part stays empty
    only if there are fewer nodes than parts.
    """
    import pymetis

    nodes = len(weights)
    if parts == 1 or nodes <= parts:
        return np.arange(nodes) % parts
    apart = first != second
    edges = sparse.coo_array((np.ones(apart.sum()), (first[apart], second[apart])), (nodes, nodes))
    graph = sparse.csr_array(edges + edges.T)
    adjacency = pymetis.CSRAdjacency(graph.indptr, graph.indices)
    cut = pymetis.part_graph(parts, adjacency, vweights=np.maximum(weights, 1), recursive=True)
    labels = np.array(cut[1], dtype=np.int64)
    for empty in np.flatnonzero(np.bincount(labels, minlength=parts) == 0):
        labels[np.flatnonzero(labels == np.bincount(labels).argmax())[-1]] = empty
    return labels
