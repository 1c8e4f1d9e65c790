"""Phase one: can the limits all hold? The program that widens them as little as possible decides.

Each limit is widened by t times its own width, at the cost t + ½t². The widths are irregular, so
the multipliers are a vertex: limits that conflict, and no longer do once any one is dropped.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from dmpc._jit.kernel import Workspace
from dmpc._types import Array, Mask
from dmpc.linalg.vectors import peak
from dmpc.solvers.budget import Budget
from dmpc.solvers.interior_point.certificates import Farkas, completed, prove_infeasible
from dmpc.solvers.interior_point.kkt import KKT
from dmpc.solvers.interior_point.matrices import Vectors, anywhere, inner
from dmpc.solvers.interior_point.path import Direction, Path, Point, Program, Scale
from dmpc.solvers.interior_point.presolve import LEEWAY
from dmpc.solvers.interior_point.termination import Progress, primal_error

EXACT = 1e-11  # a widening that is no more than rounding
_ITERATIONS, _STALLED_FOR = 80, 6
_SUSPECTS = 4  # conflicts that are tried in turn, while none can be proved
_MAIN = 0.1  # of the largest weight: the limits that are dropped with such a conflict
_FEW = 8  # limits in a proof, below which no smaller one is sought
_CUTS = (3e-2, 1e-3, 1e-5, 1e-7, 1e-9)  # shares of the largest weight
_UNCANCELLED = 1e-3  # of its terms: what a cut leaves of (Gᵀy)_v, for a bound to take up
_NARROWEST, _NARROW, _WIDEST = 1e-9, 1e-3, 1e3  # widths, as shares of the variables' size
_IRREGULAR = 0.8  # the least random factor of a width, which breaks ties between conflicts
_RETRY, _RISE = 100.0, 10.0  # the error's fall before a proof is tried again; its rise by rounding
_FEASIBLE = 1e-9  # residuals with which a point counts as within its limits
# Relative errors of t: good enough to widen by; to try a proof; past which only rounding is left.
_ROUGH, _PROVABLE, _ROUNDING_SHOWS, _SETTLED = 0.01, 1e-4, 1e-6, 1e-12


class Diagnosis(NamedTuple):
    """A proof of infeasibility, or else a point v that is within limits widened by t · widths.

    t is infinite if there is no such point with a small t.
    """

    farkas: Farkas | None
    t: float
    widths: Array
    v: Array


class ElasticPath(Path):
    """The path of the widened problem. t borders the KKT system with one dense row and column."""

    with_cost = False

    def __init__(self, program: Program, widths: Array, v: Array, size: float) -> None:
        """Start from a centred point near v that is within all widened limits."""
        bounds, link, point = program.bounds, program.link, program.new_point()
        self._widths = widths = widths[bounds.entry] * bounds.used
        slack = np.where(bounds.used, bounds.limit - bounds.at(v), 1.0)
        excess = np.minimum(slack, 0) / np.where(widths > 0, widths, np.inf)
        self.t = t = 1 + 2 * link.largest(peak(excess))
        s = np.where(widths > 0, slack + t * widths, np.maximum(slack, size))
        lam = (1 + t) / (inner(link, widths, 1 / s) or 1.0) / s * bounds.used
        for room, values in zip(
            point, (v, bounds.add_up(lam)[program.matrices.n :], s, lam), strict=True
        ):
            room[:] = values
        super().__init__(program, point, Scale(size, link.largest(peak(lam)) or 1.0))

    def _limits(self) -> Array:
        return self._bounds.limit + self.t * self._widths

    def _factor(self) -> None:
        super()._factor()
        n, ratio = self._matrices.n, self.point.lam / self.point.s
        self._coupling = self._bounds.add_up(ratio * self._widths)
        column = np.append(self._coupling[:n], self._coupling[n:] * self._softness)
        self._follows = column[n:]  # how far w follows t
        left = self._widths - self._bounds.at(np.append(np.zeros(n), self._follows))
        corner = 1 + inner(self._link, ratio, left**2)
        self._kkt.add_border(-column, corner, 1 / math.sqrt(math.prod(self.scale)))

    def _solve(self, change: Array, out: Array, tolerance: float) -> tuple[Array, float]:
        _, _, s, lam = self.point
        force = self._widths @ (lam + (change + lam * self.bound) / s) + self._follows @ self._force
        right = np.append(self._right, self._link.total(float(force)) - 1 - self.t)
        step = np.empty(len(right))
        self._kkt.solve(right, step, tolerance)
        out[:], dt = step[:-1], float(step[-1])
        self._force += dt * self._coupling[self._matrices.n :]
        return self.bound - dt * self._widths, dt

    def _take_step(self, direction: Direction, primal: float, dual: float) -> None:
        super()._take_step(direction, primal, dual)
        self.t += primal * direction.dt


class _Step(NamedTuple):
    """Two successive iterates, and the relative error of the later."""

    before: Point
    after: Point
    error: float


def solve_phase_one(
    program: Program, structural: Mask, v: Array, size: float, budget: Budget
) -> Diagnosis:
    """Solve phase one, from a point v of about this size that meets the equalities.

    Widths that follow small limits decide what is feasible. Even ones can show another conflict.
    """
    kkt, vectors = program.kkt, program.vectors
    even = _widths(vectors, size, _NARROW * size) * ~structural
    nearby = program.nearby_limits(np.empty(len(v)))
    least = np.clip(np.where(nearby > 0, nearby, np.inf), _NARROWEST * size, _NARROW * size)
    widths = _widths(vectors, size, least) * ~structural
    found = _examine(kkt, vectors, widths, v, size, budget)
    if found.farkas or found.t < math.inf or not anywhere(program.link, widths != even):
        return found
    return found._replace(farkas=_examine(kkt, vectors, even, v, size, budget).farkas)


def _examine(
    kkt: KKT, vectors: Vectors, widths: Array, v: Array, size: float, budget: Budget
) -> Diagnosis:
    """The diagnosis with these widths.

    The worst conflict may hinge on weights below rounding, as when an unlimited input far away
    could lift it in principle. Its main limits are then dropped, so that the next one shows.
    """
    n, link = kkt.matrices.n, kkt.matrices.link
    dropped = np.append(np.zeros(n, bool), kkt.matrices.compliance > 0)
    nothing = Diagnosis(None, math.inf, widths, v)
    for attempt in range(_SUSPECTS):
        lower = np.where(dropped, -np.inf, vectors.lower)
        upper = np.where(dropped, np.inf, vectors.upper)
        program = Program(kkt, Vectors(np.zeros(n), lower, upper), Workspace(), widths)
        found, best = _minimise_widening(ElasticPath(program, widths, v, size), nothing, budget)
        if found.farkas or (found.t < math.inf and not attempt):
            return found
        if found.t < math.inf or best is None:
            break
        blame = program.bounds.by_entry(best.after.lam) * widths
        dropped |= blame > _MAIN * link.largest(peak(blame))
    return nothing


def _minimise_widening(
    path: ElasticPath, found: Diagnosis, budget: Budget
) -> tuple[Diagnosis, _Step | None]:
    """`found` with what one path adds to it, and that path's best step."""
    program, progress, best, attempt_below = path.program, Progress(path), None, _PROVABLE
    after = Point(*map(np.copy, path.point))
    recent: deque[_Step] = deque(maxlen=_STALLED_FOR)
    for _ in range(_ITERATIONS):
        budget.spend()
        path.advance()
        if not path.finite:
            break
        progress.note()
        before, after, t = after, Point(*map(np.copy, path.point)), path.t
        gap = path.measures.gap + path.measures.gap_error
        if budget.log:
            budget.log.iteration("phase one", budget.iterations, widening=t, gap=gap)
        promising = t < min(found.t, 2 * LEEWAY)
        if promising and primal_error(path) < _FEASIBLE:
            found = found._replace(t=t, v=after.v)
        error = gap / max(abs(t) * (1 + abs(t)), EXACT)
        if found.t < EXACT or (found.t < LEEWAY and error < _ROUGH):
            return found, best
        recent.append(last := _Step(before, after, error))
        if best is None or error < best.error:
            best = last
        if error < attempt_below:
            attempt_below = error / _RETRY
            if proof := _certificate(program, found.widths, best, thorough=False):
                return found._replace(farkas=proof), best
        rising = best.error < _ROUNDING_SHOWS and error > _RISE * best.error
        if best.error < _SETTLED or rising or progress.stalled(_STALLED_FOR):
            break
    if best and found.t > LEEWAY:
        # Where v runs away, the error never falls, although the multipliers may have settled.
        steps = [best, *(step for step in reversed(recent) if step is not best)]
        proofs = (_certificate(program, found.widths, step, thorough=True) for step in steps)
        found = found._replace(farkas=next(filter(None, proofs), None))
    return found, best


