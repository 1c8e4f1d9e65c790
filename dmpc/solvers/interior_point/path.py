"""The primal-dual iteration: Mehrotra's predictor and corrector, and Gondzio's correctors.

With v = [z; w], slacks s and multipliers y and λ, it drives these residuals and s·λ to zero:

    dual    [P z + q + Gᵀy; −y] + Σ sign · λ
    row     G z − e y − w
    side    sign · v + s − limit − width · t

The elastic problem has widths, and t + ½t² as its only cost. Otherwise t stays 0.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dmpc._types import Array
from dmpc.linalg import kernels
from dmpc.linalg.kernels import dot
from dmpc.solvers.interior_point.form import Sides, Vectors, inner, peak
from dmpc.solvers.interior_point.system import RIGID, System

_CORRECTORS = 2
_FORCING = 1e-3  # the share of the present error that a linear solve may leave in each entry
_PROXIMAL = 1e-4  # times s·λ; it keeps the iterate from drifting along a face that has no end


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
        self.sides = Sides.of(vectors.lower, vectors.upper, ~self.fixed)
        self.widths = None if widths is None else widths[self.sides.entry]
        self.count = max(system.matrices.link.total(len(self.sides.entry)), 1)

    @cached_property
    def nearby(self) -> Array:
        """For each entry of v, the size of the inequalities on and beside it; infinite if none."""
        _, lower, upper, _ = self.vectors
        limits = np.abs([lower, upper])
        own = np.where(np.isfinite(limits) & (lower < upper), limits, 0.0).max(axis=0)
        sizes = self.system.around(own)
        return np.where(sizes > 0, sizes, np.inf)


class Path:
    """The iterate with its residuals, and measures of them on which all ranks agree.

    `gap` is sᵀλ, and `doubt` all that the residuals could add to it. `turnover` is the objective
    with every term counted as positive.
    """

    def __init__(self, program: Program, point: Point, sizes: Sizes, caution: float = 1.0) -> None:
        self.program, self.first_sizes, self._caution = program, sizes, caution
        self._system, self._matrices = program.system, program.system.matrices
        self._link, self._n = self._matrices.link, self._matrices.n
        self._curved = program.widths is None
        self._compliance = self._matrices.compliance * self._curved
        self._free, self._held = 1.0 * ~program.fixed, RIGID * program.fixed
        self._index, self._sign, _ = program.sides
        self._forcing = min(_FORCING * math.sqrt(program.count), 0.1)
        self.prediction = point  # Newton's step to the optimum, from the previous point
        self.remainder = 1.0  # the share of that step's length that may still be missing
        self._arrive(point)

    def advance(self) -> None:
        """Take one step."""
        _, _, s, lam, _ = self.point
        gap, products = self.gap, s * lam
        self._factor()
        self.prediction, falls = self._direction(-products)
        _, _, ds, dlam, _ = self.prediction
        primal, dual = self._reach(falls, 1.0)
        predicted = inner(self._link, s + primal * ds, lam + dual * dlam)
        share = min(predicted / gap, 1.0) if gap > 0 else 0.0
        target = max(share**3, 1e-6) * gap / self.program.count
        # The second-order term is that of a full step, and misleads where the step is short.
        trust = 1.0 if min(primal, dual) > 0.1 else primal * dual
        change = target - products - trust * ds * dlam
        boldness = 1 - min(max(share, 1e-4), 0.01)
        direction, falls = self._direction(change)
        primal, dual = self._reach(falls, boldness)
        for _ in range(_CORRECTORS):
            if min(primal, dual) > 0.7:
                break
            trial = s + min(primal + 0.3, 1) * direction.s
            trial *= lam + min(dual + 0.3, 1) * direction.lam
            change += np.maximum(np.clip(trial, target / 10, target * 10) - trial, -10 * target)
            centred, falls = self._direction(change)
            further = self._reach(falls, boldness)
            if not sum(further) > 1.02 * (primal + dual):
                break
            direction, (primal, dual) = centred, further
        self._arrive(self.point.moved(direction, primal, dual))
        left = 1 - min(primal, dual) + (2 * math.sqrt(abs(self.gap) / gap) if gap > 0 else 1.0)
        self.remainder = min(max(left, 0.1), 1.0)

    def _arrive(self, point: Point) -> None:
        program, matrices, n = self.program, self._matrices, self._n
        self.point = v, y, s, lam, t = point
        z, q = v[:n], program.vectors.q
        slope = matrices.curvature(z) if self._curved else np.zeros(n)
        force, stretch = slope + q, self._compliance * y
        self.row = matrices.rows(z) - stretch - v[n:]
        self.dual = np.concatenate([force + matrices.columns(y), -y])
        self.side, limit = np.empty(len(s)), program.sides.limit
        if program.widths is not None:
            limit = limit + t * program.widths
        kernels.side_residuals(self._index, self._sign, limit, v, s, lam, self.dual, self.side)
        self.dual *= self._free

        row_doubt, y_peak, row_peak = kernels.weigh(y, self.row)
        side_doubt, _, side_peak = kernels.weigh(lam, self.side)
        dual_doubt, v_peak, dual_peak = kernels.weigh(v, self.dual)
        doubt = row_doubt + side_doubt + dual_doubt
        quadratic = (dot(z, slope) + dot(y, stretch)) / 2
        objective = quadratic + dot(q, z) + program.vectors.constant
        sums, peaks = self._link.reduce(
            np.array([dot(s, lam), doubt, objective, quadratic + kernels.weigh(q, z)[0]]),
            [v_peak, max(y_peak, peak(force)), row_peak, side_peak, dual_peak],
        )
        self.gap, self.doubt, self.objective, self.turnover = sums
        primal, dual, self.row_error, side_error, self.dual_error = peaks
        self.primal_error = max(self.row_error, side_error)
        least = Sizes(1e-3 * self.first_sizes.primal, 1e-3 * self.first_sizes.dual)
        self.sizes = Sizes(max(primal, least.primal), max(dual, least.dual))
        self.shrunk = primal < least.primal or dual < least.dual
        self.finite = math.isfinite(sums.sum() + peaks.sum())

    def _factor(self) -> None:
        program, n, (primal, dual) = self.program, self._n, self.sizes
        theta = self._held.copy()
        kernels.add_stiffness(self._index, self.point.s, self.point.lam, theta)
        balance, mu = dual / primal, self.gap / (program.count * primal * dual)
        self._give = 1 / (theta[n:] + 1 / RIGID)
        self._slack_rows = np.flatnonzero(theta[n:] < balance)
        proximal = max(_PROXIMAL * min(mu, 1e-3), 1e-15)
        e = self._compliance + self._give + proximal / balance
        self._system.factor(theta[:n] + proximal * balance, e, balance, self._curved, self._caution)
        error = max(min(self.row_error / primal, self.dual_error / dual), mu)
        self._tolerance = max(self._forcing * min(error, 1e-3), 1e-18) * math.sqrt(primal * dual)
        if program.widths is not None:
            ratio = self.point.lam / self.point.s
            column = program.sides.add_up(ratio * program.widths, len(theta))
            column[n:] *= self._give
            self._yield = column[n:]  # how far w follows t
            left = program.widths - program.sides.at(np.append(np.zeros(n), self._yield))
            corner = 1 + inner(self._link, ratio, left**2)
            self._system.add_border(-column, corner, 1 / math.sqrt(primal * dual))

    def _direction(self, change: Array) -> tuple[Point, Array]:
        """The step that clears the residuals and alters s·λ by `change`, to first order.

        With it come the largest relative falls of s and of λ.
        """
        widths, matrices, n = self.program.widths, self._matrices, self._n
        _, _, s, lam, t = self.point
        right = -self.dual
        kernels.eliminate_sides(self._index, self._sign, s, lam, self.side, change, right)
        force = right[n:].copy()
        right[n:] = self._give * force - self.row
        if widths is not None:
            pull = widths @ (lam + (change + lam * self.side) / s) + self._yield @ force
            right = np.append(right, self._link.total(float(pull)) - 1 - t)

        step = self._system.solve(right, self._tolerance)
        dv, dy = step[: len(self._free)], step[n : len(self._free)].copy()
        dv[n:], ds, dt = self._give * (force + dy), -self.side, 0.0
        if widths is not None:
            dt = float(step[-1])
            dv[n:] += dt * self._yield
            ds += dt * widths
        # In a row far from its limits, dw as above would magnify the error in dy.
        if len(self._slack_rows) or matrices.halo.exports:
            through_row = matrices.rows(dv[:n]) - self._compliance * dy + self.row
            dv[n + self._slack_rows] = through_row[self._slack_rows]
        dv *= self._free
        dlam = change.copy()
        falls = kernels.recover_sides(self._index, self._sign, s, lam, dv, ds, dlam)
        return Point(dv, dy, ds, dlam, dt), self._link.reduce(maxima=falls)[1]

    def _reach(self, falls: Array, boldness: float) -> tuple[float, float]:
        """The primal and dual steps, at most 1, that go this share of the way to the boundary."""
        primal, dual = (boldness / max(fall, boldness) for fall in falls)
        return (min(primal, dual),) * 2 if self._curved else (primal, dual)
