"""Bounded polytopes that are symmetric about zero, and products of them."""

import numpy as np
from scipy import sparse

from dmpc._types import Array, Index
from dmpc.linalg.small_blocks import Sparse

_CORNER_STATES = 5  # above this, linear programs are quicker than listing the corners
MAX_LP_STATES = 20  # above this, a linear program for each row takes too long
_PARALLEL_DIGITS = 9  # rows whose directions agree to so many digits are parallel


class Polytope:
    """The set |rows · x| ≤ 1. It drops parallel rows, and in few dimensions all redundant ones."""

    def __init__(self, rows: Array) -> None:
        from scipy.spatial import ConvexHull, QhullError

        self.rows, self._corners = rows, None
        self._unit = 1 / np.abs(rows).max(axis=0)
        if rows.shape[1] == 1:
            self.rows, self._corners = 1 / self._unit[None], self._unit[None]
        elif rows.shape[1] <= _CORNER_STATES:
            try:
                polar = ConvexHull(np.vstack([rows, -rows]) * self._unit)
            except QhullError:
                return
            self.rows = rows[np.unique(polar.vertices % len(rows))]
            self._corners = polar.equations[:, :-1] / polar.equations[:, -1:] * self._unit
        else:
            self.rows = rows[_tightest(rows * self._unit)]

    def support(self, directions: Array) -> Array:
        """The largest value of each row of `directions` on the set."""
        from scipy.optimize import linprog

        if self._corners is not None:
            return np.abs(directions @ self._corners.T).max(axis=1)
        sides = np.vstack([self.rows, -self.rows]) * self._unit
        values = []
        for direction in directions * self._unit:
            size = np.abs(direction).max() or 1.0
            found = linprog(direction / size, sides, np.ones(len(sides)), bounds=(None, None))
            values.append(-found.fun * size if found.success else np.inf)
        return np.array(values)


def _tightest(rows: Array) -> Index:
    """Of each set of parallel rows, the longest."""
    lengths = np.linalg.norm(rows, axis=1)
    order = np.argsort(-lengths)[: np.count_nonzero(lengths)]
    directions = (rows[order] / lengths[order, None]).round(_PARALLEL_DIGITS) + 0.0
    return np.sort(order[np.unique(directions, axis=0, return_index=True)[1]])


def split(matrix: Sparse, starts: Index) -> list[tuple[Index, Array]]:
    """For each block of columns, the rows that have entries there, and those entries."""
    columns = sparse.csc_array(matrix)
    parts = []
    for first, end in zip(starts[:-1].tolist(), starts[1:].tolist(), strict=True):
        edges = columns.indptr[first : end + 1]
        entries = slice(edges[0], edges[-1])
        rows, down = np.unique(columns.indices[entries], return_inverse=True)
        block = np.zeros((len(rows), end - first))
        block[down, np.repeat(np.arange(end - first), np.diff(edges))] = columns.data[entries]
        parts.append((rows, block))
    return parts


def product_support(sets: list[Polytope], starts: Index, directions: Sparse) -> Array:
    """The largest value of each row of `directions` when each block of x lies in its set."""
    values = np.zeros(directions.shape[0])
    for polytope, (rows, block) in zip(sets, split(directions, starts), strict=True):
        values[rows] += polytope.support(block)
    return values
