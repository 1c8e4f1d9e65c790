"""Dense algebra on the small blocks of sparse matrices, many blocks at a time."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dmpc._types import Array, Index

Sparse: TypeAlias = sparse.csr_array

_BATCH = 1_000_000  # entries in one stack of blocks
_DOUBLINGS = 30
_RICCATI_TOL = 1e-12  # of a doubling's change, relative to P
_MAX_CONDITION = 1e12  # of I + G P; beyond it, a doubling adds only rounding errors
_MAX_GROWTH = 1e20  # of the doubled A, which then belongs to a mode that G does not reach


class Blocks:
    """Sets of entries in several signals, each signal named by a letter, grouped by size."""

    def __init__(self, groups: Iterable[Mapping[str, Index]], sizes: Mapping[str, int]) -> None:
        self._sizes = dict(sizes)
        self._groups = []
        for group in groups:
            count, width = np.max([entries.shape for entries in group.values()], axis=0)
            step = max(1, _BATCH // max(width, 1) ** 2)
            for first in range(0, count, step):
                self._groups.append({kind: e[first : first + step] for kind, e in group.items()})

    @classmethod
    def consecutive(cls, starts: Mapping[str, Index]) -> "Blocks":
        """Block k has the entries from starts[kind][k] up to starts[kind][k + 1]."""
        widths = np.column_stack([np.diff(edges) for edges in starts.values()])
        shapes, labels = np.unique(widths, axis=0, return_inverse=True)
        groups = (
            {
                kind: edges[:-1][labels.ravel() == k, None] + np.arange(width)
                for (kind, edges), width in zip(starts.items(), shape, strict=True)
            }
            for k, shape in enumerate(shapes)
        )
        return cls(groups, {kind: int(edges[-1]) for kind, edges in starts.items()})

    @classmethod
    def listed(cls, blocks: Iterable[Mapping[str, Index]], sizes: Mapping[str, int]) -> "Blocks":
        """Blocks with any entries, which may overlap."""
        alike = defaultdict(list)
        for block in blocks:
            alike[tuple(map(len, block.values()))].append(block)
        groups = ({kind: np.array([b[kind] for b in g]) for kind in g[0]} for g in alike.values())
        return cls(groups, sizes)

    def map(
        self, function: Callable[..., Array], kinds: str, *matrices: tuple[Sparse, str]
    ) -> Sparse:
        """The matrix whose blocks are `function` of the blocks of `matrices`.

        Two letters name the signals along each matrix's rows and columns. The function takes
        and returns stacks; rows that it returns beyond the block's own are dropped.
        """
        filled = self.having(kinds)
        stacks = zip(*(filled.take(*given) for given in matrices), strict=True)
        return filled.put((function(*arguments) for arguments in stacks), kinds)

    def having(self, kinds: str) -> "Blocks":
        """Only the blocks that have entries in each of these signals."""
        return Blocks((g for g in self._groups if all(g[k].size for k in kinds)), self._sizes)

    def entries(self, kind: str) -> list[Index]:
        """For each stack, its blocks' entries in one signal, of shape (blocks, entries)."""
        return [group[kind] for group in self._groups]

    def take(self, matrix: Sparse, kinds: str) -> Iterator[Array]:
        """A matrix's blocks, in stacks of one size."""
        return (_take(matrix, *_places(group, kinds)) for group in self._groups)

    def put(self, stacks: Iterable[Array], kinds: str) -> Sparse:
        """The inverse of `take`."""
        values, rows, columns = [np.zeros(0)], [np.zeros(0, int)], [np.zeros(0, int)]
        for group, stack in zip(self._groups, stacks, strict=True):
            i, j = _places(group, kinds)
            values.append(stack[:, : i.shape[1]].ravel())
            rows.append(i.ravel())
            columns.append(j.ravel())
        places = (np.concatenate(rows), np.concatenate(columns))
        result = Sparse((np.concatenate(values), places), shape=[self._sizes[k] for k in kinds])
        result.eliminate_zeros()
        return result


def _places(group: Mapping[str, Index], kinds: str) -> Sequence[Index]:
    return np.broadcast_arrays(group[kinds[0]][:, :, None], group[kinds[1]][:, None, :])


def _take(matrix: Sparse, i: Index, j: Index) -> Array:
    return np.reshape(matrix[i.flatten(), j.flatten()], i.shape) if i.size else np.zeros(i.shape)


def diagonal(entries: NDArray[Any]) -> Sparse:
    """The sparse matrix with this diagonal."""
    places = np.arange(len(entries) + 1)
    return Sparse((entries.astype(float), places[:-1].copy(), places), shape=2 * (len(entries),))


def rescaled(rows: Array, matrix: Sparse, columns: Array) -> Sparse:
    """diag(rows) · matrix · diag(columns)."""
    scaled = Sparse(matrix, dtype=float, copy=True)
    scaled.data *= np.repeat(rows, np.diff(scaled.indptr)) * columns[scaled.indices]
    scaled.eliminate_zeros()
    return scaled


def block_weight(weights: Sequence[Array]) -> Sparse:
    """The block-diagonal matrix of weights, each a diagonal or a matrix."""
    if all(weight.ndim == 1 for weight in weights):
        return diagonal(np.concatenate([np.zeros(0), *weights]))
    return block_diagonal([np.diag(w) if w.ndim == 1 else w for w in weights])


def block_diagonal(blocks: Sequence[Array]) -> Sparse:
    """The sparse matrix with these blocks. SciPy warns unless one of them is sparse already."""
    return Sparse(sparse.block_diag([Sparse(blocks[0]), *blocks[1:]]))


def flip(stack: NDArray[Any]) -> Array:
    """The transpose of each block."""
    return stack.swapaxes(1, 2)


def riccati(A: Array, G: Array, Q: Array) -> Array:
    """P = Q + Aᵀ P (I + G P)⁻¹ A for each block, by doubling the horizon.

    Where no such P exists, this is the cost of the longest horizon that rounding allows.
    """
    A, G, P = A.copy(), G.copy(), Q.copy()
    reach = _peak(G)
    live = np.arange(len(A))
    for _ in range(_DOUBLINGS):
        a, g, p = A[live], G[live], P[live]
        try:
            damped = np.linalg.solve(np.eye(A.shape[1]) + g @ p, np.concatenate([a, g], axis=2))
        except np.linalg.LinAlgError:
            break
        damped_a, damped_g = np.split(damped, 2, axis=2)
        more = flip(a) @ p @ damped_a
        sound = (_peak(more) * reach[live] < _MAX_CONDITION) & (_peak(a) < _MAX_GROWTH)
        P[live[sound]] += (more + flip(more))[sound] / 2
        A[live], G[live] = a @ damped_a, g + a @ damped_g @ flip(a)
        live = live[sound & (_peak(more) > _RICCATI_TOL * _peak(p))]
        if not len(live):
            break
    return P


def _peak(stack: Array) -> Array:
    return np.abs(stack).max(axis=(1, 2))
