"""When an iterate counts as the answer, and when the iteration is in trouble."""

import math
from typing import NamedTuple

import numpy as np

from dmpc._types import Array
from dmpc.qp.general import Watch
from dmpc.solvers.interior_point.form import inner, peak
from dmpc.solvers.interior_point.path import Path

_LEAST_CURVATURE = 1e-4  # that a scaled variable is taken to have through its rows


class Accuracy(NamedTuple):
    """Errors as multiples of what is allowed.

    `strict` holds each residual against the terms of its own equation. `fair` holds them against
    the whole problem, which is enough once infeasibility is ruled out. Both hold each watched
    variable to its own span.
    """

    strict: float
    fair: float


def accuracy(path: Path, tol: float, watch: Watch | None) -> Accuracy:
    """How far the iterate is from the promise: the objective's, or else the watched variables'."""
    objective = objective_error(path) / tol
    if objective > 1:
        return Accuracy(objective, objective)
    watched = Accuracy(0.0, 0.0) if watch is None else _watched_errors(path, tol, watch)
    if watched.fair > 1:
        return watched
    primal, dual = residual_errors(path, 1e-5, local=True)
    strict = max(10 * objective, primal / min(tol / 100, 1e-8), dual / (tol / 10))
    strict = max(strict, watched.strict)
    if strict <= 1:
        return Accuracy(strict, strict)
    primal, dual = residual_errors(path, 1e-2, local=False)
    return Accuracy(strict, max(objective, primal / min(tol / 10, 1e-7), dual / tol))


def objective_error(path: Path) -> float:
    """The duality gap and all that the residuals could add to it, relative to the objective.

    A constant in the cost can make the test stricter, but never looser.
    """
    magnitudes, (v, y, *_) = path.program.system.magnitudes, path.point
    work = inner(magnitudes.link, np.abs(y), magnitudes.rows(np.abs(v[: magnitudes.n])))
    floor = 1e-6 * path.turnover + 1e-8 * work + 1e-13 * math.prod(path.first_sizes)
    return (path.gap + path.doubt) / max(min(abs(path.objective), path.turnover), floor)


def polished(path: Path, tol: float) -> bool:
    """Whether z too is accurate, which the objective's tolerance does not ensure.

    In a degenerate problem z is only as accurate as the root of the objective's error, and a
    large fixed cost hides even that. So Newton's last step must be short too, against the size of
    each variable's own rows.
    """
    if objective_error(path) >= tol**2:
        return False
    system, n = path.program.system, path.program.system.matrices.n
    sizes = system.around(np.abs(path.point.v))[:n] + 1e-6 * path.sizes.primal
    return system.matrices.link.largest(path.remainder * peak(path.prediction.v[:n] / sizes)) <= tol


def residual_errors(path: Path, floor: float, local: bool) -> Array:
    """The largest primal and dual residuals, each over its terms plus `floor` times the size.

    If `local`, the limits nearby cap the primal floor, so that a large part hides no small one's.
    """
    program, magnitudes = path.program, path.program.system.magnitudes
    z, w = np.split(np.abs(path.point.v), [magnitudes.n])
    y, (primal, dual) = np.abs(path.point.y), path.sizes
    values = np.concatenate([z, magnitudes.rows(z) + w])
    values += np.clip(program.nearby, 1e-8 * primal, floor * primal) if local else floor * primal
    forces = magnitudes.curvature(z) + np.abs(program.vectors.q) + magnitudes.columns(y)
    sides = path.side / (values[program.sides.entry] + path.point.s)
    errors = [
        max(peak(path.row / values[len(z) :]), peak(sides)),
        peak(path.dual / (np.concatenate([forces, y]) + floor * dual)),
    ]
    return magnitudes.link.reduce(maxima=errors)[1]


def _watched_errors(path: Path, tol: float, watch: Watch) -> Accuracy:
    """Newton's last full step is the old point's error, or half of it in a degenerate problem.

    That is doubled again for safety. A barrier stiffer than the cost would shorten the step, so
    s·λ is bounded too. Only rounding is measured against the whole problem, whose size may be
    that of another subsystem.
    """
    system, (primal, dual) = path.program.system, path.sizes
    matrices, v, first = system.matrices, path.point.v, watch.index[:, 0]
    allowed = tol * watch.spans(v[: matrices.n], 1.0, matrices.link) + 1e-15 * primal
    beside = np.where(np.isfinite(watch.span), 0.0, system.around(np.abs(v))[first])
    step = 4 * path.remainder * np.abs(path.prediction.v[first])
    maxima = [peak(path.point.s * path.point.lam)]
    for error in (allowed + 1e-11 * beside, allowed + 1e-8 * beside):
        inherited = np.minimum(_LEAST_CURVATURE * error**2, 1e-17 * primal * dual)
        harmless = 10 * matrices.diagonal[first] * error**2 + inherited
        maxima += [peak(step / error), peak(~path.program.fixed[first] / harmless)]
    product, strict, softness, fair, fair_softness = matrices.link.reduce(maxima=maxima)[1]
    return Accuracy(max(strict, softness * product), max(fair, fair_softness * product / 10))


class Progress:
    """The record of one path's errors, relative to those it began with."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._first_gap = max(path.gap, math.prod(path.first_sizes))
        self.errors: list[float] = []
        self._primal: list[float] = []
        self.note()

    def note(self) -> None:
        """Record the present iterate."""
        path, (primal, dual) = self._path, self._path.first_sizes
        self._primal.append(path.primal_error / primal)
        self.errors.append(self._primal[-1] + path.dual_error / dual + path.gap / self._first_gap)

    def suspicious(self) -> bool:
        """Whether the iterates behave as those of an infeasible or unbounded problem do."""
        path = self._path
        growth = max(now / first for now, first in zip(path.sizes, path.first_sizes, strict=True))
        blocked = len(self._primal) > 5 and self._primal[-1] > max(0.7 * self._primal[-6], 1e-12)
        return growth > 1e8 or blocked or self.stalled(8)

    def stalled(self, patience: int) -> bool:
        """Whether the last `patience` iterations have gained next to nothing."""
        recent, earlier = self.errors[-patience:], self.errors[:-patience]
        return bool(earlier) and min(recent) > 0.9 * min(earlier)
