"""The stop rule: when an iterate counts as the answer, and when the iteration is in trouble."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dmpc._types import Array
from dmpc.linalg.vectors import peak
from dmpc.qp.general import Monitored
from dmpc.solvers.interior_point import passes
from dmpc.solvers.interior_point.matrices import inner, largest
from dmpc.solvers.interior_point.path import Path, Scale

# A residual is held against the terms of its own equation, plus a share of the whole problem's
# scale. The strict test keeps that share near rounding; the fair one is for a stalled iteration.
_STRICT_FLOORS, _FAIR_FLOORS, _LEAST_FLOOR = Scale(1e-3, 1e-5), Scale(1e-2, 1e-2), 1e-8
_FEASIBILITY = 1e-8  # of a row's terms, however loose the tolerance: limits must hold
# Of that, for a controller's linear program. It gathers what all stages miss into its first input,
# and the next problem is then infeasible by the sum.
_LINEAR = 1e-2
_FAIR = 10.0  # how much more the fair test admits
# An objective near zero is held against its terms, the multipliers' work, and the first scale.
_OF_TERMS, _OF_WORK, _OF_SCALE = 1e-6, 1e-8, 1e-13
# There, multipliers count as at most this multiple of the cost's gradient. Redundant limits admit
# multipliers of any size, which must not excuse a gap.
_AMPLIFICATION = 1e3
_SAFETY = 4.0  # Newton's step is half the error in a degenerate problem; doubled again
_LEAST_CURVATURE = 1e-4  # that a scaled variable is taken to have through its rows
_LEAST_PRODUCT = 1e-17  # of the scales: s·λ that counts as zero for a variable with no weight
_TIE = 1e-5  # prices that differ by less than this share leave a linear program's optimum open
_TIE_BESIDE_WEIGHTS = 1e-8  # the same, small enough not to hide what a weight asks of the input
_ANY_TIE = 1e100
_STIFFNESS = 10.0  # times its weight: the most that the barrier may stiffen a variable at its error
_LEAST_FORCE = 1e-4  # of the dual scale, for an input on which no price acts
_OPTIMAL = 1e-11  # an error of the objective within which all its optima count as tied
_DEEP = 1e-2  # of the s·λ that such ties admit, from which Newton's step is no longer asked
_ROUNDING = 1e-15
_STRICT_BESIDE, _FAIR_BESIDE = 1e-11, 1e-8  # rounding in an unlimited input, of its rows' terms
_SMALLEST = 1e-6  # of the scale: variables below it are not asked to converge


class Accuracy(NamedTuple):
    """Errors as multiples of what is allowed.

    `strict` holds each residual against the terms of its own equation. `fair` holds them against
    the whole problem, which is enough once infeasibility is ruled out. Both hold each monitored
    variable to its own span.
    """

    strict: float
    fair: float


def accuracy(path: Path, tol: float, monitored: Monitored | None) -> Accuracy:
    """How far the iterate is from the promise. The cheap tests come first."""
    objective = objective_error(path) / tol
    if objective > 1:
        return Accuracy(objective, objective)
    inputs = Accuracy(0.0, 0.0) if monitored is None else _monitored_errors(path, tol, monitored)
    if inputs.fair > 1:
        return inputs
    feasibility = min(tol / 100, _FEASIBILITY)
    if monitored is not None and path.program.is_linear:
        feasibility *= _LINEAR
    primal, dual = residual_errors(path, _STRICT_FLOORS, local=True)
    strict = max(_FAIR * objective, primal / feasibility, _FAIR * dual / tol, inputs.strict)
    if strict <= 1:
        return Accuracy(strict, strict)
    primal, dual = residual_errors(path, _FAIR_FLOORS, local=False)
    return Accuracy(
        strict, max(objective, primal / (_FAIR * min(tol / 100, _FEASIBILITY)), dual / tol)
    )


def primal_error(path: Path) -> float:
    """The largest violation of a row or limit, as the strict test measures it."""
    return residual_errors(path, _STRICT_FLOORS, local=True)[0]


def objective_error(path: Path) -> float:
    """The duality gap and all that the residuals could add to it, relative to the objective.

    A constant in the cost can make the test stricter, but never looser.
    """
    measures, matrices, (v, y, _, _) = path.measures, path.program.matrices, path.point
    size = min(abs(measures.objective), measures.gross_objective)
    most = _AMPLIFICATION * path.program.gradient_size(path.first_scale.primal) or math.inf
    floor = _OF_TERMS * measures.gross_objective
    floor += _OF_SCALE * path.first_scale.primal * min(path.first_scale.dual, most)
    work = path.program.count * path.scale.primal * min(path.scale.dual, most)
    if size < max(floor, _OF_WORK * work):
        terms = matrices.magnitudes.rows(np.abs(v[: matrices.n]))
        size = max(size, floor + _OF_WORK * inner(matrices.link, np.minimum(abs(y), most), terms))
    return (measures.gap + measures.gap_error) / size


def primal_converged(path: Path, tol: float) -> bool:
    """Whether z too is accurate, which the objective's tolerance does not ensure.

    In a degenerate problem z is only as accurate as the root of the objective's error, and a
    large fixed cost hides even that. So Newton's last step must be short too, against the size of
    each variable's own rows.
    """
    if objective_error(path) >= tol**2:
        return False
    matrices, n = path.program.matrices, path.program.matrices.n
    sizes = matrices.around(np.abs(path.point.v))[:n] + _SMALLEST * path.scale.primal
    return matrices.link.largest(path.remainder * peak(path.prediction[:n] / sizes)) <= tol


def residual_errors(path: Path, floors: Scale, local: bool) -> Sequence[float]:
    """The largest primal and dual residuals, each over its terms plus `floors` times the scale.

    If `local`, the limits nearby cap the primal floor, so that a large part hides no small one's.
    """
    program, (v, y, s, _), (primal, dual) = path.program, path.point, path.scale
    magnitudes, n = program.matrices.magnitudes, program.matrices.n
    # These arrays are free between iterations.
    values, forces = program.space("dv0", len(v)), program.kkt.image
    nearby = program.nearby_limits(program.kkt.diagonal, values) if local else np.zeros(0)
    np.abs(v, out=values)
    sizes = np.abs(y, out=program.space("force", len(y)))
    magnitudes.both(values[:n], sizes, forces)
    q = np.abs(program.vectors.q) if magnitudes.cross_terms else program.vectors.q
    if magnitudes.cross_terms:
        q += magnitudes.cross_terms(values[:n])
    errors = passes.relative_residuals(
        *(_LEAST_FLOOR * primal, floors.primal * primal, floors.dual * dual, program.bounds.start),
        *(nearby, magnitudes.diagonals, q, values, sizes),
        *(forces, s, path.dual, path.row, path.bound),
    )
    return largest(program.link, errors)


def _monitored_errors(path: Path, tol: float, monitored: Monitored) -> Accuracy:
    """Newton's last full step estimates the old point's error.

    A barrier stiffer than the cost would shorten the step, so s·λ is bounded too. Only rounding is
    measured against the whole problem, whose size may be that of another subsystem.
    """
    program, (primal, dual) = path.program, path.scale
    matrices, v, first = program.matrices, path.point.v, monitored.index[:, 0]
    allowed = tol * monitored.spans(v[: matrices.n], None, matrices.link) + _ROUNDING * primal
    step = path.prediction[first] if program.kept is None else path.prediction
    step = _SAFETY * path.remainder * step
    weight, free = matrices.diagonal[first], ~program.bounds.fixed[first]
    product = path.measures.largest_product
    tie = _ties(path, monitored) * (weight == 0) if program.is_linear else 0.0

    def errors(allowed: Array) -> Sequence[float]:
        """Those of the step and of s·λ."""
        inherited = np.minimum(_LEAST_CURVATURE * allowed**2, _LEAST_PRODUCT * primal * dual)
        harmless = _STIFFNESS * weight * allowed**2 + inherited + tie * allowed
        # Along a face of optima the step is free, and only rounding steers it.
        tied = product < _DEEP * tie * allowed
        found = peak(step / allowed * ~tied), product * peak(free / harmless)
        return largest(matrices.link, found)

    if matrices.link.largest(np.isinf(monitored.span).any()):
        beside = np.isinf(monitored.span) * matrices.around(np.abs(v))[first]
        strict = errors(allowed + _STRICT_BESIDE * beside)
        of_step, of_product = errors(allowed + _FAIR_BESIDE * beside)
    else:
        of_step, of_product = strict = errors(allowed)
    return Accuracy(max(strict), max(of_step, of_product / _FAIR))


def _ties(path: Path, monitored: Monitored) -> Array:
    """For each monitored variable, the difference of prices that leaves its optimum open.

    Where a weight reaches states or rows, it may make any input's optimum unique. Only that
    input's own prices count then, because the whole cost may be another subsystem's.
    """
    program, matrices, first = path.program, path.program.matrices, monitored.index[:, 0]
    n, image = matrices.n, program.kkt.image
    prices = matrices.magnitudes.columns(np.abs(path.point.y, out=image[n:]), image[:n])[first]
    prices += np.abs(program.vectors.q[first])
    weighted = np.count_nonzero(matrices.diagonal) - np.count_nonzero(
        matrices.diagonal[monitored.index]
    )
    cost_rows = matrices.compliance[program.bounds.fixed[n:]].any()
    if matrices.link.largest(weighted or cost_rows):
        return _TIE_BESIDE_WEIGHTS * prices
    if objective_error(path) < _OPTIMAL:
        return np.full(len(first), _ANY_TIE)
    return _TIE * (prices + _LEAST_FORCE * path.scale.dual)


_DIVERGED = 1e8  # growth of the iterate's scale
_BLOCKED_FOR, _BLOCKED_ABOVE, _NEGLIGIBLE = 5, 0.7, 1e-12  # the primal error does not fall
_INEXACT = 1e-2  # of the relative s·λ: a primal error that the linear solves may leave
_SHORT_STEP, _SHORT_IN_A_ROW = 0.07, 2  # a path that will recover seldom takes two such steps
_STALLED_FOR, _STALLED_ABOVE = 8, 0.9  # no error falls


class Progress:
    """The record of one path's errors, relative to those it began with."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._first_gap = max(path.measures.gap, math.prod(path.first_scale))
        self.errors: list[float] = []
        self.dual_scales: list[float] = []
        self._primal: list[float] = []
        self._short_steps = -1  # the start counts as one
        self.note()

    def note(self) -> None:
        """Record the present iterate."""
        path, (primal, dual) = self._path, self._path.first_scale
        self._primal.append(path.primal_error / primal)
        self.dual_scales.append(path.scale.dual)
        self._short_steps = self._short_steps + 1 if path.step_length < _SHORT_STEP else 0
        gap = path.measures.gap / self._first_gap
        self.errors.append(self._primal[-1] + path.measures.dual_error / dual + gap)

    def jammed(self) -> bool:
        """Whether the iterate is stuck against limits."""
        return self._short_steps >= _SHORT_IN_A_ROW

    def suspicious(self) -> bool:
        """Whether the iterates behave as those of an infeasible or unbounded problem do."""
        path, primal = self._path, self._primal
        growth = max(now / first for now, first in zip(path.scale, path.first_scale, strict=True))
        before = primal[-1 - _BLOCKED_FOR] if len(primal) > _BLOCKED_FOR else math.inf
        inexact = _INEXACT * path.measures.gap / (path.program.count * math.prod(path.scale))
        # The least of them, because a Krylov solve that stalls can raise the error for a step.
        blocked = min(primal[-_BLOCKED_FOR:]) > max(_BLOCKED_ABOVE * before, _NEGLIGIBLE, inexact)
        return growth > _DIVERGED or blocked or self.stalled(_STALLED_FOR)

    def stalled(self, iterations: int) -> bool:
        """Whether the last so many iterations have gained next to nothing."""
        recent, earlier = self.errors[-iterations:], self.errors[:-iterations]
        return bool(earlier) and min(recent) > _STALLED_ABOVE * min(earlier)
