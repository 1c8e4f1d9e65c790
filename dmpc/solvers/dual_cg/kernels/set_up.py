"""What the passes need beyond a problem's own arrays."""

import math

from dmpc._jit.struct import inline
from dmpc.qp.staged import LAST, STATE
from dmpc.solvers.dual_cg.kernels.workspace import Workspace, at_stage

_EMPTY_ROW = 1e-100  # the diagonal of a row without entries, which then cannot be violated unseen


def set_up(work: Workspace) -> None:
    """Fill the rows' diagonal of W, fingerprints and safety factors, and G by columns."""
    (diagonal, columns), (inverse, _) = work.diagonal, work.inverse_diagonal
    for row in range(work.rows):
        first, last = _diagonal(work, row, 1), _diagonal(work, row, work.steps)
        work.fingerprint[row] = math.nan if work.time_varying else first + math.pi * last
        for t in range(columns):
            value = last if work.window[row] == LAST else first
            value = _diagonal(work, row, t) if 1 <= t <= work.steps else value
            diagonal[row * columns + t], inverse[row * columns + t] = value, 1 / value

        safety = work.input_row_safety
        for entry in range(work.row_start[row], work.row_start[row + 1]):
            column = work.column[entry]
            work.row_shift[entry] = (column >> 1) * work.stride - (column & 1)
            safety = work.state_limit_safety if work.role[column >> 1] == STATE else safety
        work.row_safety[row] = safety = 0.0 if work.structural[row] else safety
        if work.position[row] < work.first_inequality:  # an equality is always active
            work.least_safety = max(work.least_safety, safety)
    _transpose(work)


@inline
def _diagonal(work: Workspace, row: int, t: int) -> float:
    """(G H⁻¹ Gᵀ + diag(e))[row, row] at stage t, as if the past were one more stage."""
    value = at_stage(work, work.compliance, row, t)
    for entry in range(work.row_start[row], work.row_start[row + 1]):
        column, coefficient = work.column[entry], at_stage(work, work.value, entry, t)
        inverse = at_stage(work, work.inverse_weight, column >> 1, max(t - (column & 1), 1))
        value += coefficient * coefficient * inverse
    return max(value, _EMPTY_ROW)


@inline
def _transpose(work: Workspace) -> None:
    """A counting sort, in which start[v + 1] runs from the start of column v to its end."""
    start, (value, columns), (column_value, _) = work.column_start, work.value, work.column_value
    for v in range(work.variables + 2):
        start[v] = 0
    for row in range(work.rows):
        for entry in range(work.row_start[row], work.row_start[row + 1]):
            start[(work.column[entry] >> 1) + 2] += work.position[row] >= 0
    for v in range(work.variables):
        start[v + 2] += start[v + 1]
    for row in range(work.rows):
        if work.position[row] >= 0:
            for entry in range(work.row_start[row], work.row_start[row + 1]):
                v, lag = work.column[entry] >> 1, work.column[entry] & 1
                at, start[v + 1] = start[v + 1], start[v + 1] + 1
                work.column_shift[at] = work.position[row] * work.stride + lag
                for t in range(columns):
                    column_value[at * columns + t] = value[entry * columns + (t + lag) % columns]
