"""Linear algebra on symmetric block-diagonal sparse matrices, with equal sizes taken together."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from dmpc._types import Array, Index

DENSE = 500  # larger blocks are never formed as dense matrices
_BATCH = 1 << 22  # entries formed at once
# With its diagonal scaled to 1, a matrix counts as singular if its least eigenvalue is between.
_INDEFINITE, _DEFINITE = -1e-8, 1e-11
_DENSE_SHARE = 0.1  # of its entries, from which a matrix is factorised faster as a dense one
_LANCZOS_BREAKDOWN, _LANCZOS_SETTLED = 1e-13, 1e-14  # rounding in a vector, and in the estimate
_LANCZOS_PERIOD = 10  # steps between two estimates, each of which costs more than a step
_LANCZOS_STEPS = 3000  # at most; only clustered eigenvalues take so many, and then any will do


def components(matrix: sparse.csr_array) -> Index:
    """The finest blocks of a symmetric matrix: a label for each row, in order of appearance."""
    if matrix.nnz == np.count_nonzero(matrix.diagonal()):
        return np.arange(matrix.shape[0])
    from scipy.sparse.csgraph import connected_components

    return connected_components(matrix, directed=False)[1].astype(np.int64)


def members(labels: Index, count: int = 0) -> list[Index]:
    """For each label, the positions that have it."""
    sizes = np.bincount(labels, minlength=count)
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(sizes))[:-1]


def incidence(G: sparse.csr_array, row_block: Index, variable_block: Index) -> sparse.csr_array:
    """The bipartite graph: 1 at (j, i) where the block G_ji is not zero."""
    rows, columns = G.nonzero()
    shape = row_block.max(initial=-1) + 1, variable_block.max(initial=-1) + 1
    edges = np.ones(len(rows)), (row_block[rows], variable_block[columns])
    graph = sparse.csr_array(edges, shape=shape)
    graph.data[:] = 1.0
    return graph


def small_blocks(matrix: sparse.csr_array, labels: Index) -> Iterator[tuple[Index, Array]]:
    """Batches of blocks up to `DENSE`: their rows (k, size) and their entries (k, size, size)."""
    sizes = np.bincount(labels)
    order, starts = np.argsort(labels, kind="stable"), np.cumsum(sizes) - sizes
    place = np.empty(len(labels), np.int64)
    place[order] = np.arange(len(labels)) - starts[labels[order]]
    for size in np.unique(sizes[(sizes > 0) & (sizes <= DENSE)]):
        every = order[starts[sizes == size, None] + np.arange(size)]
        for index in np.array_split(every, 1 + every.size * size // _BATCH):
            rows = matrix[index.ravel()].tocoo()
            dense = np.zeros((index.size, size))
            dense[rows.row, place[rows.col]] = rows.data
            yield index, dense.reshape(-1, size, size)


def large_blocks(matrix: sparse.csr_array, labels: Index) -> Iterator[tuple[Index, Any]]:
    """The rows and the sparse entries of each block that `small_blocks` leaves out."""
    for label in np.flatnonzero(np.bincount(labels) > DENSE):
        index = np.flatnonzero(labels == label)
        yield index, matrix[index][:, index]


def factorise(matrix: sparse.csr_array) -> Any:
    """SuperLU's factors with pivots from the diagonal, whose signs are the eigenvalues' signs."""
    from scipy.sparse.linalg import splu

    options = {"SymmetricMode": True}
    return splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options)


def _unit_scale(diagonal: Array) -> Array:
    """Factors that scale each diagonal to 1. Next to a zero, only rounding errors may stand."""
    peak = diagonal.max(axis=-1, keepdims=True)
    return np.where(diagonal > 0, diagonal, np.where(peak > 0, 1e-16 * peak, 1e-100)) ** -0.5


def _scaled(dense: Array) -> tuple[Array, Array]:
    scale = _unit_scale(np.einsum("kii->ki", dense))
    factors = scale[:, :, None] * scale[:, None, :]
    return dense * factors, factors


def dense_definiteness(dense: Array) -> Index:
    """For each matrix of a batch: 1 if it is definite, 0 if semidefinite, −1 if indefinite."""
    least = np.linalg.eigvalsh(_scaled(dense)[0])[:, 0]
    return (least > _DEFINITE).astype(np.int64) - (least < _INDEFINITE)


def definiteness(matrix: sparse.csr_array) -> Index:
    """For each row, the `dense_definiteness` of the component that holds it."""
    labels = components(matrix)
    signs = np.empty(len(labels), np.int64)
    for index, dense in small_blocks(matrix, labels):
        signs[index] = dense_definiteness(dense)[:, None]
    for index, block in large_blocks(matrix, labels):
        scale = sparse.diags_array(_unit_scale(block.diagonal()))
        scaled = scale @ block @ scale
        signs[index] = 1 if _above(scaled, _DEFINITE) else 0 if _above(scaled, _INDEFINITE) else -1
    return signs


def _above(matrix: sparse.csr_array, level: float) -> bool:
    """Whether every eigenvalue exceeds `level`."""
    shifted = matrix - level * sparse.eye_array(matrix.shape[0])
    try:
        if shifted.nnz > _DENSE_SHARE * matrix.shape[0] ** 2:
            return bool(np.isfinite(np.linalg.cholesky(shifted.toarray())).all())
        factors = factorise(shifted)
    except (RuntimeError, np.linalg.LinAlgError):
        return False
    return bool((factors.perm_r == factors.perm_c).all() and factors.U.diagonal().min() > 0)


def inverse(matrix: sparse.csr_array, labels: Index, shift: float = 0.0) -> sparse.csr_array:
    """The inverse of each block, after raising its diagonal by the fraction `shift`.

    A block past `DENSE` is represented by its diagonal alone.
    """
    large = np.flatnonzero(np.bincount(labels)[labels] > DENSE)
    rows, columns, values = [large], [large], [1 / matrix.diagonal()[large]]
    for index, dense in small_blocks(matrix, labels):
        scaled, factors = _scaled(dense)
        values.append((np.linalg.inv(scaled + shift * np.eye(dense.shape[1])) * factors).ravel())
        rows.append(np.broadcast_to(index[:, :, None], dense.shape).ravel())
        columns.append(np.broadcast_to(index[:, None, :], dense.shape).ravel())
    entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
    return sparse.csr_array(entries, shape=matrix.shape)


def split_rows(matrix: sparse.csr_array, labels: Index) -> sparse.csr_array:
    """S with a row for each row of M and block of its columns, so SᵀS is MᵀM's block diagonal."""
    entries = matrix.tocoo()
    keys = entries.row * (labels.max(initial=0) + np.int64(1)) + labels[entries.col]
    pairs, rows = np.unique(keys, return_inverse=True)
    return sparse.csr_array((entries.data, (rows, entries.col)), (len(pairs), matrix.shape[1]))


