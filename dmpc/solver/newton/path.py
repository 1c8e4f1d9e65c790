"""The primal-dual iteration: Mehrotra's predictor and corrector, and Gondzio's correctors.

With v = [z; w], slacks s and multipliers y and λ, it drives these residuals and s·λ to zero:

    dual    [P z + q + Gᵀy; −y] + Σ sign · λ
    row     G z − e y − w
    side    sign · v + s − limit − width · t

The elastic problem has widths, and t + ½t² as its only cost. Otherwise t stays 0.
"""

import math
from typing import NamedTuple

import numpy as np

from dmpc._types import Array
from dmpc.solver.newton.form import Sides, Vectors, add_up, peak
from dmpc.solver.newton.system import RIGID, System

_CORRECTORS = 2
_FORCING = 1e-3  # the share of the present error that a linear solve may leave


class Point(NamedTuple):
    """An iterate, or a direction."""

    v: Array
    y: Array
    s: Array
    lam: Array
    t: float = 0.0

    def moved(self, direction: "Point", primal: float, dual: float) -> "Point":
        return Point(
            self.v + primal * direction.v,
            self.y + dual * direction.y,
            self.s + primal * direction.s,
            self.lam + dual * direction.lam,
            self.t + primal * direction.t,
        )


class Sizes(NamedTuple):
    """The magnitudes of the variables and of the multipliers."""

    primal: float
    dual: float


class Program:
    """A system with its vectors. Entries of v with equal limits are fixed and have no sides.

    `widths`, one for each entry of v, makes it elastic; a width of 0 keeps an entry's limits.
    """

    def __init__(self, system: System, vectors: Vectors, widths: Array | None = None) -> None:
        self.system, self.vectors = system, vectors
        self.fixed = vectors.lower == vectors.upper
        if widths is not None:
            self.fixed &= widths == 0
        self.sides = Sides.of(
            np.where(self.fixed, -np.inf, vectors.lower),
            np.where(self.fixed, np.inf, vectors.upper),
        )
        self.widths = None if widths is None else widths[self.sides.index]
        self.count = max(system.matrices.link.total(len(self.sides.index)), 1)

    def at_sides(self, v: Array) -> Array:
        return self.sides.sign * v[self.sides.index]

    def from_sides(self, values: Array) -> Array:
        return add_up(self.sides.index, self.sides.sign * values, len(self.fixed))


