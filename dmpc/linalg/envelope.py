"""Cholesky's factorisation of a matrix with a thin envelope, in tiles of 8 × 8 on the vector unit.

Tile row I is stored from tile column `first[I]` to the diagonal, and tile (I, J) begins at
`origin[I] + 64 J`. A tile is column-major. The factor's diagonal holds reciprocals.
"""

import itertools
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from scipy import sparse

from dmpc._jit.kernel import kernel
from dmpc._types import Array, Index

_SLICE = 1e9  # multiplications between two chances for Ctrl-C
_COLUMN, _LANES = ir.VectorType(ir.DoubleType(), 8), ir.VectorType(ir.IntType(32), 8)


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
        self._slices = np.linspace(0, count, int(self.multiplications / _SLICE) + 2, dtype=np.int64)
        self.numbers = 64 * int(lengths.sum())

    @cached_property
    def _tiles(self) -> Array:
        """The tiles, and behind them one vector. No column straddles two cache lines."""
        room = np.empty(self.numbers + 8 * len(self._first) + 8)
        return room[-room.ctypes.data % 64 // 8 :][: len(room) - 8]

    def factor(self, entries: Array) -> None:
        for rows in itertools.pairwise(self._slices):
            _factor(self._tiles, self._first, self._origin, self._slots, entries, *rows)

    def solve(self, right: Array) -> Array:
        x = self._tiles[self.numbers :]
        x.fill(0.0)
        x[self._place] = right
        _solve(self._tiles, self._first, self._origin, self.numbers)
        return x[self._place]


def _thin_order(rows: Index, columns: Index, size: int) -> Index:
    """Each row's place in the reverse Cuthill-McKee order, with very long rows last."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    degrees = np.bincount(rows, minlength=size) + np.bincount(columns, minlength=size)
    long = degrees > 10 * np.median(degrees) + 20
    keep = ~long[rows] & ~long[columns]
    graph = sparse.csr_matrix((np.ones(keep.sum()), (rows[keep], columns[keep])), (size, size))
    order = reverse_cuthill_mckee(graph)
    return np.argsort(order[np.argsort(long[order], kind="stable")])


class _Tile:
    """Emits the instructions that read and write one tile, a column to a vector."""

    def __init__(self, builder: Any, start: Any) -> None:
        self._builder, self._start = builder, start

    def column(self, k: int) -> Any:
        return self._builder.load(self._address(8 * k, _COLUMN), align=8)

    def entry(self, row: int, k: int) -> Any:
        """One entry, in every lane."""
        builder = self._builder
        value = builder.load(self._address(8 * k + row, ir.DoubleType()))
        vector = builder.insert_element(_COLUMN(None), value, ir.IntType(32)(0))
        return builder.shuffle_vector(vector, vector, _LANES(None))

    def store(self, columns: list[Any]) -> None:
        for k, column in enumerate(columns):
            self._builder.store(column, self._address(8 * k, _COLUMN), align=8)

    def _address(self, offset: int, kind: Any) -> Any:
        pointer = cgutils.gep(self._builder, self._start, offset)
        return self._builder.bitcast(pointer, kind.as_pointer())


def _on_tiles(emit: Callable[..., None]) -> Callable[..., None]:
    """An intrinsic that calls `emit(builder, *tiles)` for an array and offsets into it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        offsets = cgutils.unpack_tuple(builder, arguments[1])
        emit(builder, *(_Tile(builder, builder.gep(data, [offset])) for offset in offsets))
        return context.get_dummy_value()

    return intrinsic(lambda _, tiles, offsets: (types.void(tiles, offsets), generate))


def _less_product(builder: Any, total: Any, left: Any, right: Any) -> Any:
    return builder.fsub(total, builder.fmul(left, right, flags=["contract"]), flags=["contract"])


@_on_tiles
def _subtract_product(builder: Any, C: _Tile, A: _Tile, B: _Tile) -> None:
    """C ← C − A Bᵀ."""
    columns = [C.column(j) for j in range(8)]
    for k in range(8):
        a = A.column(k)
        columns = [_less_product(builder, c, a, B.entry(j, k)) for j, c in enumerate(columns)]
    C.store(columns)


@_on_tiles
def _divide(builder: Any, C: _Tile, L: _Tile) -> None:
    """C ← C L⁻ᵀ."""
    columns = [C.column(j) for j in range(8)]
    for k in range(8):
        columns[k] = builder.fmul(columns[k], L.entry(k, k))
        for j in range(k + 1, 8):
            columns[j] = _less_product(builder, columns[j], columns[k], L.entry(j, k))
    C.store(columns)


@_on_tiles
def _subtract_image(builder: Any, y: _Tile, A: _Tile, x: _Tile) -> None:
    """y ← y − A x, for single columns x and y."""
    terms = [builder.fmul(A.column(k), x.entry(k, 0)) for k in range(8)]
    while len(terms) > 1:
        terms = [*terms[2:], builder.fadd(terms[0], terms[1])]
    y.store([builder.fsub(y.column(0), terms[0])])


@_on_tiles
def _subtract_transposed_image(builder: Any, y: _Tile, A: _Tile, x: _Tile) -> None:
    """y ← y − Aᵀx. Each round adds neighbouring lanes, and packs two vectors into one."""
    even, odd = (_LANES(list(range(start, 16, 2))) for start in (0, 1))
    terms = [builder.fmul(A.column(k), x.column(0)) for k in range(8)]
    while len(terms) > 1:
        halves = (builder.shuffle_vector(terms[0], terms[1], lanes) for lanes in (even, odd))
        terms = [*terms[2:], builder.fadd(*halves)]
    y.store([builder.fsub(y.column(0), terms[0])])


@kernel
def _factor(
    tiles: Array, first: Index, origin: Index, slots: Index, entries: Array, top: int, bottom: int
) -> None:
    """Compute these tile rows of L. A row without a positive pivot is left out."""
    entry, above = 0, origin[top] + 64 * first[top]
    while entry < len(slots) and slots[entry] < above:
        entry += 1
    for i in range(top, bottom):
        end = origin[i] + 64 * (i + 1)
        row = tiles[origin[i] + 64 * first[i] : end]
        for k in range(len(row)):
            row[k] = 0.0
        while entry < len(slots) and slots[entry] < end:
            tiles[slots[entry]] = entries[entry]
            entry += 1
        for j in range(first[i], i + 1):
            here = origin[i] + 64 * j
            for k in range(max(first[i], first[j]), j):
                _subtract_product(tiles, (here, origin[i] + 64 * k, origin[j] + 64 * k))
            if j < i:
                _divide(tiles, (here, origin[j] + 64 * j))
        tile = tiles[origin[i] + 64 * i :]
        for k in range(8):
            reciprocal = 1 / np.sqrt(tile[9 * k]) if tile[9 * k] > 0 else 0.0
            for r in range(8):
                tile[8 * k + r] *= reciprocal
            tile[9 * k] = reciprocal
            for j in range(k + 1, 8):
                share = tile[8 * k + j]
                for r in range(8):
                    tile[8 * j + r] -= share * tile[8 * k + r]


@kernel
def _solve(tiles: Array, first: Index, origin: Index, x: int) -> None:
    """Multiply the vector that begins at `tiles[x]` by (L Lᵀ)⁻¹."""
    for i in range(len(first)):
        for j in range(first[i], i):
            _subtract_image(tiles, (x + 8 * i, origin[i] + 64 * j, x + 8 * j))
        tile, part = tiles[origin[i] + 64 * i :], tiles[x + 8 * i :]
        for k in range(8):
            part[k] *= tile[9 * k]
            for r in range(k + 1, 8):
                part[r] -= tile[8 * k + r] * part[k]
    for i in range(len(first) - 1, -1, -1):
        tile, part = tiles[origin[i] + 64 * i :], tiles[x + 8 * i :]
        for k in range(7, -1, -1):
            for r in range(k + 1, 8):
                part[k] -= tile[8 * k + r] * part[r]
            part[k] *= tile[9 * k]
        for j in range(first[i], i):
            _subtract_transposed_image(tiles, (x + 8 * j, origin[i] + 64 * j, x + 8 * i))
