"""The stop rule of dual CG: an estimate of the error in z, against a tolerance.

Both are in the norm of the cost. The estimate is no proof, so the tolerance has safety factors.
A general problem has an error and a tolerance of its own, in `dual_gradient.stopping`.
"""

import math

from dmpc._jit.kernel import helper
from dmpc.solvers.dual_cg.dual import State

# Safety factors. While a limit on a state is active, the inputs can be far more sensitive to a
# residual than the preconditioner can tell. For a row on inputs alone they are somewhat more so.
STATE_LIMIT_SAFETY, INPUT_ROW_SAFETY = 1e3, 10.0

_UNTRIED = 100.0  # the amplification assumed until a step has shown some curvature
_FORGETTING = 0.8  # of the amplification, from one solve to the next
_REFRESH = 0.003  # the tolerance depends on z, so it is computed anew when the error falls so far
_PRECISION = 1e-15  # of a residual, relative to the largest on the way to it
_ROUNDING = 1e-13  # the accuracy that can be reached, relative to the largest variable
_IDLE_INPUTS = 1e-4  # inputs count as at least this part of the largest variable
_SMALLEST_INPUT = 1e-6  # and each as at least this part of the largest input
_WIDEST_RANGE = 20.0  # times the largest input; very wide limits must not excuse a poor answer
_INEXACT = 0.03  # a proximal subproblem is solved to this part of the centres' last move
_SLOWEST = 0.999  # the contraction of the proximal-point iteration, at worst


@helper
def estimate_error(state: State) -> bool:
    """Set the state's `error`. Returns whether its `tolerance` is due to be computed.

    The error is the residual over the root of the preconditioned dual's least curvature. The
    longest step so far shows that root, and so do the iterations spent on each factor e, here
    and in the solves just before.
    """
    gained = math.log(state.largest_residual / state.residual) if state.residual > 0 else math.inf
    slowness = state.iteration / max(gained, 1.0)
    seen = max(slowness, math.sqrt(state.largest_step), state.earlier_amplification, 1.0)
    state.amplification = seen
    state.error = error = state.residual * (seen if state.largest_step > 0 else _UNTRIED * seen)
    current = error > max(state.tolerance, _REFRESH * state.error_at_tolerance)
    return state.tolerance == 0 or not current


@helper
def amplification_to_keep(state: State) -> float:
    """What a warm start assumes, since it may begin too near the end to see how slow that is."""
    return _FORGETTING * max(state.amplification, state.earlier_amplification)


@helper
def tolerance(
    tol: float, largest_input: float, largest: float, narrowest_range: float, smallest: float
) -> float:
    """`tol` times the narrowest range of an input, or the `smallest` scale of another kind."""
    inputs = max(largest_input, _IDLE_INPUTS * largest)
    scale = min(narrowest_range, max(smallest, _SMALLEST_INPUT * inputs), _WIDEST_RANGE * inputs)
    return max(tol * scale, _ROUNDING * largest)


@helper
def lost_in_rounding(state: State) -> bool:
    """Whether what is left is smaller than the rounding errors made on the way."""
    return _PRECISION * state.largest_residual > max(state.error, state.tolerance) > 0


@helper
def subproblem_solved(state: State) -> bool:
    """Whether z is accurate enough for the present centres of the proximal terms."""
    return state.error <= max(state.tolerance, _INEXACT * state.proximal_move)


@helper
def converged(state: State, move: float) -> bool:
    """Whether the error is allowed, and also the centres' `move` with all that would follow it."""
    before, state.proximal_move = state.proximal_move, move
    contraction = min(move / before, _SLOWEST) if before > 0 else _SLOWEST
    return state.error <= state.tolerance and move <= (1 - contraction) * state.tolerance
