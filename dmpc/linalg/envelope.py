"""Cholesky's factorisation of a matrix with a thin envelope, in tiles of 8 × 8 on the vector unit.

Tile row I is stored from tile column `first[I]` to the diagonal, and tile (I, J) begins at
`origin[I] + 64 J`. A tile is column-major. The factor's diagonal holds reciprocals.
"""

import itertools
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from dmpc._jit.kernel import Pointer, empty, helper, kernel
from dmpc._jit.simd import Pack, advance, fill, load, store, transpose
from dmpc._types import Array, Index

_SLICE = 1e9  # multiplications between two chances for Ctrl-C
_LONG, _LONG_AT_LEAST = (
    10,
    20,
)  # a row is long at this multiple of the typical length, plus the second

Columns = Any  # a tile in registers: eight packs


class Envelope:
    """Factorises matrices whose upper triangle has entries at the given distinct places.

    `factor` takes entry `sequence[k]` in position k. A factor holds `numbers` numbers, and costs
    `multiplications`.
    """

    def __init__(self, rows: Index, columns: Index, size: int) -> None:
        count = -(-size // 8)
        self._place = _thin_order(rows, columns, size)
        i, j = self._place[rows], self._place[columns]
        i, j = np.maximum(i, j), np.minimum(i, j)
        self._first = np.arange(count)
        np.minimum.at(self._first, i // 8, j // 8)
        lengths = np.arange(count) - self._first + 1
        self._origin = 64 * (np.cumsum(lengths) - lengths - self._first)
        slots = self._origin[i // 8] + 8 * j + i % 8
        self.sequence = np.argsort(slots)
        self._slots = slots[self.sequence]
        heights = np.cumsum(np.bincount(self._first, minlength=count)) - np.arange(count)
        self.multiplications = 256.0 * (heights @ heights)
        slices = int(self.multiplications / _SLICE) + 1
        self._slices = np.linspace(0, count, slices + 1, dtype=np.int64).tolist()
        self.numbers = 64 * int(lengths.sum())

    @cached_property
    def _tiles(self) -> Array:
        """The tiles, and behind them one more for scratch and one vector."""
        return empty(self.numbers + 64 + 8 * len(self._first))

    def factor(self, entries: Array) -> None:
        for rows in itertools.pairwise(self._slices):
            _factor(self._tiles, self._first, self._origin, self._slots, entries, *rows)

    def solve(self, right: Array, out: Array | None = None) -> Array:
        """The solution. `out` may be `right`."""
        out = np.empty(len(right)) if out is None else out
        _solve(self._tiles, self._first, self._origin, self.numbers, self._place, right, out)
        return out


def _thin_order(rows: Index, columns: Index, size: int) -> Index:
    """Each row's place in the reverse Cuthill-McKee order, with very long rows last."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    degrees = np.bincount(rows, minlength=size) + np.bincount(columns, minlength=size)
    long = degrees > _LONG * np.median(degrees) + _LONG_AT_LEAST
    keep = ~long[rows] & ~long[columns]
    graph = sparse.csr_matrix((np.ones(keep.sum()), (rows[keep], columns[keep])), (size, size))
    order = reverse_cuthill_mckee(graph)
    return np.argsort(order[np.argsort(long[order], kind="stable")]).astype(np.int64)


@helper
def _minus_outer(C: Columns, a: Pack, b: Pointer) -> Columns:
    """C − a bᵀ."""
    left = C[0] - a * b[0], C[1] - a * b[1], C[2] - a * b[2], C[3] - a * b[3]
    right = C[4] - a * b[4], C[5] - a * b[5], C[6] - a * b[6], C[7] - a * b[7]
    return left + right


@helper
def _subtract_products(tile: Pointer, A: Pointer, B: Pointer, count: int) -> None:
    """tile −= A Bᵀ, for the `count` columns that follow each other from A and from B on."""
    left = load(tile, 0), load(tile, 8), load(tile, 16), load(tile, 24)
    right = load(tile, 32), load(tile, 40), load(tile, 48), load(tile, 56)
    C = left + right
    for k in range(count):
        C = _minus_outer(C, load(A, 8 * k), advance(B, 8 * k))
    for j in range(8):
        store(tile, 8 * j, C[j])


@kernel
def _factor(
    tiles: Array, first: Index, origin: Index, slots: Index, entries: Array, top: int, bottom: int
) -> None:
    """Compute these tile rows of L. A row without a positive pivot is left out."""
    entry, above = 0, origin[top] + 64 * first[top]
    while entry < len(slots) and slots[entry] < above:
        entry += 1
    for i in range(top, bottom):
        row = advance(tiles, origin[i])
        for at in range(64 * first[i], 64 * (i + 1), 8):
            store(row, at, 0.0)
        while entry < len(slots) and slots[entry] < origin[i] + 64 * (i + 1):
            tiles[np.uint64(slots[entry])] = entries[entry]
            entry += 1
        for j in range(first[i], i + 1):
            tile, other, start = (
                advance(row, 64 * j),
                advance(tiles, origin[j]),
                max(first[i], first[j]),
            )
            _subtract_products(
                tile, advance(row, 64 * start), advance(other, 64 * start), 8 * (j - start)
            )
            L = advance(other, 64 * j)
            for k in range(8):  # tile ← tile L⁻ᵀ, which on the diagonal makes L itself
                column = load(tile, 8 * k)
                for m in range(k):
                    column -= load(tile, 8 * m) * L[8 * m + k]
                if j < i:
                    store(tile, 8 * k, column * L[9 * k])
                else:
                    store(tile, 8 * k, column)
                    reciprocal = 1 / np.sqrt(tile[9 * k]) if tile[9 * k] > 0 else 0.0
                    store(tile, 8 * k, column * reciprocal)
                    tile[9 * k] = reciprocal


@kernel
def _solve(
    tiles: Array, first: Index, origin: Index, end: int, place: Index, right: Array, out: Array
) -> None:
    """out = (L Lᵀ)⁻¹ right. The tiles stop at `end`."""
    flipped, x = advance(tiles, end), advance(tiles, end + 64)
    if len(first):
        store(x, 8 * len(first) - 8, 0.0)
    for k in range(len(place)):
        x[place[k]] = right[k]
    for i in range(len(first)):
        row, part = advance(tiles, origin[i]), advance(x, 8 * i)
        a = b = c = d = fill(0.0)
        for k in range(8 * first[i], 8 * i, 4):
            a, b = a + load(row, 8 * k) * x[k], b + load(row, 8 * k + 8) * x[k + 1]
            c, d = c + load(row, 8 * k + 16) * x[k + 2], d + load(row, 8 * k + 24) * x[k + 3]
        store(part, 0, load(part, 0) - ((a + b) + (c + d)))
        L = advance(row, 64 * i)
        for k in range(8):
            value = part[k]
            for m in range(k):
                value -= L[8 * m + k] * part[m]
            part[k] = value * L[9 * k]
    for i in range(len(first) - 1, -1, -1):
        row, part = advance(tiles, origin[i]), advance(x, 8 * i)
        L = advance(row, 64 * i)
        for k in range(7, -1, -1):
            value = part[k]
            for m in range(7, k, -1):
                value -= L[8 * k + m] * part[m]
            part[k] = value * L[9 * k]
        for j in range(i - 1, first[i] - 1, -1):
            transpose(flipped, 8, advance(row, 64 * j), 8)
            a, b = load(x, 8 * j), fill(0.0)
            for k in range(0, 8, 2):
                a, b = (
                    a - load(flipped, 8 * k) * part[k],
                    b + load(flipped, 8 * k + 8) * part[k + 1],
                )
            store(x, 8 * j, a - b)
    for k in range(len(place)):
        out[k] = x[place[k]]
