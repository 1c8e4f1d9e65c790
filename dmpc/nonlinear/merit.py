"""The merit function of the line search."""

import numpy as np

from dmpc._types import Array
from dmpc.nonlinear.program import Program
from dmpc.nonlinear.stages import Point

# A defect of the dynamics counts with its multiplier, plus this much of the row's largest one.
# Any positive value makes the penalty exact. At 1 and above, as in the usual ℓ1 merit function,
# the curvature of the dynamics would reject good steps (the Maratos effect).
_DEFECT_PENALTY = 0.2
_LIMIT_PENALTY = 2.0  # times the multiplier. Limits are linear, so they have no such effect.
_NOISE = 1e-10  # of the merit's terms; the accuracy of a QP's solution


class Merit:
    """cost + λ · defects + a weighted ℓ1 norm of all violations, for one QP's multipliers λ.

    The weights come from the multipliers row by row, so the merit is the same in any units.
    """

    def __init__(self, program: Program, multipliers: Array) -> None:
        self._program, rows = program, program.dynamics_rows
        self._multipliers = multipliers[rows]
        self._penalty = _LIMIT_PENALTY * abs(multipliers) * (program.qp.compliance[:, :1] == 0)
        self._penalty[rows] = _DEFECT_PENALTY * abs(self._multipliers).max(axis=1, keepdims=True)

    def __call__(self, point: Point) -> float:
        return self.with_noise(point)[0]

    def with_noise(self, point: Point) -> tuple[float, float]:
        """The merit, and a change in it that means nothing."""
        program = self._program
        residuals = program.residuals(point.z, point.value)
        cost, size = program.cost(point.z, residuals)
        merit = cost + np.vdot(self._multipliers, residuals[program.dynamics_rows])
        merit += np.vdot(self._penalty, abs(residuals))
        size += np.vdot(self._penalty[program.rows], abs(point.value))
        merit, size = program.link.reduce([merit, size])[0]
        return float(merit), _NOISE * float(size)
