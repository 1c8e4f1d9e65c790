"""From blocks, or from whole matrices, to the `Separable` behind a `Problem`.

It has the rows of A first, with lower = upper = b, and then those of C, with upper = c.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dmpc._types import Array, Index
from dmpc.linalg.block_diagonal import components, incidence
from dmpc.qp.separable import Separable, Term

Entries = tuple[Index, Index, Array]  # rows, columns and values


class Block(NamedTuple):
    """New variables. Q is a diagonal or a matrix."""

    Q: Any
    q: Array
    constant: float
    lb: Array
    ub: Array
    term: Term | None = None


class Rows(NamedTuple):
    """New equalities or inequalities of the row block `label`, numbered from 0."""

    label: int
    entries: list[Entries]
    lower: Array
    upper: Array


def entries_of(matrix: Any, columns: Index) -> Entries:
    """The non-zero entries of a diagonal or a matrix whose columns are the given variables."""
    if sparse.issparse(matrix):
        listed = matrix.tocoo()
        return listed.row.astype(np.int64), columns[listed.col], listed.data
    places = matrix.nonzero()
    return places[0], columns[places[-1]], matrix[places]


def _matrix(pieces: Iterable[tuple[int, Entries]], shape: tuple[int, int]) -> sparse.csr_array:
    """The sum of pieces, each moved down by its number of rows."""
    offsets, entries = zip(*pieces, strict=True)
    rows, columns, values = (np.concatenate(part) for part in zip(*entries, strict=True))
    rows += np.repeat(offsets, [len(part[0]) for part in entries])
    return sparse.csr_array((values, (rows, columns)), shape=shape)


def _extended(qp: Separable, name: str, parts: Sequence[Any]) -> Array:
    return np.concatenate([getattr(qp, name), *(getattr(part, name) for part in parts)])


def with_blocks(qp: Separable, blocks: Sequence[Block], first_label: int) -> Separable:
    """`qp` with further variables."""
    sizes = [len(block.q) for block in blocks]
    starts = np.cumsum([len(qp.q), *sizes]).tolist()
    n = starts[-1]
    every = np.arange(n)
    pieces = [(k, entries_of(b.Q, every[k:])) for k, b in zip(starts, blocks, strict=False)]
    labels = first_label + np.repeat(np.arange(len(blocks)), sizes)
    return replace(
        qp,
        P=_matrix([(0, entries_of(qp.P, every)), *pieces], (n, n)),
        q=_extended(qp, "q", blocks),
        lb=_extended(qp, "lb", blocks),
        ub=_extended(qp, "ub", blocks),
        G=sparse.csr_array((qp.G.data, qp.G.indices, qp.G.indptr), shape=(len(qp.upper), n)),
        variable_block=np.concatenate([qp.variable_block, labels]),
        constant=qp.constant + sum(block.constant for block in blocks),
        terms=(*qp.terms, *(block.term for block in blocks if block.term)),
    )


def with_rows(qp: Separable, groups: Sequence[Rows]) -> Separable:
    """`qp` with further rows, each kind after those of its kind."""
    sizes = [len(group.upper) for group in groups]
    starts = np.cumsum([len(qp.upper), *sizes]).tolist()
    m, n = starts[-1], len(qp.q)
    pieces = [(k, part) for k, group in zip(starts, groups, strict=False) for part in group.entries]
    G = _matrix([(0, entries_of(qp.G, np.arange(n))), *pieces], (m, n))
    lower, upper = _extended(qp, "lower", groups), _extended(qp, "upper", groups)
    labels = np.concatenate([qp.row_block, np.repeat([group.label for group in groups], sizes)])
    order = np.argsort(lower != upper, kind="stable")
    return replace(
        qp,
        G=G[order],
        lower=lower[order],
        upper=upper[order],
        compliance=np.zeros(m),
        row_block=labels[order],
        structural=np.zeros(m, bool),
    )


def from_matrices(block: Block, A: Any, b: Array, C: Any, c: Array) -> Separable:
    """The QP of whole matrices, in the finest blocks of variables that Q allows.

    Rows that touch the same blocks form a row block.
    """
    n, m = len(block.q), len(b) + len(c)
    P = _matrix([(0, entries_of(block.Q, np.arange(n)))], (n, n))
    G = _matrix([(0, entries_of(A, np.arange(n))), (len(b), entries_of(C, np.arange(n)))], (m, n))
    labels = components(P)
    touched = incidence(G, np.arange(m), labels)
    # A sum of random 64-bit keys tells sets apart; a collision would only merge two row blocks.
    keys = np.random.default_rng(0).integers(2**64, size=n, dtype=np.uint64)
    sums = np.concatenate([np.zeros(1, np.uint64), np.cumsum(keys[touched.indices])])
    _, first, kind = np.unique(np.diff(sums[touched.indptr]), True, True)
    return Separable(
        P=P,
        q=block.q,
        lb=block.lb,
        ub=block.ub,
        G=G,
        lower=np.concatenate([b, np.full(len(c), -np.inf)]),
        upper=np.concatenate([b, c]),
        compliance=np.zeros(m),
        variable_block=labels,
        row_block=np.argsort(np.argsort(first))[kind],
        structural=np.zeros(m, bool),
        constant=block.constant,
    )


def empty() -> Separable:
    """The QP with no variables and no rows."""
    none, no_rows = np.zeros(0), np.zeros((0, 0))
    return from_matrices(Block(none, none, 0.0, none, none), no_rows, none, no_rows, none)
