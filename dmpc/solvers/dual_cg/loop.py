"""`dg-fast`: ascent on the dual function in the block metric, along conjugate directions.

The loop sees a problem only through `Dual`. Numba compiles it for a controller in one process;
for a general problem, and across ranks, Python runs the same lines.
"""

import math
from typing import Protocol

import numpy as np
from numba.extending import register_jitable

from dmpc._types import Array


class Dual(Protocol):
    """A dual function d, at multipliers λ with the Lagrangian's minimiser z(λ).

    Every result is already combined over all threads and ranks.
    """

    def gradient(self, step: float) -> tuple[float, float, float]:
        """Set λ ← λ + step · p, where `move` has already taken z; then r = ∇d and s = W⁻¹r.

        A multiplier that the step takes to zero, up to rounding, becomes exactly zero. On an
        inequality row, s is the projected gradient step, and r counts as W s.
        Returns rᵀs, rᵀ(the previous s), and the size of r: a norm in W⁻¹.
        """

    def allowance(self) -> float:
        """The error in z that the tolerance admits here, in the units of the size of r."""

    def turn(self, beta: float, reach: float) -> tuple[float, float, float]:
        """Set p ← s + beta · p, cut so that no inequality's multiplier crosses 0 before `reach`.

        Storing p may wait for the next `gradient`.
        Returns the slope and the curvature (≥ 0) of d along p, and the longest step that keeps
        every sign.
        """

    def move(self, step: float) -> tuple[float, float]:
        """Take z a further `step` along p. Returns the fall in slope, and the curvature there."""

    def recentre(self) -> float:
        """Move the proximal terms' centres to z. Returns how far, or 0 if there are none."""


RUNNING, CONVERGED, BROKEN = 0, 1, 2

# The entries of the array that carries the loop from one call to the next.
COUNT, EXCESS, _ENERGY, _STEP, _REACH, _LONGEST, _ALLOWED, _ASKED, _WORST, _SHIFT = range(10)
_PACE, _EARLIER_PACE, _ENTRIES = range(10, 13)


def fresh_memory() -> Array:
    """The memory of a loop that has not begun."""
    return np.zeros(_ENTRIES)


@register_jitable
def restart(memory: Array, warm: bool) -> None:
    """Forget everything but the count and, for a warm start, how slow the last solves were."""
    pace = max(memory[_PACE], memory[_EARLIER_PACE])
    for entry in range(COUNT + 1, _ENTRIES):
        memory[entry] = 0.0
    memory[_EARLIER_PACE] = 0.8 * pace if warm else 0.0


@register_jitable
def ascend(dual: Dual, memory: Array, until: int) -> int:
    """Iterate until z is accurate, or `memory[COUNT]` reaches `until`.

    `memory[EXCESS]` is left at the ratio of the estimated error to the allowed one.
    """
    while memory[COUNT] < until:
        energy, overlap, size = dual.gradient(memory[_STEP])
        memory[_STEP] = 0.0
        error = _error(dual, memory, size)
        if not math.isfinite(energy) or 1e-15 * memory[_WORST] > max(error, memory[_ALLOWED]) > 0:
            return BROKEN  # what is left is smaller than the rounding errors made on the way
        settled = memory[_ENERGY] >= 0 or energy == 0  # a step was taken since the centres moved
        if settled and error <= max(memory[_ALLOWED], 0.03 * memory[_SHIFT]):
            if _centred(dual, memory) and error <= memory[_ALLOWED]:
                return CONVERGED
            memory[COUNT] += 1
            memory[_ENERGY] = -1.0
            continue
        memory[COUNT] += 1

        beta = max(0.0, (energy - overlap) / memory[_ENERGY]) if memory[_ENERGY] > 0 else 0.0
        reach = max(1.5 * memory[_REACH], 1.0)
        slope, curvature, longest = dual.turn(beta, reach)
        if slope <= 0.01 * energy:
            slope, curvature, longest = dual.turn(0.0, reach)
        step = _line_search(dual, slope, curvature, longest)
        memory[_ENERGY], memory[_STEP], memory[_REACH] = energy, step, step
        memory[_LONGEST] = max(memory[_LONGEST], step)
    return RUNNING


@register_jitable
def _error(dual: Dual, memory: Array, size: float) -> float:
    """Estimate the error in z from the size of the gradient, and keep the allowance current.

    The error is the size over the root of the dual's least curvature in the metric. The longest
    step so far shows that root, and so do the iterations spent on each factor e, here and in
    the solves just before. Until a step is taken, little is assumed.
    """
    memory[_WORST] = max(memory[_WORST], size)
    gained = math.log(memory[_WORST] / size) if size > 0 else math.inf
    pace = memory[COUNT] / max(gained, 1.0)
    memory[_PACE] = max(pace, math.sqrt(memory[_LONGEST]), memory[_EARLIER_PACE], 1.0)
    error = size * (memory[_PACE] if memory[_LONGEST] > 0 else 100 * memory[_PACE])
    if error <= memory[_ALLOWED] or not 0.003 * memory[_ASKED] < error or memory[_ALLOWED] == 0:
        memory[_ALLOWED], memory[_ASKED] = dual.allowance(), error
    memory[EXCESS] = error / memory[_ALLOWED] if memory[_ALLOWED] > 0 else math.inf
    return error


@register_jitable
def _centred(dual: Dual, memory: Array) -> bool:
    """Move the proximal centres. True if this move and all that would follow it are allowed."""
    shift, before = dual.recentre(), memory[_SHIFT]
    memory[_SHIFT] = shift
    ratio = min(shift / before, 0.999) if before > 0 else 0.999
    return shift <= (1 - ratio) * memory[_ALLOWED]


@register_jitable
def _line_search(dual: Dual, slope: float, curvature: float, longest: float) -> float:
    """Move to where the slope has nearly vanished, by Newton's method inside a bracket."""
    step, low, high, left = 0.0, 0.0, math.inf, slope
    for _ in range(30):
        target = step + left / curvature if curvature > 0 else math.inf
        if high == math.inf:
            target = min(target, longest, 100.0 * max(step, 1.0))
        elif not low < target < high:
            target = 0.5 * (low + high)
        fall, curvature = dual.move(target - step)
        step, left = target, left - fall
        if not abs(left) > 0.05 * slope or (left > 0 and step >= longest):
            break
        if left > 0:
            low = step
        else:
            high = step
    return step