def largest_eigenvalues(matrix: sparse.csr_array, labels: Index) -> Array:
    """For each row, the largest eigenvalue of its block; NaN for one of the `large_blocks`."""
    peaks = np.full(len(labels), np.nan)
    for index, dense in small_blocks(matrix, labels):
        peaks[index] = np.linalg.eigvalsh(dense)[:, -1:]
    return peaks


def lanczos(
    apply: Callable[[Array], Array],
    size: int,
    total: Callable[[Any], float] = float,
    seed: int = 0,
) -> float:
    """The largest eigenvalue of a semidefinite operator. `total` adds a number over the ranks."""
    from scipy.linalg import eigvalsh_tridiagonal

    vector, previous = np.random.default_rng(seed).standard_normal(size), np.zeros(size)
    length, estimate = math.sqrt(total(vector @ vector)), 0.0
    diagonal: list[float] = []
    beside: list[float] = []
    while length > 0:
        vector = vector / length
        image = apply(vector) - length * previous
        diagonal.append(total(image @ vector))
        vector, previous = image - diagonal[-1] * vector, vector
        length, k = math.sqrt(total(vector @ vector)), len(diagonal)
        exhausted = length <= _LANCZOS_BREAKDOWN * max(diagonal) or k == _LANCZOS_STEPS
        if exhausted or k % _LANCZOS_PERIOD == 0:
            earlier = estimate
            estimate = float(eigvalsh_tridiagonal(diagonal, beside, "i", (k - 1, k - 1))[0])
            if exhausted or estimate - earlier <= _LANCZOS_SETTLED * estimate:
                break
        beside.append(length)
    return estimate
