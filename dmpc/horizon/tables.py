"""One stage of a network's problem, as flat tables in which each part keeps its own lines."""

from typing import NamedTuple

import numpy as np

from dmpc._types import Array, Index
from dmpc.solver.staged.layout import runs

# What an entry multiplies. The first three are variables, in their order within a part.
U, X, SLACK, D, Y_REF, Y_BIAS, U_BEFORE, X_BEFORE = range(8)
# The columns of `Tables.sizes`: those of U, X, SLACK, D and Y_REF, and then
ROW_COUNT, ENTRY_COUNT, HAS_POINT = range(5, 8)

# The kinds of row. The first two are measured from the operating point, the next two from the
# references, and those from OUTPUT_LIMIT on are a user's limits.
DYNAMICS, OUTPUT_COST, WEIGHT, TERMINAL, COST = range(5)
OUTPUT_LIMIT, STATE_LIMIT, RATE_LIMIT, CONSTRAINT = range(5, 9)


class Tables(NamedTuple):
    """A part is a subsystem, a constraint, a penalty or a neighbour. Lines are sorted by part."""

    sizes: Index  # (8, parts)
    variables: Array  # (5, variables): weight, last weight, price, lb, ub
    limits: Array  # (3, rows): lower, upper, compliance
    rows: Index  # (4, rows): kind, window, index within its kind, number of entries
    entries: Index  # (3, entries): part, signal, index within the signal
    values: Array  # (entries,)

    @property
    def variable_counts(self) -> Index:
        return self.sizes[: SLACK + 1].sum(axis=0)

    def spliced(self, fresh: "Tables", source: Index, renumber: Index) -> "Tables":
        """Parts taken from these tables followed by `fresh`, in the order of `source`.

        `renumber` gives each of these tables' parts its new number; `fresh` already uses those.
        """
        if not len(source):  # a rank with nothing left
            return fresh
        sizes = np.concatenate([self.sizes, fresh.sizes], axis=1)
        breaks = np.flatnonzero((np.diff(source) != 1) | (source[1:] == len(renumber))) + 1
        first = source[np.concatenate([[0], breaks])]
        stop = source[np.append(breaks, len(source)) - 1] + 1
        is_fresh = (first >= len(renumber)).tolist()

        def lines(counts: Index, *pairs: tuple[np.ndarray, np.ndarray]) -> list[np.ndarray]:
            edges = np.concatenate([[0], counts.cumsum()])
            base = edges[len(renumber)] * np.array(is_fresh)
            cuts = list(map(slice, (edges[first] - base).tolist(), (edges[stop] - base).tolist()))
            return [
                np.concatenate(
                    [pair[k][..., cut] for k, cut in zip(is_fresh, cuts, strict=True)], -1
                )
                for pair in pairs
            ]

        old_entries = self.entries
        if (renumber != np.arange(len(renumber))).any():
            old_entries = np.vstack([renumber[old_entries[0]], old_entries[1:]])
        return Tables(
            sizes[:, source],
            *lines(sizes[: SLACK + 1].sum(axis=0), (self.variables, fresh.variables)),
            *lines(sizes[ROW_COUNT], (self.limits, fresh.limits), (self.rows, fresh.rows)),
            *lines(sizes[ENTRY_COUNT], (old_entries, fresh.entries), (self.values, fresh.values)),
        )


class Writer:
    """Collects small arrays part by part, and joins them in a few array operations."""

    def __init__(self) -> None:
        self._sizes: list[int] = []
        self._variables: list[Array] = []
        self._groups: list[int] = []
        self._limits: list[Array] = []
        self._terms: list[int] = []
        self._matrices: list[Array] = []
        self._row = self._first_row = self._next_row = self._slacks = 0

    def variables(self, weight: Array, last: Array, price: Array, lb: Array, ub: Array) -> None:
        self._variables += (weight, last, price, lb, ub)

    def slacks(self, weight: Array, price: Array, lb: Array, ub: Array) -> int:
        """Add slack variables after the part's others, and return the index of the first."""
        self.variables(weight, weight, price, lb, ub)
        self._slacks += len(weight)
        return self._slacks - len(weight)

    def rows(self, kind: int, window: int, lower: Array, upper: Array, compliance: Array) -> None:
        """Open a group of rows, which the following terms fill."""
        self._groups += (kind, window, len(lower))
        self._limits += (lower, upper, compliance)
        self._row = self._next_row
        self._next_row += len(lower)

    def term(self, part: int, signal: int, matrix: Array, first: int = 0) -> None:
        """Add matrix · signal[first:] of a part to the open rows."""
        self._terms += (self._row, part, signal, first, matrix.shape[1], matrix.size)
        self._matrices.append(matrix)

    def end_part(self, n_u: int, n_x: int, n_d: int, n_y: int, has_point: bool = False) -> None:
        rows = self._next_row - self._first_row
        self._sizes += (n_u, n_x, self._slacks, n_d, n_y, rows, 0, has_point)
        self._first_row, self._slacks = self._next_row, 0

    def tables(self) -> Tables:
        """Everything written, without zero entries and rows that ask for nothing."""
        sizes = _columns(self._sizes, 8).copy()
        limits = np.array([_joined(self._limits[k::3]) for k in range(3)])
        first_row, part, signal, first, width, size = _columns(self._terms, 6)
        values = _joined(self._matrices)
        kept = np.flatnonzero(values)
        term = np.repeat(np.arange(len(size)), size)[kept]
        down, across = np.divmod(kept - (size.cumsum() - size)[term], width[term])
        row = first_row[term] + down

        kind, window, count = _columns(self._groups, 3)
        lengths = np.bincount(row, minlength=self._next_row)
        index = runs(np.zeros_like(count), count)
        rows = np.array([np.repeat(kind, count), np.repeat(window, count), index, lengths])
        values = np.where(rows[0, row] == DYNAMICS, -values[kept], values[kept])
        needed = np.isfinite(limits[:2]).any(axis=0)
        needed &= (lengths > 0) | (limits[0] > _NOTHING) | (limits[1] < -_NOTHING)
        order = np.argsort(row, kind="stable")
        order = order[needed[row[order]]]
        term = term[order]

        owner = np.repeat(np.arange(sizes.shape[1]), sizes[ROW_COUNT])[needed]
        sizes[ROW_COUNT] = np.bincount(owner, minlength=sizes.shape[1])
        sizes[ENTRY_COUNT] = np.bincount(owner, lengths[needed], minlength=sizes.shape[1])
        return Tables(
            sizes,
            np.array([_joined(self._variables[k::5]) for k in range(5)]),
            limits[:, needed],
            rows[:, needed],
            np.array([part[term], signal[term], first[term] + across[order]]),
            values[order],
        )


_NOTHING = 1e-14  # a row of zeros may miss its limit by this much, which is rounding


def _columns(flat: list[int], width: int) -> Index:
    return np.fromiter(flat, np.int64, len(flat)).reshape(-1, width).T


def _joined(arrays: list[Array]) -> Array:
    """Several times faster than np.concatenate on many tiny arrays."""
    return np.frombuffer(b"".join(map(np.ndarray.tobytes, arrays)))