class Path:
    """The iterate with its residuals and the global measures of them."""

    def __init__(self, program: Program, point: Point, sizes: Sizes, caution: float = 1.0) -> None:
        self.program, self.first_sizes, self._caution = program, sizes, caution
        self._system, self._matrices = program.system, program.system.matrices
        self._link, self._n = self._matrices.link, self._matrices.n
        self._curved = program.widths is None
        self._free = ~program.fixed
        self.prediction = point._replace(v=np.full(len(point.v), np.inf), t=1 + abs(point.t))
        self.stride = 1.0
        self._arrive(point)

    def advance(self) -> None:
        """Take one step. `prediction` becomes Newton's step to the optimum from the old point."""
        point = self.point
        self._factor()
        products = point.s * point.lam
        self.prediction = self._direction(-products)
        primal, dual = self._reach(self.prediction, 1.0)
        gap = (point.s + primal * self.prediction.s) @ (point.lam + dual * self.prediction.lam)
        share = min(self._link.total(gap) / self.gap, 1.0) if self.gap > 0 else 0.0
        target = max(share**3, 1e-6) * self.gap / self.program.count
        change = (
            target
            - products
            - self.prediction.s
            * self.prediction.lam
            * (1 if min(primal, dual) > 0.1 else primal * dual)
        )
        direction = self._direction(change)
        boldness = 1 - min(max(share, 1e-4), 0.01)
        primal, dual = self._reach(direction, boldness)
        for _ in range(_CORRECTORS):
            if min(primal, dual) > 0.7:
                break
            trial = (point.s + min(primal + 0.3, 1) * direction.s) * (
                point.lam + min(dual + 0.3, 1) * direction.lam
            )
            change = change + np.maximum(
                np.clip(trial, target / 10, target * 10) - trial, -10 * target
            )
            centred = self._direction(change)
            further = self._reach(centred, boldness)
            if not sum(further) > 1.02 * (primal + dual):
                break
            direction, (primal, dual) = centred, further
        self.stride = min(primal, dual)
        self._arrive(point.moved(direction, primal, dual))

    def _arrive(self, point: Point) -> None:
        program, matrices, n = self.program, self._matrices, self._n
        self.point = v, y, s, lam, t = point
        z = v[:n]
        slope = matrices.curvature(z) if self._curved else np.zeros(n)
        stretch = matrices.compliance * y * self._curved
        force = slope + program.vectors.q
        self.dual = np.concatenate([force + matrices.columns(y), -y]) + program.from_sides(lam)
        self.dual *= self._free
        self.row = matrices.rows(z) - stretch - v[n:]
        self.side = program.at_sides(v) + s - program.sides.limit
        pull = 0.0
        if program.widths is not None:
            self.side -= t * program.widths
            pull = program.widths @ lam
        # A far limit's slack cannot hold the last digits of v, and need not.
        self.side[np.abs(self.side) < 1e-15 * s] = 0.0
        quadratic = (z @ slope + y @ stretch) / 2
        v_size, y_size = np.abs(v), np.abs(y)
        row, side, dual = np.abs(self.row), np.abs(self.side), np.abs(self.dual)
        sums, peaks = self._link.reduce(
            [
                s @ lam,
                y_size @ row + lam @ side + v_size @ dual,
                quadratic + program.vectors.q @ z + program.vectors.constant,
                quadratic + np.abs(program.vectors.q) @ v_size[:n],
                pull,
            ],
            [
                v_size.max(initial=0),
                max(y_size.max(initial=0), peak(force)),
                row.max(initial=0),
                (side / np.maximum(s / self.first_sizes.primal, 1)).max(initial=0),
                dual.max(initial=0),
            ],
        )
        self.gap, self.doubt, self.objective, self.turnover, self._pull = sums.tolist()
        self.sizes = Sizes(
            max(peaks[0], 1e-3 * self.first_sizes.primal),
            max(peaks[1], 1e-3 * self.first_sizes.dual),
        )
        self.row_error, self.primal_error, self.dual_error = peaks[2], peaks[2:4].max(), peaks[4]
        self.finite = bool(np.isfinite(sums).all() and np.isfinite(peaks).all())

    def _factor(self) -> None:
        program, n, (primal, dual) = self.program, self._n, self.sizes
        self._ratio = self.point.lam / self.point.s
        theta = add_up(program.sides.index, self._ratio, len(self._free))
        theta[program.fixed] = RIGID
        balance = dual / primal
        self._give = 1 / (theta[n:] + 1 / RIGID)
        self._slack_rows = np.flatnonzero(theta[n:] < balance)
        self._compliance = self._matrices.compliance * self._curved
        self._system.factor(
            theta[:n], self._compliance + self._give, balance, self._curved, self._caution
        )
        error = max(
            min(self.row_error / primal, self.dual_error / dual),
            self.gap / (program.count * primal * dual),
        )
        self._tolerance = max(_FORCING * min(error, 1e-3), 1e-15) * math.sqrt(primal * dual)
        if program.widths is not None:
            tolerance = self._tolerance / min(10 * abs(self.prediction.t) + 1e-12, 1)
            self._response = self._solve(0.0, 0.0, -program.widths, 0.0, tolerance)._replace(t=1.0)

    def _direction(self, change: Array) -> Point:
        """The step that clears the residuals and alters s·λ by `change`, to first order."""
        step = self._solve(self.dual, self.row, self.side, change, self._tolerance)
        if (widths := self.program.widths) is None:
            return step
        pull, response = self._link.reduce([widths @ step.lam, widths @ self._response.lam])[0]
        dt = (self._pull + pull - 1 - self.point.t) / (1 - response)
        return step.moved(self._response, dt, dt)

    def _solve(
        self,
        dual: Array | float,
        row: Array | float,
        side: Array,
        change: Array | float,
        tolerance: float,
    ) -> Point:
        program, n = self.program, self._n
        centring = change / self.point.s
        right = -dual - program.from_sides(centring + self._ratio * side)
        dz, dy, self.solve_error = self._system.solve(
            right[:n], self._give * right[n:] - row, tolerance
        )
        dw = self._give * (right[n:] + dy)
        # In a row far from its limits, that would magnify the error in dy.
        dw_rows = self._matrices.rows(dz) - self._compliance * dy + row
        dw[self._slack_rows] = dw_rows[self._slack_rows]
        dv = np.concatenate([dz, dw]) * self._free
        ds = -side - program.at_sides(dv)
        return Point(dv, dy, ds, centring - self._ratio * ds)

    def _reach(self, direction: Point, boldness: float) -> tuple[float, float]:
        """The primal and dual steps, at most 1, that go this share of the way to the boundary."""
        falls = [
            -(direction.s / self.point.s).min(initial=0),
            -(direction.lam / self.point.lam).min(initial=0),
        ]
        primal, dual = boldness / np.maximum(self._link.reduce(maxima=falls)[1], boldness)
        if self._curved:
            primal = dual = min(primal, dual)
        return float(primal), float(dual)
