"""When a QP's solution counts as a local optimum of the nonlinear problem."""

import numpy as np

from dmpc._numbers import FAR
from dmpc._types import Array
from dmpc.nonlinear.program import Program
from dmpc.nonlinear.stages import Point

_SAFETY = 2.0  # on the estimate of the inputs' error
# The error over the last step: taken before it has been measured, and the least ever taken,
# without and with a proximal term. That term hides slow directions behind fast ones.
_UNMEASURED, _LEAST, _LEAST_DAMPED = 5.0, 0.25, 10.0
_REMEMBERED = 5  # measurements, of which the worst counts
_CONSTANT = 1e-3  # of tol. A Jacobian that changes less along a step belongs to a linear function.
# Where an input has no weight, the optimum need not be unique. A predicted decrease below this part
# of tol², relative to the merit's terms, then ends the iteration if it recurs.
_FLAT, _FLAT_COST_ONLY, _FLAT_STEPS = 0.1, 1e-6, 3
_ON_KINKS = 30.0  # on the defects allowed: each step crosses a kink, so they are of first order
_ROUNDING = 1e-11  # of the terms of φ


class Stop:
    """`span` is what tol is relative to: an input's range, or else its largest planned value.

    With `cost_only`, the inputs' accuracy does not matter.
    """

    def __init__(self, program: Program, tol: float, z: Array, cost_only: bool) -> None:
        self._program, self._link, self._tol = program, program.link, tol
        qp, inputs = program.qp, program.inputs
        self._range = (qp.ub[inputs].max(axis=1) - qp.lb[inputs].min(axis=1))[:, None]
        self._largest = np.zeros_like(self._range)  # of each input, so far
        self._before: tuple[Array, Array] | None = None  # the inputs and their step
        self._ratios: list[float] = []
        weighted = not self._link.total((qp.weight[inputs] == 0).any())
        self._flat = _FLAT_COST_ONLY if cost_only else 0.0 if weighted else _FLAT * tol**2
        self._flat_steps = 0
        self.span = self._spans(z[inputs, 1:])

    def restart(self) -> None:
        """The next step belongs to another iteration than the last."""
        self._before = None

    def forget_rate(self) -> None:
        self._ratios.clear()

    def estimate(self, u: Array, step: Array, damped: bool) -> tuple[float, float]:
        """The step's size, and how far its end may be from the optimum, both in spans.

        An iteration that contracts by ρ is 1 / (1 − ρ) steps from its limit. That number is
        measured as the change in the inputs over the change in their step.
        """
        self.span, before, self._before = self._spans(u + step), self._before, (u, step)
        changes = [step] if before is None else [step, u - before[0], step - before[1]]
        peaks = [abs(change / self.span).max(initial=0.0) for change in changes]
        size, *secant = self._link.reduce(maxima=peaks)[1].tolist()
        if secant and secant[0] > 0.1 * self._tol:  # below that, the QPs' own errors prevail
            self._ratios.append(abs(secant[0] / max(secant[1], 1e-4 * secant[0]) - 1))
        ratio = max(self._ratios[-_REMEMBERED:], default=_UNMEASURED)
        return size, _SAFETY * size * max(ratio, _LEAST_DAMPED if damped else _LEAST)

    def is_flat(self, predicted: float, terms: float) -> bool:
        """Whether the steps have stopped lowering the cost, as they do among several optima."""
        self._flat_steps = (
            self._flat_steps + 1 if self._flat and predicted <= self._flat * terms else 0
        )
        return self._flat_steps >= _FLAT_STEPS

    def is_linear(self, point: Point, trial: Point) -> bool:
        """Whether the next QP would be the last one again."""
        change = abs(trial.jacobian - point.jacobian)
        return not self._link.total((change > _CONSTANT * self._tol * abs(point.jacobian)).any())

    def keeps_dynamics(self, point: Point, model: Point, trial: Point, kinks: bool) -> bool:
        """Whether φ agrees with its linearisation, against each state's range and its size."""
        program = self._program
        states = trial.z[program.stages.functions.states]
        allowed = self._tol * (0.1 * np.ptp(states, axis=1) + 0.01 * abs(states).max(axis=1))
        allowed *= _ON_KINKS if kinks else 1.0
        excess = abs(trial.value - model.value) - allowed[:, None]
        if (excess > 0).any():
            signals = abs(trial.signals) + abs(point.signals)
            excess -= _ROUNDING * program.times(abs(point.jacobian), signals)
        return not self._link.total((excess > 0).any())

    def _spans(self, u: Array) -> Array:
        planned = abs(u).max(axis=1, keepdims=True)
        self._largest = np.maximum(self._largest, planned)
        # An input that tends to zero has no relative accuracy, and very wide limits excuse little.
        spans = np.where(self._range < FAR, self._range, np.maximum(planned, 1e-3 * self._largest))
        spans = np.minimum(spans, np.maximum(1e2 * self._largest, 1e-3 * spans))
        return np.where(spans > 0, spans, 1.0)
