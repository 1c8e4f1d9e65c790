"""The primal-dual iteration: Mehrotra's predictor and corrector, and Gondzio's correctors.

With v = [z; w], slacks s and multipliers y and λ, it drives these residuals and s·λ to zero:

    dual     [P z + q + Gᵀy; −y] + Σ sign · λ
    row      G z − e y − w
    bound    sign · v + s − limit

This is the only interior-point loop. General and staged problems differ in their `Matrices` and
in the `Factorisation` behind `KKT`.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dmpc._jit.kernel import Workspace
from dmpc._types import Array, Index, Mask
from dmpc.linalg.vectors import dot, peak
from dmpc.solvers.interior_point import passes
from dmpc.solvers.interior_point.bounds import Bounds
from dmpc.solvers.interior_point.kkt import KKT
from dmpc.solvers.interior_point.matrices import Vectors, largest
from dmpc.solvers.interior_point.passes import CENTRALITY, CORRECTOR, PREDICTOR, RIGID

_LEAST_CENTRING = 1e-6  # of Mehrotra's σ; a faster fall of s·λ outruns the linear solves' accuracy
# Of the largest s·λ. A degenerate limit's falls slowly, and the others should not run so far ahead
# that a Krylov method cannot resolve them.
_OF_LARGEST = 3e-3
_SHORT_STEP = 0.1  # below it, the second-order term of a full step misleads, and is scaled down
_NEAREST, _FARTHEST = 1e-4, 1e-2  # the share of the way to the boundary that a step leaves
# Gondzio's correctors, with his constants: each aims at a longer step, until the step is good.
_CORRECTORS, _GOOD_STEP, _AIM, _LEAST_GAIN = 2, 0.7, 0.3, 1.02
# Inexact Newton: a linear solve may leave this share of the present error in each entry.
_FORCING = 1e-3
# The most of that share in norm, the most that the error counts as, and the least tolerance.
# Accuracy is cheap where an exact factor is refined, and costs iterations where it is not exact.
_REFINED, _ITERATIVE = (0.1, 1e-3, 1e-18), (1.0, 0.1, 3e-12)
_PREDICTOR_EASE = (
    100.0  # the predictor only sets the corrector's aim, so it may be this much rougher
)
# A proximal term, as a multiple of s·λ, keeps the iterate from drifting along an endless face.
_PROXIMAL, _PROXIMAL_FROM, _LEAST_PROXIMAL = 1e-4, 1e-3, 1e-15
_SHRINKAGE = 1e-3  # the iterate's scale counts as at least this share of the first one's
_LEAST_REMAINDER = 0.1  # of Newton's last step, that is assumed to be still missing


class Point(NamedTuple):
    v: Array
    y: Array
    s: Array
    lam: Array


class Scale(NamedTuple):
    """The magnitudes of the variables and of the multipliers."""

    primal: float
    dual: float


class Measures(NamedTuple):
    """Sums and maxima at an iterate, on which all ranks agree."""

    gap: float  # sᵀλ
    gap_error: float  # all that the residuals could add to the gap
    objective: float
    gross_objective: float  # with every term counted as positive
    primal_size: float
    dual_size: float
    row_error: float
    bound_error: float
    dual_error: float
    largest_product: float  # of s·λ


class Slopes(NamedTuple):
    """Along a direction: the terms of the gap, and the largest relative falls of s and λ."""

    by_primal: float  # dsᵀλ
    by_dual: float  # sᵀdλ
    by_both: float  # dsᵀdλ
    s_fall: float
    lam_fall: float


class Direction(NamedTuple):
    """ds and dλ follow from the `bound` residual that it clears and the `change` of s·λ."""

    dv: Array
    dy: Array
    bound: Array
    change: Array
    slopes: Slopes
    dt: float = 0.0  # of phase one's extra variable


class Program:
    """A KKT system with its vectors. `widths` keeps entries with equal limits from being fixed."""

    def __init__(
        self, kkt: KKT, vectors: Vectors, space: Workspace, widths: Array | None = None
    ) -> None:
        self.kkt, self.matrices, self.link = kkt, kkt.matrices, kkt.matrices.link
        self.vectors, self.space = vectors, space
        self.kept: Index | None = None  # the entries of Newton's step that matter, if not all
        self.bounds = Bounds(
            vectors.lower, vectors.upper, kkt.matrices.barrier_weight, space, widths
        )
        self.count = max(self.link.total(self.bounds.count), 1)

    @cached_property
    def is_linear(self) -> bool:
        """Whether any variable has a price and no weight."""
        priced = self.vectors.q[self.matrices.diagonal == 0].any()
        return self.link.largest(priced) > 0

    def gradient_size(self, primal: float) -> float:
        """A bound on the cost's gradient, for variables of this size."""
        return self._cost_sizes[0] + self._cost_sizes[1] * primal

    @cached_property
    def _cost_sizes(self) -> Sequence[float]:
        return largest(self.link, [peak(self.vectors.q), peak(self.matrices.diagonals)])

    def new_point(self) -> Point:
        """Room for an iterate."""
        sizes = len(self.vectors.lower), self.matrices.m, self.bounds.size, self.bounds.size
        return Point(*map(self.space, Point._fields, sizes))

    def nearby_limits(self, out: Array, scratch: Array | None = None) -> Array:
        """For each entry of v, the size of the inequalities on and beside it, or 0."""
        passes.limit_sizes(self.vectors.lower, self.vectors.upper, out)
        return self.matrices.around(out, scratch)


