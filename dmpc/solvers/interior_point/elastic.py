"""Can the limits all hold? The linear program that widens them as little as possible decides.

Each limit is widened by t times its own width. The widths are irregular, so the multipliers are a
vertex: a set of limits that conflict, and no longer do once any one of them is dropped.
"""

import math
from typing import NamedTuple

import numpy as np

from dmpc._types import Array, Mask
from dmpc.solvers.budget import Budget
from dmpc.solvers.interior_point.certificates import Conflict, completed, prove_conflict
from dmpc.solvers.interior_point.form import Vectors, add_up, anywhere, inner, peak
from dmpc.solvers.interior_point.path import Path, Point, Program, Sizes
from dmpc.solvers.interior_point.presolve import LEEWAY
from dmpc.solvers.interior_point.stop import Progress, residual_errors
from dmpc.solvers.interior_point.system import System

EXACT = 1e-11  # a widening that is no more than rounding
_ITERATIONS = 80
_SUSPECTS = 4  # conflicts that are tried in turn, while none can be proved
_FEW = 8  # limits in a proof
_CUTS = (3e-2, 1e-3, 1e-5, 1e-7, 1e-9)  # shares of the largest weight


class Diagnosis(NamedTuple):
    """A proof of infeasibility, or else a point v that is within limits widened by t · widths.

    t is infinite if there is no such point with a small t.
    """

    conflict: Conflict | None
    t: float
    widths: Array
    v: Array


class _Step(NamedTuple):
    """Two successive iterates, and the relative error of the later."""

    before: Point
    after: Point
    error: float


def diagnose(
    system: System, vectors: Vectors, structural: Mask, v: Array, size: float, budget: Budget
) -> Diagnosis:
    """Solve the elastic problem, from a point v of about this size that meets the equalities.

    Widths that follow small limits decide what is feasible. Even ones can show another conflict.
    """
    even = _widths(vectors, size, 1e-3 * size) * ~structural
    least = np.clip(Program(system, vectors).nearby, 1e-9 * size, 1e-3 * size)
    widths = _widths(vectors, size, least) * ~structural
    found = _examine(system, vectors, widths, v, size, budget)
    if found.conflict or found.t < math.inf or not anywhere(system.matrices.link, widths != even):
        return found
    return found._replace(conflict=_examine(system, vectors, even, v, size, budget).conflict)


def _examine(
    system: System, vectors: Vectors, widths: Array, v: Array, size: float, budget: Budget
) -> Diagnosis:
    """The diagnosis with these widths.

    The worst conflict may hinge on weights below rounding, as when an unlimited input far away
    could lift it in principle. Its main limits are then dropped, so that the next one shows.
    """
    n, link = system.matrices.n, system.matrices.link
    dropped = np.append(np.zeros(n, bool), system.matrices.compliance > 0)
    for attempt in range(_SUSPECTS):
        lower = np.where(dropped, -np.inf, vectors.lower)
        upper = np.where(dropped, np.inf, vectors.upper)
        program = Program(system, Vectors(np.zeros(n), lower, upper), widths)
        found, best = _minimise_widening(
            program, Diagnosis(None, math.inf, widths, v), size, budget
        )
        if found.conflict or (found.t < math.inf and not attempt):
            return found
        if found.t < math.inf or best is None:
            break
        blame = add_up(program.sides.entry, best.after.lam, len(v)) * widths
        dropped |= blame > 0.1 * link.largest(peak(blame))
    return Diagnosis(None, math.inf, widths, v)


