"""Carrying multipliers and factors over to a changed problem, within one workspace or across two.

What keeps its place in the same workspace is not touched.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dmpc._jit.cache import compiled
from dmpc._jit.simd import WIDTH
from dmpc._types import Array, Index
from dmpc.qp.staged import RowMap
from dmpc.solvers.dual_cg.dual import StagedDual
from dmpc.solvers.dual_cg.metric import ENDS, FACTOR, FIRST_ROW, LANES, ROWS

Singles = NDArray[np.float32]


class Earlier(NamedTuple):
    """The fields of a `StagedDual` before a change."""

    place: Index
    row_at: Index
    tiles: Index
    signature: Array
    lam: Array
    factors: Singles

    @classmethod
    def of(cls, dual: StagedDual) -> "Earlier":
        signature = dual.signature[: dual.row_count + 1].copy()
        return cls(dual.place, dual.row_at, dual.tiles, signature, dual.lam, dual.factors)


def carry(dual: StagedDual, old: Earlier, row_map: RowMap) -> list[int]:
    """Move λ and the factors of unchanged blocks, and return the tiles left to factorise."""
    source = old.place[row_map.origin]
    in_place = dual.lam is old.lam
    _move_multipliers(
        source,
        dual.row_at,
        len(old.row_at),
        in_place,
        dual.stride,
        old.lam,
        dual.lam,
        dual.s,
        dual.p,
    )
    same = row_map.intact & (dual.signature[: dual.row_count] == old.signature[row_map.origin])
    stale = _move_factors(
        np.where(same, source, -1),
        dual.row_at,
        dual.tiles,
        old.tiles,
        in_place,
        old.factors,
        dual.factors,
    )
    return stale.tolist()


@compiled
def _move_multipliers(
    source: Index,
    row_at: Index,
    before: int,
    in_place: bool,
    stride: int,
    old: Array,
    lam: Array,
    s: Array,
    p: Array,
) -> None:
    """Bring each row's λ from its old place `source`, and clear what another row left behind."""
    for gathering in (True, False):  # by way of s, so that no λ is overwritten before it is read
        for at in range(max(len(row_at), before if in_place else 0)):
            was = source[row_at[at]] if at < len(row_at) and row_at[at] >= 0 else -1
            if (was != at) if in_place else was >= 0:
                for t in range(at * stride, (at + 1) * stride):
                    if gathering:
                        s[t] = old[t + (was - at) * stride] if was >= 0 else 0.0
                    else:
                        lam[t], s[t], p[t] = s[t], 0.0, 0.0


@compiled
def _move_factors(
    source: Index,
    row_at: Index,
    tiles: Index,
    old_tiles: Index,
    in_place: bool,
    old: Singles,
    factors: Singles,
) -> Index:
    """Bring the factors of blocks whose rows all have a `source`. Returns the other tiles."""
    stale, count, home = np.empty(len(tiles), np.int64), 0, 0
    for index in range(len(tiles) - 1):
        tile, whole = tiles[index], True
        n, packs = tile[ROWS] + tile[ENDS], (tiles[index + 1, FACTOR] - tile[FACTOR]) // WIDTH
        for lane in range(tile[LANES]):
            first = tile[FIRST_ROW] + lane * n
            was = source[row_at[first]]
            for k in range(n):
                whole &= was >= 0 and source[row_at[first + k]] == was + k
            if not whole:
                break
            while old_tiles[home, FIRST_ROW] > was:
                home -= 1
            while old_tiles[home + 1, FIRST_ROW] <= was:
                home += 1
            whole = old_tiles[home, ROWS] == tile[ROWS] and old_tiles[home, ENDS] == tile[ENDS]
            here = tile[FACTOR] + lane
            there = old_tiles[home, FACTOR] + (was - old_tiles[home, FIRST_ROW]) // n
            if whole and (here != there or not in_place):
                if old is factors:
                    old = old.copy()
                for k in range(0, packs * WIDTH, WIDTH):
                    factors[here + k] = old[there + k]
        if not whole:
            stale[count], count = index, count + 1
    for index in range(len(tiles) - 1):  # an empty lane may hold what is not finite
        for lane in range(tiles[index, LANES], WIDTH):
            for k in range(tiles[index, FACTOR] + lane, tiles[index + 1, FACTOR], WIDTH):
                factors[k] = 0.0
    return stale[:count]
