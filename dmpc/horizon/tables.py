"""One stage of a network's problem, as flat tables in which each part keeps its own lines."""

from collections.abc import Iterable
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dmpc._types import Array, Index

# What an entry multiplies. The first three are variables, in their order within a part.
U, X, SLACK, D, Y_REF, Y_BIAS, U_BEFORE, X_BEFORE, SLACK_BEFORE = range(9)
# The lines of `Tables.sizes`: those of U, X, SLACK, D and Y_REF, and then
VARIABLE_COUNT, ROW_COUNT, ENTRY_COUNT, HAS_POINT = range(5, 9)

# The kinds of row. Dynamics and outputs are measured from the operating point, WEIGHT and
# TERMINAL from the references.
DYNAMICS, OUTPUT_COST, WEIGHT, TERMINAL, COST = range(5)
OUTPUT_LIMIT, STATE_LIMIT, RATE_LIMIT, CONSTRAINT, BLOCKING = range(5, 10)  # the user's limits
FLOW, IMPORT, PEAK = range(10, 13)  # what defines a meter's own variables
ROW_KINDS = 13


class Tables(NamedTuple):
    """A part is a subsystem, constraint, meter, penalty or neighbour. Lines are sorted by part."""

    sizes: Index  # (9, parts)
    variables: Array  # (5, variables): weight, last weight, price, lb, ub
    limits: Array  # (3, rows): lower, upper, compliance
    rows: Index  # (4, rows): kind, window, index within its kind, number of entries
    entries: NDArray[np.int32]  # (3, entries): part, signal, index within the signal
    values: Array  # (entries,)


class Writer:
    """Collects small arrays part by part, and joins them in a few array operations."""

    def __init__(self) -> None:
        self._sizes: list[int] = []
        self._variables: list[Array] = []
        self._groups: list[int] = []
        self._limits: list[Array] = []
        self._terms: list[int] = []
        self._matrices: list[Array] = []
        self._dense: list[int] = []  # the matrices whose zeros stay
        self._row = self._first_row = self._next_row = self._slacks = 0

    def variables(self, weight: Array, last: Array, price: Array, lb: Array, ub: Array) -> None:
        self._variables += (weight, last, price, lb, ub)

    def slacks(self, weight: Array, price: Array, lb: Array, ub: Array) -> int:
        """Add slack variables after the part's others, and return the index of the first."""
        self.variables(weight, weight, price, lb, ub)
        self._slacks += len(weight)
        return self._slacks - len(weight)

    def rows(
        self,
        kind: int,
        window: int,
        lower: Array,
        upper: Array,
        compliance: Array,
        keep: bool = False,
    ) -> None:
        """Open a group of rows, which the following terms fill. `keep` reserves those unlimited."""
        self._groups += (kind, window, len(lower), keep)
        self._limits += (lower, upper, compliance)
        self._row = self._next_row
        self._next_row += len(lower)

    def term(
        self, part: int, signal: int, matrix: Array, first: int = 0, keep: bool = False
    ) -> None:
        """Add matrix · signal[first:] of a part to the open rows. `keep` reserves its zeros."""
        if keep:
            self._dense.append(len(self._matrices))
        self._terms += (self._row, part, signal, first, matrix.shape[1], matrix.size)
        self._matrices.append(matrix)

    def end_part(self, n_u: int, n_x: int, n_d: int, n_y: int, has_point: bool = False) -> None:
        variables, rows = n_u + n_x + self._slacks, self._next_row - self._first_row
        self._sizes += (n_u, n_x, self._slacks, n_d, n_y, variables, rows, 0, has_point)
        self._first_row, self._slacks = self._next_row, 0

    def tables(self) -> Tables:
        """Everything written, without the zeros and unlimited rows that were not reserved."""
        sizes = _columns(self._sizes, 9).copy()
        limits = _interleaved(self._limits, 3)
        first_row, part, signal, first, width, size = _columns(self._terms, 6)
        values = _joined(self._matrices)
        kept = values.nonzero()[0]
        if self._dense:
            dense = np.bincount(self._dense, minlength=len(size)).repeat(size)
            kept = np.logical_or(values, dense).nonzero()[0]
        term = np.arange(len(size)).repeat(size)[kept]
        down, across = np.divmod(kept - (size.cumsum() - size)[term], width[term])
        row = first_row[term] + down

        kind, window, count, keep = _columns(self._groups, 4)
        lengths = np.bincount(row, minlength=self._next_row)
        index = np.arange(self._next_row) - (count.cumsum() - count).repeat(count)
        rows = np.array([kind.repeat(count), window.repeat(count), index, lengths])
        values = values[kept]
        values[rows[0][row] == DYNAMICS] *= -1
        order, owner = (
            row.argsort(kind="stable"),
            np.arange(sizes.shape[1]).repeat(sizes[ROW_COUNT]),
        )
        lower, upper, _ = limits
        needed = (lengths > 0) & ((lower > -np.inf) | (upper < np.inf))
        if np.count_nonzero(needed) < len(needed):
            needed |= (lower > _ROUNDING) | (upper < -_ROUNDING) | (keep.repeat(count) > 0)
            order, owner = order[needed[row[order]]], owner[needed]
            limits, rows = limits.compress(needed, axis=1), rows.compress(needed, axis=1)
            sizes[ROW_COUNT] = np.bincount(owner, minlength=sizes.shape[1])
        sizes[ENTRY_COUNT] = np.bincount(owner, rows[3], minlength=sizes.shape[1])
        term = term[order]
        entries = np.array([part[term], signal[term], first[term] + across[order]], np.int32)
        return Tables(sizes, _interleaved(self._variables, 5), limits, rows, entries, values[order])


_ROUNDING = 1e-14  # a row of zeros may miss its limit by this much


def _columns(flat: list[int], width: int) -> Index:
    return np.fromiter(flat, np.int64, len(flat)).reshape(-1, width).T


def _interleaved(arrays: list[Array], lines: int) -> Array:
    """A table whose line k joins the arrays k, k + lines, …"""
    in_turn = chain.from_iterable(arrays[k::lines] for k in range(lines))
    return _joined(in_turn).reshape(lines, -1)


def _joined(arrays: Iterable[Array]) -> Array:
    """Several times faster than np.concatenate on many tiny arrays."""
    return np.frombuffer(bytearray().join(map(np.ndarray.tobytes, arrays)))
