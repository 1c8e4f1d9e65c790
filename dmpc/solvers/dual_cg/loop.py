"""Preconditioned nonlinear conjugate gradients that maximise the dual function.

Numba compiles the loop for a controller in one process. For a general problem, and across ranks,
Python runs the same lines.
"""

import math

from dmpc._jit.kernel import helper
from dmpc.solvers.dual_cg import stopping
from dmpc.solvers.dual_cg.dual import Dual, State

RUNNING, CONVERGED, BREAKDOWN = range(3)

_LEAST_SLOPE = 0.01  # of the gradient's; a direction that the signs cut down to less is dropped
_STEP_MARGIN = 1.5  # the next step is expected to be at most this multiple of the last
_EXACTNESS = 0.05  # the part of the slope that a line search may leave; conjugacy needs it small
_EXPANSION = 100.0  # the most that a trial step grows, where the curvature says nothing
_TRIALS = 30  # of a line search; the dual is piecewise quadratic, so one is the rule


@helper
def iterate(dual: Dual, state: State, until: int) -> int:
    """Iterate until z is accurate, or the count of iterations reaches `until`."""
    while state.iteration < until:
        rs, rs_before, state.residual = dual.preconditioned_gradient(state.pending_step)
        state.pending_step = 0.0
        state.largest_residual = max(state.largest_residual, state.residual)
        dual.estimate_error(state)
        if not math.isfinite(rs) or stopping.lost_in_rounding(state):
            return BREAKDOWN

        if stopping.subproblem_solved(state) and (rs == 0 or not state.recentred):
            if stopping.converged(state, dual.recentre()):
                return CONVERGED
            state.previous_rs, state.recentred = 0.0, 1
        else:
            beta = _polak_ribiere(rs, rs_before, state.previous_rs)
            expected_step = max(_STEP_MARGIN * state.step_size, 1.0)
            slope, curvature, max_step = dual.new_direction(beta, expected_step)
            if slope <= _LEAST_SLOPE * rs:
                slope, curvature, max_step = dual.new_direction(0.0, expected_step)
            state.step_size = state.pending_step = line_search(dual, slope, curvature, max_step)
            state.largest_step = max(state.largest_step, state.step_size)
            state.previous_rs, state.recentred = rs, 0
        state.iteration += 1
    return RUNNING


@helper
def _polak_ribiere(rs: float, rs_before: float, previous_rs: float) -> float:
    return max(0.0, (rs - rs_before) / previous_rs) if previous_rs > 0 else 0.0


@helper
def line_search(dual: Dual, first_slope: float, curvature: float, max_step: float) -> float:
    """Move to where the slope has nearly vanished, by Newton's method inside a bracket."""
    step, low, high, slope = 0.0, 0.0, math.inf, first_slope
    for _ in range(_TRIALS):
        trial = step + slope / curvature if curvature > 0 else math.inf
        if high == math.inf:
            trial = min(trial, max_step, _EXPANSION * max(step, 1.0))
        elif not low < trial < high:
            trial = 0.5 * (low + high)
        fall, curvature = dual.move(trial - step)
        step, slope = trial, slope - fall
        if not abs(slope) > _EXACTNESS * first_slope or (slope > 0 and step >= max_step):
            break
        if slope > 0:
            low = step
        else:
            high = step
    return step
