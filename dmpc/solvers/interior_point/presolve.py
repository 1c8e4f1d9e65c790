"""Presolve: limits that speak of the same quantity become one pair of limits.

A row with one entry joins its variable's bounds, and multiples of a row join that row, so that
two opposite inequalities are seen to be an equality.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from dmpc._types import Array, Index
from dmpc.linalg.vectors import add_up, entry_rows
from dmpc.qp.general import QP

LEEWAY = 1e-7  # limits that conflict by less than this share of their size are widened
_EMPTY_ROW_LEEWAY = 1e-9  # a row of zeros has no size to compare with
_ROUNDING = 1e-14
_SAME_KEY = 1e-11  # rounding in a row's key, a sum of logarithms


class Limits(NamedTuple):
    """Merged limits, and for each the bound or row, counted in that order, that sets it."""

    lower: Array
    upper: Array
    lower_source: Index
    upper_source: Index
    conflict: tuple[Array, float] | None  # weights and margin, where limits cross


class Presolve:
    """Bound or row k limits `factor[k]` times entry `target[k]` of [z; kept rows]."""

    def __init__(self, qp: QP, G: sparse.csr_array) -> None:
        n, m = len(qp.q), G.shape[0]
        lengths = np.diff(G.indptr)
        plain = (qp.compliance == 0) & ~qp.structural
        first, column = np.ones(m), np.full(m, n)
        starts = G.indptr[:-1][lengths > 0]
        first[lengths > 0], column[lengths > 0] = G.data[starts], G.indices[starts]
        single = plain & (lengths == 1) & (column < n)
        leader = _leaders(G, first, np.flatnonzero(plain & ~single & (lengths > 0)))
        self.kept = np.flatnonzero((leader == np.arange(m)) & ~single)
        place = np.zeros(m, np.int64)
        place[self.kept] = n + np.arange(len(self.kept))
        self._target = np.concatenate([np.arange(n), np.where(single, column, place[leader])])
        self._factor = np.concatenate([np.ones(n), np.where(single, first, first / first[leader])])
        self._heads = np.concatenate([np.arange(n), n + self.kept])
        self._joined = np.setdiff1d(np.arange(n + m), self._heads, assume_unique=True)
        self._empty = n + np.flatnonzero((lengths == 0) & (qp.compliance == 0))

    def limits(self, qp: QP) -> Limits:
        """The tightest limits on each variable and kept row."""
        low, high = np.concatenate([qp.lb, qp.lower]), np.concatenate([qp.ub, qp.upper])
        conflict = self._clear_empty_rows(low, high)
        low, high = low / self._factor, high / self._factor
        low, high = np.where(self._factor > 0, low, high), np.where(self._factor > 0, high, low)
        below, above = self._tightest(-low), self._tightest(high)
        lower, upper = low[below], high[above]
        close = np.flatnonzero(upper - lower < _ROUNDING * np.abs(upper))
        if len(close):
            gaps = lower[close] - upper[close]
            excess = gaps / np.maximum(np.abs(lower[close]), np.abs(upper[close]))
            if excess.max() > 2 * LEEWAY:
                k = close[excess.argmax()]
                weights = np.zeros(len(low))
                weights[above[k]] += 1 / self._factor[above[k]]
                weights[below[k]] -= 1 / self._factor[below[k]]
                conflict = weights, float(lower[k] - upper[k])
            lower[close] = upper[close] = upper[close] + gaps / 2
        return Limits(lower, upper, below, above, conflict)

    def merge(self, weights: Array) -> Array:
        """Multipliers of [z; kept rows] from those of all bounds and rows."""
        return add_up(self._target, weights * self._factor, len(self._heads))

    def split(self, weights: Array, limits: Limits) -> Array:
        """Multipliers of all bounds and rows: each goes to the limit that binds."""
        source = np.where(weights > 0, limits.upper_source, limits.lower_source)
        return add_up(source, weights / self._factor[source], len(self._target))

    def _tightest(self, values: Array) -> Index:
        if not len(self._joined):
            return self._heads
        source, least, target = self._heads.copy(), values[self._heads], self._target[self._joined]
        np.minimum.at(least, target, values[self._joined])
        wins = (values[self._joined] == least[target]) & (least < values[source])[target]
        source[target[wins]] = self._joined[wins]
        return source

    def _clear_empty_rows(self, low: Array, high: Array) -> tuple[Array, float] | None:
        """Lift the limits of rows of zeros. Returns the conflict if 0 is outside one of them."""
        missed = np.maximum(low[self._empty], -high[self._empty])
        conflict = None
        if missed.max(initial=0) > _EMPTY_ROW_LEEWAY:
            k = self._empty[missed.argmax()]
            conflict = np.zeros(len(low)), float(missed.max())
            conflict[0][k] = 1.0 if high[k] < 0 else -1.0
        low[self._empty], high[self._empty] = -np.inf, np.inf
        return conflict


def _leaders(G: sparse.csr_array, first: Array, rows: Index) -> Index:
    """For each row of G, the first of `rows` of which it is a multiple, or else itself."""
    leader = np.arange(G.shape[0])
    if len(rows) < 2:
        return leader
    shapes = sparse.csr_array(G[rows])
    shapes.data = shapes.data / first[rows][entry_rows(shapes)]
    # The key adds logarithms, so that entries of every size count; equal keys are then checked.
    probe = np.random.default_rng(0).uniform(1, 2, (2, G.shape[1]))[:, shapes.indices]
    terms = probe[0] * np.log(np.abs(shapes.data)) + probe[1] * (2 + np.sign(shapes.data))
    keys = add_up(entry_rows(shapes), terms, len(rows))
    order = np.argsort(keys, kind="stable")
    fresh = np.diff(keys[order], prepend=-np.inf) > _SAME_KEY
    head = np.minimum.reduceat(order, np.flatnonzero(fresh))[np.cumsum(fresh) - 1]
    order, head = order[order != head], head[order != head]
    if len(order):
        unlike = abs(shapes[order] - shapes[head]) > _ROUNDING * abs(shapes[head])
        alike = unlike.sum(axis=1) == 0
        leader[rows[order[alike]]] = rows[head[alike]]
    return leader
