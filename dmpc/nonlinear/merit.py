"""The merit function of the line search."""

import numpy as np

from dmpc._types import Array
from dmpc.nonlinear.program import Program
from dmpc.nonlinear.stages import Point

# A defect of the dynamics counts with its multiplier, plus a part of its row's largest one. Any
# positive part makes the penalty exact. A large one never rewards a defect, but lets the curvature
# of the dynamics reject good steps (the Maratos effect), so it is for large defects only.
_SMALL_PENALTY, _LARGE_PENALTY = 0.1, 1.0
_LARGE_DEFECT = 0.03  # of the range that the state covers
_LIMIT_PENALTY = 2.0  # times the multiplier. Limits are linear, so they have no such effect.
_NOISE = 1e-10  # of the merit's terms; the accuracy of a QP's solution


class Merit:
    """cost + λ · defects + a weighted ℓ1 norm of all violations, for one QP's multipliers λ.

    The weights come from the multipliers row by row, so the merit is the same in any units.

    The QP was made at `point`, and `model` is its solution with φ linearised. `trial` is the same
    with the true φ, if that is finite. `predicted` is the decrease that the QP promises, and
    `noise` one that means nothing.
    """

    def __init__(
        self, program: Program, multipliers: Array, point: Point, model: Point, trial: Point | None
    ) -> None:
        self._program, rows = program, program.dynamics_rows
        before, after = (program.residuals(at.z, at.value) for at in (point, model))
        states = program.stages.functions.states
        both = np.hstack([point.z[states], model.z[states]])
        self._large = _LARGE_DEFECT * np.ptp(both, axis=1, keepdims=True)
        defects = np.maximum(abs(before[program.rows]), abs((trial or model).value - model.value))
        large = program.link.total((defects > self._large).any())
        part = _LARGE_PENALTY if large or not trial else _SMALL_PENALTY

        self._multipliers = multipliers[rows]
        self._penalty = _LIMIT_PENALTY * abs(multipliers) * program.hard
        self._penalty[rows] = part * abs(self._multipliers).max(axis=1, keepdims=True)
        self._first, self.terms = self._of(point, before)
        self.predicted = max(self._first - self._of(model, after)[0], 0.0)
        self.noise = _NOISE * self.terms
        self._before = before

    def mostly_defects(self) -> bool:
        """Whether the step serves the dynamics more than the cost."""
        program = self._program
        rows = program.dynamics_rows
        worth = ((abs(self._multipliers) + self._penalty[rows]) * abs(self._before[rows])).sum()
        return program.link.total(worth) > 0.5 * self.predicted

    def trusts(self, point: Point) -> bool:
        """Whether a point off the step has defects small enough for the multipliers to price."""
        program = self._program
        defects = abs(program.residuals(point.z, point.value)[program.rows])
        allowed = np.maximum(self._large, abs(self._before[program.rows]).max(axis=1)[:, None])
        return not program.link.total((defects > allowed).any())

    def decrease(self, point: Point) -> float:
        """By how much the merit is lower at this point than where the QP was made."""
        return self._first - self._of(point, self._program.residuals(point.z, point.value))[0]

    def _of(self, point: Point, residuals: Array) -> tuple[float, float]:
        """The merit, and the sum of its terms' sizes."""
        program = self._program
        merit, terms = program.cost(point.z, residuals)
        merit += (self._multipliers * residuals[program.dynamics_rows]).sum()
        merit += (self._penalty * abs(residuals)).sum()
        terms += (self._penalty[program.rows] * abs(point.value)).sum()
        merit, terms = program.link.reduce([merit, terms])[0].tolist()
        return merit, terms