class Path:
    """Follows the central path, changing `point` in place. A program has one path at a time."""

    with_cost = True  # whether the cost counts
    _balance: float
    _tolerance: float

    def __init__(
        self, program: Program, point: Point, scale: Scale, regularisation: float = 1.0
    ) -> None:
        self.program, self.point, self.first_scale = program, point, scale
        self._regularisation, self._link = regularisation, program.link
        self._kkt, self._matrices, self._bounds = program.kkt, program.matrices, program.bounds
        space, size, m = program.space, len(point.v), program.matrices.m
        self.dual, self.row = space("dual", size), space("row", m)
        self.bound, self._right = space("bound", len(point.s)), space("right", size)
        self._softness, self._force = space("softness", m), space("force", m)
        lengths = {"dv": size, "dy": m, "change": len(point.s)}
        self._rooms = [[space(f"{k}{room}", n) for k, n in lengths.items()] for room in range(2)]
        self._diagonals = self._matrices.diagonals if self.with_cost else np.zeros(size)
        most, self._near, self._least = _ITERATIVE if self._kkt.iterative else _REFINED
        self._forcing = min(_FORCING * math.sqrt(program.count), most)
        self.prediction = point.v  # Newton's step to the optimum, from the previous point
        self.remainder = 1.0  # the share of that step's length that may still be missing
        self.step_length = 0.0
        self._measure()

    def advance(self) -> None:
        """Take one step."""
        gap = self.measures.gap

        affine = self.predict()
        primal, dual = self._step_lengths(affine, 1.0)
        by_primal, by_dual, by_both = affine.slopes[:3]
        predicted = gap + primal * by_primal + dual * by_dual + primal * dual * by_both
        mu_ratio = min(max(predicted / gap, 0.0), 1.0) if gap > 0 else 0.0
        target = max(mu_ratio**3, _LEAST_CENTRING) * gap / self.program.count
        if self._kkt.iterative:
            target = max(
                target, min(_OF_LARGEST * self.measures.largest_product, gap / self.program.count)
            )

        trust = 1.0 if min(primal, dual) > _SHORT_STEP else primal * dual
        direction = self._direction(CORRECTOR, affine, target, trust, 0.0, room=0)
        fraction = 1 - min(max(mu_ratio, _NEAREST), _FARTHEST)
        primal, dual = self._step_lengths(direction, fraction)

        for k in range(_CORRECTORS):
            if min(primal, dual) > _GOOD_STEP:
                break
            aims = min(primal + _AIM, 1.0), min(dual + _AIM, 1.0)
            centred = self._direction(CENTRALITY, direction, target, *aims, room=1 - k % 2)
            longer = self._step_lengths(centred, fraction)
            if not sum(longer) > _LEAST_GAIN * (primal + dual):
                break
            direction, (primal, dual) = centred, longer

        self._take_step(direction, primal, dual)
        self._measure()
        self.step_length = min(primal, dual)
        # In a degenerate problem the error falls as the root of the gap.
        missing = 2 * math.sqrt(abs(self.measures.gap) / gap) if gap > 0 else 1.0
        self.remainder = min(max(1 - self.step_length + missing, _LEAST_REMAINDER), 1.0)

    def predict(self, factorised: "Path | None" = None, error: float = 0.0) -> Direction:
        """Newton's full step to the optimum, without taking it.

        It can use the factors of the program's last path, if the same limits bind on both.
        The linear solve may leave the relative `error`.
        """
        if factorised:
            self._balance, self._tolerance = factorised._balance, factorised._tolerance
        else:
            self._factor()
        if error:
            self._tolerance = error * math.sqrt(math.prod(self.scale)) / _PREDICTOR_EASE
        affine = self._direction(PREDICTOR, None, 0.0, 0.0, 0.0, room=0)
        kept = self.program.kept
        self.prediction = affine.dv.copy() if kept is None else affine.dv[kept]
        self.remainder = self.step_length = 1.0
        return affine

    @property
    def primal_error(self) -> float:
        return max(self.measures.row_error, self.measures.bound_error)

    def binding(self) -> Mask:
        """The entries of v with a limit whose multiplier outweighs its slack."""
        return (self._right > self.scale.dual / self.scale.primal) & (self._right < RIGID)

    def _limits(self) -> Array:
        return self._bounds.limit

    def _measure(self) -> None:
        """The residuals and measures of the point. It also leaves Σ λ / s for `_factor`."""
        matrices, bounds, vectors = self._matrices, self._bounds, self.program.vectors
        v, y, s, lam = self.point
        z, q = v[: matrices.n], vectors.q
        if crossed := matrices.cross_terms if self.with_cost else None:
            q = q + (cross := crossed(z))
        matrices.both(z, y, self.dual)
        found = self._matrices.run(
            passes.residuals,
            *(
                bounds.start,
                bounds.fixed_bits,
                bounds.sign,
                self._limits(),
                matrices.barrier_weight,
            ),
            *(self._diagonals, q, v, y, s, lam, self.dual, self.row, self.bound, self._right),
            sums=4,
        )
        gap, gap_error, objective, gross, *maxima = found
        if crossed:  # the pass took P's cross terms for prices
            objective -= dot(z, cross) / 2
            gross += dot(z, cross) / 2 + dot(abs(z), abs(vectors.q) - abs(q))
        sums = [gap, gap_error, objective + vectors.constant, gross]
        if self._link.size > 1:
            sums, maxima = (part.tolist() for part in self._link.reduce(sums, maxima))
        self.measures = measures = Measures(*sums, *maxima)
        self.finite = math.isfinite(sum(measures))
        least = [_SHRINKAGE * size for size in self.first_scale]
        self.scale = Scale(max(measures.primal_size, least[0]), max(measures.dual_size, least[1]))
        self.shrunk = measures.primal_size < least[0] or measures.dual_size < least[1]

    def _factor(self) -> None:
        (primal, dual), measures = self.scale, self.measures
        self._balance = balance = dual / primal
        mu = measures.gap / (self.program.count * primal * dual)
        proximal = max(_PROXIMAL * min(mu, _PROXIMAL_FROM), _LEAST_PROXIMAL)
        shifts = proximal * balance, proximal / balance
        passes.kkt_diagonal(
            self._right, self._diagonals, *shifts, self._softness, self._kkt.diagonal
        )
        self._kkt.factor(balance, self.with_cost, self._regularisation)
        infeasibility = min(self.primal_error / primal, measures.dual_error / dual)
        error = max(infeasibility, measures.largest_product / (primal * dual))
        tolerance = max(self._forcing * min(error, self._near), self._least)
        self._tolerance = tolerance * math.sqrt(primal * dual)

    def _direction(
        self, purpose: int, last: Direction | None, target: float, a: float, b: float, room: int
    ) -> Direction:
        """Newton's step for the change of s·λ that `passes.right_hand_side` describes.

        It is written into the `room` of that number.
        """
        bounds, (_, _, s, lam) = self._bounds, self.point
        dv, dy, change = self._rooms[room]
        earlier = (last.dv, last.bound, last.change) if last else (dv, s, s)
        self._matrices.run(
            passes.right_hand_side,
            *(
                purpose,
                target,
                a,
                b,
                bounds.start,
                bounds.sign,
                self._matrices.barrier_weight,
                s,
                lam,
            ),
            *(self.dual, self.row, self.bound, self._softness, *earlier),
            *(change, self._force, self._right),
        )
        bound, dt = self._solve(
            change, dv, self._tolerance * (_PREDICTOR_EASE if purpose == PREDICTOR else 1.0)
        )
        slopes = self._matrices.run(
            passes.recover_direction,
            *(1 / self._balance, bounds.start, bounds.fixed_bits, bounds.sign, self._diagonals),
            *(
                s,
                lam,
                self.row,
                bound,
                change,
                self._softness,
                self._force,
                self._kkt.image,
                dv,
                dy,
            ),
            sums=3,
        )
        if self._link.size > 1:
            slopes = tuple(np.concatenate(self._link.reduce(slopes[:3], slopes[3:])).tolist())
        return Direction(dv, dy, bound, change, Slopes(*slopes), dt)

    def _solve(self, change: Array, out: Array, tolerance: float) -> tuple[Array, float]:
        """Solve the KKT system. Returns the direction's `bound` and `dt`."""
        self._kkt.solve(self._right, out, tolerance)
        return self.bound, 0.0

    def _step_lengths(self, direction: Direction, fraction: float) -> tuple[float, float]:
        """The ratio test: primal and dual steps, at most 1, that go this share to the boundary."""
        primal = fraction / max(direction.slopes.s_fall, fraction)
        dual = fraction / max(direction.slopes.lam_fall, fraction)
        return (min(primal, dual),) * 2 if self.with_cost else (primal, dual)

    def _take_step(self, direction: Direction, primal: float, dual: float) -> None:
        bounds = self._bounds
        self._matrices.run(
            passes.take_step, primal, dual, bounds.start, bounds.sign, *direction[:4], *self.point
        )
