"""From tables, in which each part counts for itself, to numbers that run through the network."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dmpc._jit.cache import compiled
from dmpc._types import Array, Index
from dmpc.horizon.tables import ROW_COUNT, SLACK, U_BEFORE, Y_REF, D, Tables

Small = NDArray[np.int32]


class Numbering(NamedTuple):
    starts: Index  # (5, parts): of a part's signal, among the variables or in the signal's stack
    role: Index  # of each variable: U, X or SLACK
    variable_part: Index
    row_part: Index
    # The entries that multiply variables, in compressed rows: column = 2 · variable + lag.
    row_start: Index
    column: Small
    value: Array
    has_moves: bool  # whether any row looks back at an input

    @classmethod
    def of(cls, tables: Tables) -> "Numbering":
        sizes, count, entries = tables.sizes, tables.variables.shape[1], len(tables.values)
        starts, rows = np.empty((Y_REF + 1, sizes.shape[1]), np.int64), tables.rows.shape[1]
        role, variable_part, row_part = (np.empty(n, np.int64) for n in (count, count, rows))
        _number_parts(sizes, starts, role, variable_part, row_part)
        row_start = np.empty(rows + 1, np.int64)
        column, value = np.empty(entries, np.int32), np.empty(entries)
        kept, has_moves = _number_entries(
            starts, tables.rows[3], *tables.entries, tables.values, row_start, column, value
        )
        return cls(
            starts, role, variable_part, row_part, row_start, column[:kept], value[:kept], has_moves
        )


@compiled
def _number_parts(
    sizes: Index, starts: Index, role: Index, variable_part: Index, row_part: Index
) -> None:
    variable = row = loads = outputs = 0
    for part in range(sizes.shape[1]):
        for signal in range(SLACK + 1):
            starts[signal, part] = variable
            for _ in range(sizes[signal, part]):
                role[variable], variable_part[variable], variable = signal, part, variable + 1
        for _ in range(sizes[ROW_COUNT, part]):
            row_part[row], row = part, row + 1
        starts[D, part], starts[Y_REF, part] = loads, outputs
        loads, outputs = loads + sizes[D, part], outputs + sizes[Y_REF, part]


@compiled
def _number_entries(
    starts: Index,
    lengths: Index,
    parts: Small,
    signals: Small,
    indices: Small,
    values: Array,
    row_start: Index,
    column: Small,
    value: Array,
) -> tuple[np.uint64, bool]:
    """Unsigned indices spare every access a test for negative ones."""
    entry, kept, one, has_moves = np.uint64(0), np.uint64(0), np.uint64(1), False
    row_start[0] = 0
    for row in range(len(lengths)):
        stop = entry + np.uint64(lengths[row])
        while entry < stop:
            signal = signals[entry]
            lag = signal >= U_BEFORE
            if lag or signal <= SLACK:
                first = starts[np.uint64(signal - U_BEFORE * lag), np.uint64(parts[entry])]
                column[kept], value[kept] = 2 * (first + indices[entry]) + lag, values[entry]
                kept, has_moves = kept + one, has_moves | (signal == U_BEFORE)
            entry += one
        row_start[row + 1] = kept
    return kept, has_moves