def _minimise_widening(
    program: Program, found: Diagnosis, size: float, budget: Budget
) -> tuple[Diagnosis, _Step | None]:
    """`found` with what one elastic problem adds to it, and that problem's best step."""
    path = Path(program, *_start(program, found.v, size))
    progress, best, attempt_below = Progress(path), None, 1e-4
    for _ in range(_ITERATIONS):
        budget.spend()
        before = path.point
        path.advance()
        if not path.finite:
            break
        progress.note()
        t = path.point.t
        if t < min(found.t, 2 * LEEWAY) and residual_errors(path, 1e-3, local=True)[0] < 1e-9:
            found = found._replace(t=t, v=path.point.v)
        error = (path.gap + path.doubt) / max(abs(t) * (1 + abs(t)), EXACT)
        if found.t < EXACT or (found.t < LEEWAY and error < 0.1):
            return found, best
        last = _Step(before, path.point, error)
        if best is None or error < best.error:
            best = last
        if error < attempt_below:
            attempt_below = error / 100
            if proof := _conflict(program, found.widths, best, thorough=False):
                return found._replace(conflict=proof), best
        settled = best.error < 1e-12 or (best.error < 1e-6 and error > 10 * best.error)
        if settled or progress.stalled(6):
            break
    if best and found.t > LEEWAY:
        proof = _conflict(program, found.widths, best, thorough=True)
        # Where v runs away, the error never falls, although the multipliers may have settled.
        if proof is None and last is not best:
            proof = _conflict(program, found.widths, last, thorough=True)
        found = found._replace(conflict=proof)
    return found, best


def _widths(vectors: Vectors, size: float, least: Array | float) -> Array:
    """The size of each entry's limits, from `least` to 1e3 · size, times a number near 1."""
    limits = np.abs([vectors.lower, vectors.upper])
    nearer, farther = limits.min(axis=0), limits.max(axis=0)
    widths = np.clip(np.where(farther < 1e3 * size, farther, nearer), least, 1e3 * size)
    return widths * np.random.default_rng(0).uniform(0.8, 1.0, len(widths))


def _start(program: Program, v: Array, size: float) -> tuple[Point, Sizes]:
    """A centred point that is within all widened limits."""
    assert program.widths is not None
    link, widths = program.system.matrices.link, program.widths
    slack = program.sides.limit - program.sides.at(v)
    t = 1 + 2 * link.largest(peak(np.minimum(slack, 0) / np.where(widths > 0, widths, np.inf)))
    s = np.where(widths > 0, slack + t * widths, np.maximum(slack, size))
    lam = (1 + t) / (inner(link, widths, 1 / s) or 1.0) / s
    y = program.sides.add_up(lam, len(v))[program.system.matrices.n :]
    return Point(v, y, s, lam, t), Sizes(size, link.largest(peak(lam)) or 1.0)


def _conflict(program: Program, widths: Array, step: _Step, thorough: bool) -> Conflict | None:
    """A small proof among the limits that bind; if `thorough`, failing that, among any.

    Weights often fade with the distance from a conflict's centre. Cutting them off leaves a much
    smaller proof, where bounds can take their place.
    """
    system, n, link = program.system, program.system.matrices.n, program.system.matrices.link
    before, after, error = step
    # Near the optimum a binding limit keeps its multiplier, and any other keeps its slack.
    binding = after.lam / before.lam > after.s / before.s
    active = program.fixed | (add_up(program.sides.entry, binding, len(widths)) > 0)

    def attempt(y: Array, absorbing: Mask) -> tuple[float, Conflict | None]:
        proof = prove_conflict(system, program.vectors, y, absorbing)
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
        left, terms = system.matrices.columns(kept), system.magnitudes.columns(np.abs(kept))
        fewer, smaller = attempt(kept, active[:n] | (np.abs(left) > 1e-3 * terms))
        if fewer < count:
            return smaller
    for kept in [*cuts, y, after.y] if thorough else []:
        proof = proof or attempt(kept, np.ones(n, bool))[1]
    boxed = np.isfinite(program.vectors.upper - program.vectors.lower)[:n] | active[:n]
    for kept in [*cuts, y] if thorough else []:
        proof = proof or attempt(completed(system, kept, program.fixed[n:], boxed), boxed)[1]
    return proof
