"""What the passes need beyond a problem's own arrays."""

import math

from dmpc._jit.kernel import helper, short_loops
from dmpc.qp.staged import LAST, STATE
from dmpc.solvers.dual_cg.kernels.workspace import Sparse, Workspace, at_stage

_EMPTY_ROW = 1e-100  # the diagonal of a row without entries, which then cannot be violated unseen


def set_up(work: Workspace) -> None:
    """Fill the rows' diagonal of W, fingerprints and safety factors, G and Gᵀ."""
    short_loops()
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
            if work.role[work.column[entry] >> 1] == STATE:
                safety = work.state_limit_safety
        work.row_safety[row] = safety = 0.0 if work.structural[row] else safety
        if work.position[row] < work.first_inequality:  # an equality is always active
            work.least_safety = max(work.least_safety, safety)
    for transposed in range(2):
        _compress(work, work.Gt if transposed else work.G, transposed)


@helper
def _diagonal(work: Workspace, row: int, t: int) -> float:
    """(G H⁻¹ Gᵀ + diag(e))[row, row] at stage t, as if the past were one more stage."""
    short_loops()
    value = at_stage(work, work.compliance, row, t)
    for entry in range(work.row_start[row], work.row_start[row + 1]):
        column, coefficient = work.column[entry], at_stage(work, work.value, entry, t)
        inverse = at_stage(work, work.inverse_weight, column >> 1, max(t - (column & 1), 1))
        value += coefficient * coefficient * inverse
    return max(value, _EMPTY_ROW)


@helper
def _compress(work: Workspace, matrix: Sparse, transposed: int) -> None:
    """A counting sort, in which start[key + 1] runs from a key's first entry to its end."""
    short_loops()
    start, (given, columns), (value, _) = matrix.start, work.value, matrix.value
    keys = 2 * (work.variables if transposed else work.first_inequality + work.inequalities)
    for key in range(keys + 2):
        start[key] = 0
    for counting in range(1, -1, -1):
        for row in range(work.rows):
            position, first = work.position[row], work.row_start[row]
            for entry in range(first, work.row_start[row + 1] if position >= 0 else first):
                v, lag = work.column[entry] >> 1, work.column[entry] & 1
                key = 2 * (v if transposed else position) + lag
                at = start[key + 1 + counting]
                start[key + 1 + counting] = at + 1
                if not counting:
                    matrix.slot[at] = (position if transposed else v) * work.stride
                    # In G z a lagged entry meets z before the sum is moved on.
                    ahead = entry * columns + (lag if columns > 1 and not transposed else 0)
                    for t in range(columns):
                        value[at * columns + t] = given[ahead + t]
        for key in range(keys if counting else 0):
            start[key + 2] += start[key + 1]
