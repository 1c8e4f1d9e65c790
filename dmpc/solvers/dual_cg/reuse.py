"""Keeping the multipliers and the factors of what a change of the problem has left alone.

What keeps its position in the same arrays is not touched.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dmpc._jit.cache import compiled
from dmpc._jit.simd import WIDTH
from dmpc._types import Array, Index
from dmpc.qp.staged import RowMap
from dmpc.solvers.dual_cg.kernels.preconditioner import ENDS, FIRST_FACTOR, FIRST_ROW, LANES, ROWS
from dmpc.solvers.dual_cg.kernels.workspace import Workspace

Singles = NDArray[np.float32]


class Earlier(NamedTuple):
    """The fields of a `Workspace` before a change."""

    position: Index
    batches: Index
    fingerprint: Array
    lam: Array
    factors: Singles

    @classmethod
    def of(cls, work: Workspace) -> "Earlier":
        fingerprint = work.fingerprint[: work.rows + 1].copy()
        return cls(work.position, work.batches, fingerprint, work.lam, work.factors)


def reuse(work: Workspace, old: Earlier, row_map: RowMap) -> list[int]:
    """Move λ and the factors of unchanged blocks, and return the batches left to factorise."""
    source, in_place = old.position[row_map.origin], work.lam is old.lam
    was = np.append(source, -1)[work.row_at]
    moved = np.flatnonzero(was != np.arange(len(was)) if in_place else was >= 0)
    old_lam, lam, s, p = (a.reshape(-1, work.stride) for a in (old.lam, work.lam, work.s, work.p))
    lam[moved] = old_lam.take(was[moved], axis=0)
    lam[moved[was[moved] < 0]] = s[moved] = p[moved] = 0.0

    same = row_map.intact & (work.fingerprint[: work.rows] == old.fingerprint[row_map.origin])
    source = np.where(same, source, -1)
    given = work.row_at, work.batches, old.batches, in_place, old.factors, work.factors
    return _move_factors(source, *given).tolist()


@compiled
def _move_factors(
    source: Index,
    row_at: Index,
    batches: Index,
    old_batches: Index,
    in_place: bool,
    old: Singles,
    factors: Singles,
) -> Index:
    """Bring the factors of blocks whose rows all have a `source`. Returns the other batches."""
    stale, count, home = np.empty(len(batches), np.int64), 0, 0
    for index in range(len(batches) - 1):
        batch, whole = batches[index], True
        n, packs = (
            batch[ROWS] + batch[ENDS],
            (batches[index + 1, FIRST_FACTOR] - batch[FIRST_FACTOR]) // WIDTH,
        )
        for lane in range(batch[LANES]):
            first = batch[FIRST_ROW] + lane * n
            was = source[row_at[first]]
            for k in range(n):
                whole &= was >= 0 and source[row_at[first + k]] == was + k
            if not whole:
                break
            while old_batches[home, FIRST_ROW] > was:
                home -= 1
            while old_batches[home + 1, FIRST_ROW] <= was:
                home += 1
            whole = (
                old_batches[home, ROWS] == batch[ROWS] and old_batches[home, ENDS] == batch[ENDS]
            )
            here = batch[FIRST_FACTOR] + lane
            there = old_batches[home, FIRST_FACTOR] + (was - old_batches[home, FIRST_ROW]) // n
            if whole and (here != there or not in_place):
                if old is factors:
                    old = old.copy()
                for k in range(0, packs * WIDTH, WIDTH):
                    factors[here + k] = old[there + k]
        if not whole:
            stale[count], count = index, count + 1
    for index in range(len(batches) - 1):  # an empty lane may hold what is not finite
        for lane in range(batches[index, LANES], WIDTH):
            for k in range(
                batches[index, FIRST_FACTOR] + lane, batches[index + 1, FIRST_FACTOR], WIDTH
            ):
                factors[k] = 0.0
    return stale[:count]