def _widths(vectors: Vectors, size: float, least: Array | float) -> Array:
    """The size of each entry's limits, from `least` up, times a number near 1."""
    limits, widest = np.abs([vectors.lower, vectors.upper]), _WIDEST * size
    nearer, farther = limits.min(axis=0), limits.max(axis=0)
    widths = np.clip(np.where(farther < widest, farther, nearer), least, widest)
    return widths * np.random.default_rng(0).uniform(_IRREGULAR, 1.0, len(widths))


def _certificate(program: Program, widths: Array, step: _Step, thorough: bool) -> Farkas | None:
    """A small proof among the limits that bind; if `thorough`, failing that, among any.

    Weights often fade with the distance from a conflict's centre. Cutting them off leaves a much
    smaller proof, where bounds can take their place.
    """
    kkt, matrices, link, bounds = program.kkt, program.matrices, program.link, program.bounds
    (before, after, error), n = step, matrices.n
    # Near the optimum a binding limit keeps its multiplier, and any other keeps its slack.
    binding = after.lam * before.s > after.s * before.lam
    active = bounds.fixed | (bounds.by_entry(binding) > 0)

    def attempt(y: Array, absorbing: Mask) -> tuple[float, Farkas | None]:
        proof = prove_infeasible(kkt, program.vectors, y, absorbing)
        if proof is None:
            return math.inf, None
        blame = np.abs(proof.weights) * widths
        room, count = link.reduce([blame.sum(), np.count_nonzero(blame)])[0]
        return (count, proof) if proof.margin > LEEWAY * room else (math.inf, None)

    y = after.y * active[n:]
    count, proof = attempt(y, active[:n])
    if count <= _FEW:
        return proof
    largest = link.largest(peak(y))
    cuts = [y * (np.abs(y) > share * largest) for share in _CUTS if share > error or thorough]
    for kept in cuts:
        left, terms = matrices.columns(kept), matrices.magnitudes.columns(np.abs(kept))
        fewer, smaller = attempt(kept, active[:n] | (np.abs(left) > _UNCANCELLED * terms))
        if fewer < count:
            return smaller
    for kept in [*cuts, y, after.y] if thorough else []:
        proof = proof or attempt(kept, np.ones(n, bool))[1]
    boxed = np.isfinite(program.vectors.upper - program.vectors.lower)[:n] | active[:n]
    for kept in [*cuts, y] if thorough else []:
        proof = proof or attempt(completed(kkt, kept, bounds.fixed[n:], boxed), boxed)[1]
    return proof
