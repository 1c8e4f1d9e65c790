"""Going on from a problem that is only marginally infeasible.

A plan that rides its limits, such as that of a car which must charge at full power until it leaves,
makes the next problem infeasible by the last solve's error. Widening the limits would not do: a
linear program gathers all the room that it is given into its first input, and the conflict would
grow from step to step. So the limits in the conflict are fixed where the path left them, and
those that it violates are moved to it.
"""

import numpy as np

from dmpc.solvers.interior_point.path import Path, Program
from dmpc.solvers.interior_point.presolve import LEEWAY
from dmpc.solvers.interior_point.termination import Progress, primal_error

_DIVERGING = 3.0  # growth of the multipliers in two iterations, where a solvable problem's settle
_BOUNDED, _STATIONARY = 1e3, 1e-6  # growth of the variables, and the relative dual residual
_IN_CONFLICT = 1e-2  # of the largest multiplier
_AT_LIMIT = 1e-8  # of the primal scale: a slack with which a limit may be fixed


def nearly_feasible(path: Path) -> bool:
    """Whether the point all but meets the limits, and shows no sign of an unbounded cost."""
    bounded = path.scale.primal < _BOUNDED * path.first_scale.primal
    stationary = path.measures.dual_error < _STATIONARY * path.scale.dual
    return path.finite and bounded and stationary and primal_error(path) < LEEWAY


def marginally_infeasible(path: Path, progress: Progress) -> bool:
    """Whether the multipliers diverge at a point that all but meets the limits."""
    return progress.dual_scales[-1] > _DIVERGING * progress.dual_scales[-3] and nearly_feasible(
        path
    )


def facial_reduction(path: Path) -> Program:
    """The program for which the path's point is feasible. It takes over the path's memory."""
    program, (v, _, s, lam), (primal, dual) = path.program, path.point, path.scale
    in_conflict = (lam > _IN_CONFLICT * dual) & (s < _AT_LIMIT * primal)
    fixed = program.bounds.fixed | (program.bounds.by_entry(in_conflict) > 0)
    _, lower, upper, _ = program.vectors
    v[program.matrices.n :] += path.row
    np.minimum(lower, v, out=lower)
    np.maximum(upper, v, out=upper)
    lower[fixed] = upper[fixed] = v[fixed]
    reduced = Program(program.kkt, program.vectors, program.space)
    reduced.kept = program.kept
    return reduced
