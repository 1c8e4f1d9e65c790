"""What the passes need beyond a problem's own arrays."""

import math
from typing import TYPE_CHECKING

from dmpc.qp.staged import LAST, STATE
from dmpc.solvers.dual_cg.products import LEAST_CAUTION
from dmpc.solvers.dual_cg.variables import PINNED_CAUTION

if TYPE_CHECKING:
    from dmpc.solvers.dual_cg.dual import StagedDual

_INPUT_ROW_CAUTION = 10.0


def derive(dual: "StagedDual") -> None:
    """Fill the variables' gives, the rows' metric and caution, and G by columns.

    Hard equality rows are always active, so they raise the least caution.
    """
    for v in range(dual.mirrored):
        weight = dual.weight[v] + dual.damping[v]
        dual.give[v], dual.unit[v] = 1 / weight, math.sqrt(weight)
        dual.column_start[v + 1] = dual.column_start[v + 2] = 0
        dual.last_give[v] = 1 / (dual.last_weight[v] + dual.last_damping[v])

    for row in range(dual.row_count):
        early, last, on_states, placed = 0.0, 0.0, False, dual.place[row] >= 0
        for entry in range(dual.row_start[row], dual.row_start[row + 1]):
            column, value = dual.column[entry], dual.value[entry]
            v, square = column >> 1, value * value
            early, last = early + square * dual.give[v], last + square * dual.last_give[v]
            on_states |= dual.role[v] == STATE
            dual.row_shift[entry] = v * dual.stride - (column & 1)
            dual.column_start[v + 2] += placed
        diagonal = (last if dual.window[row] == LAST else early) + dual.compliance[row]
        dual.row_metric[row], dual.signature[row] = max(diagonal, 1e-100), early + math.pi * last
        caution = (
            0.0 if dual.structural[row] else PINNED_CAUTION if on_states else _INPUT_ROW_CAUTION
        )
        dual.row_caution[row] = caution
        if dual.lower[row] == dual.upper[row] and caution > dual.limits[LEAST_CAUTION]:
            dual.limits[LEAST_CAUTION] = caution

    # A counting sort. `column_start[v + 1]` runs from the start of column v to its end.
    for v in range(dual.mirrored):
        dual.column_start[v + 2] += dual.column_start[v + 1]
    for row in range(dual.row_count):
        if dual.place[row] >= 0:
            shift = dual.place[row] * dual.stride
            for entry in range(dual.row_start[row], dual.row_start[row + 1]):
                column = dual.column[entry]
                at = dual.column_start[(column >> 1) + 1]
                dual.column_start[(column >> 1) + 1] = at + 1
                dual.column_shift[at], dual.column_value[at] = (
                    shift + (column & 1),
                    dual.value[entry],
                )
