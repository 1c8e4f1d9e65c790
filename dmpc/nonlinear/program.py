"""A staged problem with φ in its dynamics, and its linearisations."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from dmpc._types import Array, Index, Mask
from dmpc.nonlinear.stages import Point, Stages
from dmpc.qp.staged import INPUT, STATE, StagedQP


class Program:
    """The problem `qp`, in which φ is subtracted from the row that defines each state.

    `dynamics_rows` are those rows, in the order of the states.
    """

    def __init__(self, qp: StagedQP, dynamics_rows: Index, stages: Stages) -> None:
        self.stages, self.link, functions = stages, stages.link, stages.functions
        self.inputs, self.dynamics_rows = np.flatnonzero(qp.role == INPUT), dynamics_rows
        row_of = np.zeros(qp.owned, np.int64)
        row_of[qp.role == STATE] = dynamics_rows
        self.rows = row_of[functions.states]  # of φ's lines
        self._entry_rows = row_of[functions.rows]  # of its Jacobian's lines
        line_of = np.zeros(qp.owned, np.int64)
        line_of[functions.states] = np.arange(len(self.rows))
        self._by_line = _adding(line_of[functions.rows], len(self.rows))

        # The pattern of the linearisations is the union of the problem's and the Jacobian's.
        rows, width = len(qp.lower), 2 * len(qp.variable_block)
        linear_rows = np.arange(rows).repeat(np.diff(qp.row_start))
        columns = 2 * functions.columns + stages.is_state[functions.columns]
        keys = np.append(linear_rows * width + qp.column, self._entry_rows * width + columns)
        keys, place = np.unique(keys, return_inverse=True)
        self._row_start = np.searchsorted(keys, width * np.arange(rows + 1))
        self._column = (keys % width).astype(np.int32)
        self._place_linear = _adding(place[: len(linear_rows)], len(keys))
        self._place_jacobian = -_adding(place[len(linear_rows) :], len(keys))
        self._by_row = _adding(linear_rows, rows)
        self.update(qp)

    def update(self, qp: StagedQP) -> None:
        """Take a problem with the same pattern."""
        self.qp, self._linear = qp, self._place_linear @ qp.value
        self.stages.set_limits(qp)
        self._weights, self._present = qp.weights(), qp.present()
        self.hard = (qp.compliance[:, 0] == 0)[:, None]
        self._stiffness = 1 / np.where(self.hard, np.inf, qp.compliance)

    def pattern(self) -> StagedQP:
        """A problem that a solver can be set up for."""
        entries = np.full((len(self._entry_rows), self.qp.steps), 0.5)
        return self._with(entries, self.qp.offset)

    def linearized(self, point: Point) -> StagedQP:
        """The Gauss-Newton problem at a point."""
        offset = _wide(self.qp.offset, self.qp.steps)
        offset[self.rows] += point.value - self.times(point.jacobian, point.signals)
        return self._with(point.jacobian, offset)

    def linear_model(self, point: Point, own: Array) -> Point:
        """The point with these own variables, if φ were its linearisation at `point`."""
        z, signals = self.stages.extended(own)
        value = point.value + self.times(point.jacobian, signals - point.signals)
        return Point(z, signals, value, point.jacobian)

    def simulated(self, own: Array) -> Array | None:
        """These variables with the states that their inputs lead to, or None if there are none."""
        qp, own, states = self.qp, own.copy(), self.qp.role == STATE
        value = np.zeros((len(self.rows), qp.steps))
        for stage in range(qp.steps):
            if (point := self.stages.at(own[:, stage : stage + 2], False, stage)) is None:
                return None
            value[:, stage] = point.value[:, 0]
            defects = self.residuals(self.stages.extended(own)[0], value)[self.dynamics_rows, stage]
            limits = (
                np.broadcast_to(side, own[:, 1:].shape)[states, stage] for side in (qp.lb, qp.ub)
            )
            own[states, stage + 1] = (own[states, stage + 1] - defects).clip(*limits)
        return own

    def times(self, jacobian: Array, signals: Array) -> Array:
        """The product of φ's Jacobian and signals, stage by stage."""
        return self._by_line @ (jacobian * signals[self.stages.functions.columns])

    def gradient(self, point: Point, multipliers: Array) -> Array:
        """What φ, in this rank's rows, adds to the Lagrangian's gradient by the own variables."""
        return -self._by_variable(point.jacobian * multipliers[self._entry_rows])

    def gradient_terms(self, point: Point, multipliers: Array) -> Array:
        """The size of what the Lagrangian's gradient by each input sums up, at each stage."""
        qp, inputs = self.qp, self.inputs
        terms = self._by_variable(abs(point.jacobian * multipliers[self._entry_rows]))[inputs]
        terms += (abs(qp.G).T @ abs(multipliers))[2 * inputs] + abs(qp.price[inputs])
        return terms + abs(self._weights[inputs] * (point.z[inputs, 1:] - qp.centre[inputs]))

    def jumps_alone(self, left: Point, right: Point, threshold: float) -> Mask:
        """Whether each own variable is the only one whose derivative jumps, in each of its rows."""
        sizes = abs(left.jacobian) + abs(right.jacobian)
        jumps = (abs(right.jacobian - left.jacobian) > threshold * sizes).astype(float)
        entries = self._place_jacobian @ jumps != 0  # an entry may occur in several terms
        rows = np.arange(len(self.qp.lower)).repeat(np.diff(self._row_start))
        shared = (_adding(rows, len(self.qp.lower)) @ (1.0 * entries) > 1)[self._entry_rows]
        return (self._by_variable(jumps) > 0) & (self._by_variable(jumps * shared) == 0)

    def _by_variable(self, entries: Array) -> Array:
        """The sums of the Jacobian's lines by own variable, each at the stage that holds it."""
        columns, qp = self.stages.functions.columns, self.qp
        sums = (_adding(columns, len(qp.variable_block)) @ entries)[: qp.owned]
        states = qp.role == STATE
        sums[states] = np.c_[sums[states, 1:], np.zeros(states.sum())]
        return sums

    def residuals(self, z: Array, value: Array) -> Array:
        """By how much each row exceeds its limits at z, which has ghosts, if φ has this value."""
        qp = self.qp
        pairs = np.stack([z[:, 1:], z[:, :-1]], axis=1).reshape(-1, qp.steps)
        varies = qp.value.shape[1] > 1
        rows = self._by_row @ (qp.value * pairs[qp.column]) if varies else qp.G @ pairs
        rows -= qp.offset
        rows[self.rows] -= value
        rows -= np.minimum(np.maximum(rows, qp.lower), qp.upper)
        return rows * self._present

    def cost(self, z: Array, residuals: Array) -> tuple[float, float]:
        """This rank's cost, and the sum of its terms' sizes."""
        qp, own = self.qp, z[: self.qp.owned, 1:]
        squares = (self._weights * (own - qp.centre) ** 2).sum()
        squares, prices = 0.5 * (squares + (self._stiffness * residuals**2).sum()), qp.price * own
        return squares + prices.sum(), squares + abs(prices).sum()

    def measure(self, point: Point) -> tuple[float, float]:
        """The cost on all ranks, and the largest violation of the dynamics or of a hard row."""
        residuals = self.residuals(point.z, point.value)
        violation = abs(residuals * self.hard).max(initial=0.0)
        (cost,), (violation,) = self.link.reduce([self.cost(point.z, residuals)[0]], [violation])
        return float(cost), float(violation)

    def _with(self, jacobian: Array, offset: Array) -> StagedQP:
        value = self._place_jacobian @ jacobian
        value += self._linear
        return replace(
            self.qp, value=value, offset=offset, row_start=self._row_start, column=self._column
        )


def with_cost(qp: StagedQP, weight: Array, centre: Array) -> StagedQP:
    """The problem plus ½ weight · (z − centre)², up to a constant. Both are (owned, steps)."""
    total = qp.weights() + weight
    moved = qp.centre + weight / np.where(weight > 0, total, 1.0) * (centre - qp.centre)
    return replace(qp, weight=total, last_weight=total[:, -1].copy(), centre=moved)


def _adding(targets: Index, size: int) -> sparse.csr_array:
    """The matrix that adds line k of its operand to line targets[k] of its result."""
    count = len(targets)
    return sparse.csr_array((np.ones(count), (targets, np.arange(count))), (size, count))


def _wide(columns: Array, steps: int) -> Array:
    return columns.repeat(steps // columns.shape[1], axis=1)
