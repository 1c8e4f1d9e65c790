"""Can the limits all hold? The linear program that widens them as little as possible decides.

Each limit is widened by t times its own width. The widths are irregular, so the multipliers are a
vertex: a set of limits that conflict, and no longer do once any one of them is dropped.
"""

import math
from typing import NamedTuple

import numpy as np

from dmpc._types import Array, Mask
from dmpc.solver.newton.budget import Budget
from dmpc.solver.newton.form import Vectors, add_up, peak
from dmpc.solver.newton.merging import LEEWAY
from dmpc.solver.newton.path import Path, Point, Program, Sizes
from dmpc.solver.newton.proofs import Conflict, prove_conflict
from dmpc.solver.newton.stop import Progress, residual_errors
from dmpc.solver.newton.system import System

_ITERATIONS = 80
_EXACT = 1e-11  # a widening that is no more than rounding


class Diagnosis(NamedTuple):
    """A proof of infeasibility, or else a point v that is within limits widened by t · widths.

    t is infinite if neither was found.
    """

    conflict: Conflict | None
    t: float
    widths: Array
    v: Array


def diagnose(
    system: System, vectors: Vectors, structural: Mask, v: Array, size: float, budget: Budget
) -> Diagnosis:
    """Solve the elastic problem, from a point v of about this size that meets the equalities."""
    n = system.matrices.n
    soft = np.append(np.zeros(n, bool), system.matrices.compliance > 0)
    lower, upper = np.where(soft, -np.inf, vectors.lower), np.where(soft, np.inf, vectors.upper)
    vectors = Vectors(np.zeros(n), lower, upper)
    widths = _widths(vectors, size) * ~structural
    program = Program(system, vectors, widths)
    path = Path(program, *_start(program, v, size))
    progress, found = Progress(path), Diagnosis(None, math.inf, widths, v)
    least, last_step, attempt_below = math.inf, None, 1e-6
    for _ in range(_ITERATIONS):
        budget.spend()
        before = path.point
        path.advance()
        if not path.finite:
            break
        progress.note()
        t = path.point.t
        if t < min(found.t, 2 * LEEWAY) and residual_errors(path, 1e-3)[0] < 1e-9:
            found = found._replace(t=t, v=path.point.v)
        error = (path.gap + path.doubt) / max(abs(t) * (1 + abs(t)), _EXACT)
        if found.t < _EXACT or (found.t < LEEWAY and error < 0.1):
            return found
        if error < least:
            least, last_step = error, (before, path.point)
        if error < attempt_below:
            attempt_below = error / 100
            if proof := _conflict(program, widths, before, path.point, thorough=False):
                return found._replace(conflict=proof)
        if least < 1e-13 or (least < 1e-6 and error > 10 * least) or progress.stalled(8):
            break
    if last_step and found.t > LEEWAY:
        return found._replace(conflict=_conflict(program, widths, *last_step, thorough=True))
    return found


def _widths(vectors: Vectors, size: float) -> Array:
    """The size of each entry's limits, kept near the problem's size, times a number near 1."""
    limits = np.abs([vectors.lower, vectors.upper])
    nearer, farther = limits.min(axis=0), limits.max(axis=0)
    widths = np.clip(np.where(farther < 1e3 * size, farther, nearer), 1e-3 * size, 1e3 * size)
    return widths * np.random.default_rng(0).uniform(0.8, 1.0, len(widths))


def _start(program: Program, v: Array, size: float) -> tuple[Point, Sizes]:
    """A centred point that is within all widened limits."""
    assert program.widths is not None
    link, widths = program.system.matrices.link, program.widths
    slack = program.sides.limit - program.sides.at(v)
    t = 1 + 2 * link.largest(peak(np.minimum(slack, 0) / np.where(widths > 0, widths, np.inf)))
    s = np.where(widths > 0, slack + t * widths, np.maximum(slack, size))
    lam = (1 + t) / (link.total(widths @ (1 / s)) or 1.0) / s
    y = program.sides.add_up(lam, len(v))[program.system.matrices.n :]
    return Point(v, y, s, lam, t), Sizes(size, link.largest(peak(lam)) or 1.0)


def _conflict(
    program: Program, widths: Array, before: Point, point: Point, thorough: bool
) -> Conflict | None:
    """A proof from the limits that bind; if `thorough`, failing that, from any limits."""
    system, n = program.system, program.system.matrices.n
    # Near the optimum a binding limit keeps its multiplier, and any other keeps its slack.
    binding = point.lam / before.lam > point.s / before.s
    active = program.fixed | (add_up(program.sides.index, binding, len(widths)) > 0)
    choices = [active]
    if thorough:
        bounds = np.arange(len(widths)) < n
        clear = np.append(
            np.ones(n, bool), np.abs(point.y) > 1e-9 * system.matrices.link.largest(peak(point.y))
        )
        choices += [(active | bounds) & clear, active | bounds, np.ones(len(widths), bool)]
    for usable in choices:
        proof = prove_conflict(system, program.vectors, point.y, usable)
        if proof and proof.margin > LEEWAY * system.matrices.link.total(
            np.abs(proof.weights) @ widths
        ):
            return proof
    return None
