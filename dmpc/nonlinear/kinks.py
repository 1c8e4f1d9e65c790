"""An optimum on a kink of φ, such as a breakpoint of a table or the edge of a saturation.

No linearisation has its minimum there: each side's points to the other side. So the kink is located
by bisection, and a steep quadratic cost holds the variable on it. It belongs there for as long as
each step crosses the kink, and is released when one does not.

This needs a kink in one variable. Holding all the variables of a kink in x − y would keep them from
sliding along it, so those are left alone.
"""

import numpy as np

from dmpc._types import Array
from dmpc.nonlinear.program import Program
from dmpc.nonlinear.stages import Point

_WIDTH = 0.005  # of tol: how far a variable that is held may stray, relative to its scale
_BISECTED = 1e-3  # of that width, so that it is known on which side a point lies
_HARMFUL = 1e-3  # of the largest rise in the merit that a variable has caused
_PERSISTS = 0.7  # of the jump in the gradient, in a half of the bracket. A smooth one halves.
_SAME_KINK = 1e-3  # relative change across the bracket, above which a derivative jumps


class Kinks:
    """`weight` and `centre` (own variables, stages) are those of the costs that hold variables."""

    def __init__(self, program: Program, tol: float) -> None:
        self._program, self._link, self._tol = program, program.link, tol
        shape = program.qp.owned, program.qp.steps
        self.weight, self.centre, self._width = np.zeros((3, *shape))
        self._crossings = np.zeros(shape, int)
        self.any = False  # on any rank

    def noise(self) -> float:
        """What crossing the kinks may add to the merit."""
        return self._link.total(20 * (self.weight * self._width**2).sum()) if self.any else 0.0

    def review(self, point: Point, target: Array) -> bool:
        """Release the variables that a step leaves on one side. True if all others belong."""
        if not self.any:
            return True
        before, after = (z[: len(target), 1:] - self.centre for z in (point.z, target))
        held, crosses = self.weight > 0, before * after <= 0
        near = abs(before) <= 0.1 / _WIDTH * self._width
        self._crossings = np.where(crosses & near, self._crossings + 1, 0)
        self.weight[~crosses] = 0.0
        return not self._link.total((held & (self._crossings < 2)).any())

    def search(self, point: Point, trial: Point, multipliers: Array, scale: Array) -> bool:
        """Hold variables on kinks between two points. True if any were found."""
        program, link, owned = self._program, self._link, len(self.weight)
        start = point.z[:owned]
        low, high = start[:, 1:].copy(), trial.z[:owned, 1:].copy()
        at_low = program.gradient(point, multipliers)
        harm = (program.gradient(trial, multipliers) - at_low) * (high - low) * (self.weight == 0)
        width = _WIDTH * self._tol * scale
        worst = np.zeros((program.qp.variable_block.max(initial=0) + 1, harm.shape[1]))
        np.maximum.at(worst, program.qp.variable_block[:owned], harm)
        chosen = (harm > _HARMFUL * link.largest(harm.max(initial=0.0))) & (
            harm == worst[program.qp.variable_block[:owned]]
        )

        def at(values: Array) -> Point | None:
            return program.stages.at(np.c_[start[:, 0], np.where(chosen, values, start[:, 1:])])

        if not link.total(chosen.any()) or (end := at(high)) is None:
            return False
        at_high = program.gradient(end, multipliers)
        halved = np.zeros_like(self._crossings)
        while link.total((chosen & (abs(high - low) > _BISECTED * width)).any()):
            if program.stages.late() or (middle := at((low + high) / 2)) is None:
                return False
            at_middle, jump = program.gradient(middle, multipliers), abs(at_high - at_low)
            first_half = abs(at_middle - at_low) > abs(at_high - at_middle)
            low, high = np.where(first_half, [low, (low + high) / 2], [(low + high) / 2, high])
            at_low, at_high = np.where(first_half, [at_low, at_middle], [at_middle, at_high])
            halved = np.where(abs(at_high - at_low) > _PERSISTS * jump, 0, halved + 1)
            chosen &= (halved < 2) & (np.nextafter(low, high) != high)
        if not link.total(chosen.any()) or not (left := at(low)) or not (right := at(high)):
            return False
        chosen &= program.jumps_alone(left, right, _SAME_KINK)
        jump = abs(program.gradient(right, multipliers) - program.gradient(left, multipliers))
        self.weight[chosen], self.centre[chosen] = (
            (jump / width)[chosen],
            ((low + high) / 2)[chosen],
        )
        self._width[chosen], self._crossings[chosen] = np.broadcast_to(width, low.shape)[chosen], 0
        found = link.total(chosen.any()) > 0
        self.any |= found
        return found
