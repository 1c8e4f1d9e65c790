"""A damped Newton method for the steady states of nonlinear networks."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from dmpc._types import Array
from dmpc.dynamics.term import DynamicsError

_MAX_ITERATIONS = 20
_HALVINGS = 6  # shorter steps mean the edge of the domain or a singular Jacobian
_TOL = 1e-9  # of a step, relative to the point: the integrator's tolerance
_CLOSE = 1e-4  # after a step this small, a new Jacobian would change nothing
_NOISE = 1e-6  # a step this small that cannot be improved on is the noise of the derivatives

Corrector = Callable[[Array], Array]


def damped_newton(
    linearize: Callable[[Array], Corrector], point: Array, least_size: float
) -> tuple[Array, bool]:
    """The last point, and whether it is a solution.

    `linearize(p)` gives the function that takes a point to its Newton point, with the Jacobian of
    p. A step is halved until it stays in the domain and the next one, with the same Jacobian, is
    shorter. That is Deuflhard's natural monotonicity test, which needs no merit function.
    """
    corrector = linearize(point)
    for _ in range(_MAX_ITERATIONS):
        step = corrector(point) - point
        length, size = np.linalg.norm(step), max(float(np.linalg.norm(point)), least_size)
        if length <= _TOL * size:
            return point, True
        for damping in 0.5 ** np.arange(_HALVINGS):
            trial = point + damping * step
            with suppress(DynamicsError):
                corrected = corrector(trial)
                left = np.linalg.norm(corrected - trial)
                if length <= _CLOSE * size and left <= _CLOSE**2 * size:
                    return corrected, True
                if left <= (1 - damping / 4) * length:
                    point, corrector = trial, linearize(trial)
                    break
            if length <= _NOISE * size:
                return point, True
        else:
            return point, False
    return point, bool(length <= _NOISE * size)
