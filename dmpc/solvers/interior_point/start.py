"""First iterates, which also tell how large the variables and multipliers are."""

import math
from typing import NamedTuple

import numpy as np

from dmpc._types import Array
from dmpc.linalg.vectors import peak
from dmpc.solvers.interior_point import passes
from dmpc.solvers.interior_point.matrices import largest
from dmpc.solvers.interior_point.passes import RIGID
from dmpc.solvers.interior_point.path import Path, Point, Program, Scale

_COLD_SLACK = 0.1  # the least slack of a cold start, as a share of the variables' size
# s·λ, as a share of the product of the scales. A warm start's shrinks with the guess's error.
_COLD_PRODUCT, _WARM_PRODUCT, _LEAST_PRODUCT = 0.03, 1e-3, 1e-12
_ON_LIMITS = 1e-14  # below any accuracy that is promised, and above what the factors can resolve
_WILD = 1e8  # times the cost's gradient: multipliers that would set every tolerance too loose
_ESTIMATE_REGULARISATION = 1e3  # nothing refines these solves, and rows may be redundant
_ROUNDING = 1e-15
_NEGLIGIBLE = 1e-12  # of the limits; a linear program's start that is smaller tells no size
_LEAST_DUAL = 1e-6  # of the variables' size, where the cost is quadratic


class Estimate(NamedTuple):
    """Guesses of v and y, and their sizes."""

    v: Array
    y: Array
    scale: Scale


def estimate(program: Program) -> Estimate:
    """Least-squares guesses. Limits far from zero play no part."""
    kkt, matrices, link = program.kkt, program.matrices, program.link
    (q, lower, upper, _), n, fixed = program.vectors, matrices.n, program.bounds.fixed
    v, right, step = (program.space(name, len(lower)) for name in ("dv0", "right", "dv1"))

    # Unit weights on v, or the cost's own where those are larger.
    np.maximum(matrices.diagonal + matrices.coupled, 1.0, out=kkt.diagonal[:n])
    kkt.diagonal[:n][fixed[:n]] = RIGID
    free_rows = np.isinf(lower[n:]) & np.isinf(upper[n:])
    softness = np.where(fixed[n:], 0.0, np.where(free_rows, RIGID, 1.0))
    kkt.diagonal[n:] = matrices.compliance + softness + _ROUNDING
    kkt.factor(1.0, True, _ESTIMATE_REGULARISATION)

    def solve() -> Array:
        """Turn `step` into the change of v for `right`, and return the change of y."""
        kkt.solve_roughly(right, step)
        dy = step[n:] * ~free_rows
        step[n:] = (kkt.image[n:] - right[n:] - matrices.compliance * dy) * ~fixed[n:]
        step[:n] *= ~fixed[:n]
        return dy

    np.clip(0.0, lower, upper, out=v)
    size = matrices.size(v)
    right[:n], right[n:] = -matrices.curvature(v[:n]), v[n:] - matrices.rows(v[:n])
    y = solve()
    v += step
    right[:n], right[n:] = -q, 0.0
    y += solve()

    weighted = np.add(v[:n], step[:n], out=right[:n])
    np.clip(weighted, lower[:n], upper[:n], out=weighted)
    weighted *= matrices.diagonal > 0
    limits = program.bounds.limit
    limits = np.abs(limits[(limits != 0) & (limits < np.inf)])
    linear = program.is_linear
    (logarithms, count), (size, reach) = link.reduce(
        [np.log(limits, out=limits).sum(), len(limits)],
        [max(size, matrices.size(v), matrices.size(weighted)), matrices.size(step)],
    )
    typical = math.exp(logarithms / count) if count else 0.0
    if linear and size < _NEGLIGIBLE * typical:
        size = typical
    size = size or reach or typical or 1.0
    step *= size / max(reach, size)
    v += step
    dual = link.largest(max(peak(y), peak(matrices.curvature(v[:n]) + q)))
    return Estimate(v, y, Scale(size, dual if linear else max(dual, _LEAST_DUAL * size)))


def cold(program: Program, v: Array, y: Array, scale: Scale) -> Point:
    """The point at v and y whose products s·λ are all equal, and as large as the scale suggests."""
    point = program.new_point()
    point.v[:], point.y[:] = v, y
    mu = _COLD_PRODUCT * scale.primal * scale.dual
    _centre(program, point, mu, np.zeros(0), 1.0, _COLD_SLACK * scale.primal)
    return point


class Guess(NamedTuple):
    """A guess of the optimum, projected into its limits. It lies in the program's workspace."""

    point: Point  # with no slacks and multipliers of limits yet
    force: Array  # what the limits must take up
    scale: Scale
    error: float  # the largest relative violation of a limit or of complementarity


def projected(program: Program, z: Array, y: Array) -> Guess | None:
    """The guess at z and y, unless they tell nothing."""
    matrices, bounds, point = program.matrices, program.bounds, program.new_point()
    n, (q, lower, upper, _) = matrices.n, program.vectors
    force = program.space("dual", len(lower))
    point.v[:n], point.y[:] = z, y
    matrices.both(z, y, force)
    prices = q + matrices.cross_terms(z) if matrices.cross_terms else q
    found = passes.project_guess(
        lower, upper, matrices.barrier_weight, matrices.diagonals, prices, point.v, point.y, force
    )
    primal, dual, moved = largest(program.link, found)
    if not 0 < primal * dual < math.inf or dual > _WILD * program.gradient_size(primal) > 0:
        return None
    records = bounds.start, bounds.sign, bounds.limit
    error = passes.complementarity_error(primal, dual, *records, point.v, force)
    return Guess(
        point, force, Scale(primal, dual), program.link.largest(max(error, moved / primal))
    )


def warm(program: Program, guess: Guess) -> Path:
    """The path from a centred point, the nearer to the limits the better the guess is."""
    return _near(program, guess, max(_WARM_PRODUCT * min(guess.error, 1.0), _LEAST_PRODUCT))


def on_limits(program: Program, guess: Guess) -> Path:
    """The path from a point so near the limits that each is either an equality or absent."""
    return _near(program, guess, _ON_LIMITS)


def _near(program: Program, guess: Guess, product: float) -> Path:
    primal, dual = guess.scale
    _centre(program, guess.point, product * primal * dual, guess.force, dual / primal, 0.0)
    return Path(program, guess.point, guess.scale)


def _centre(
    program: Program, point: Point, mu: float, force: Array, balance: float, least_slack: float
) -> None:
    records = program.bounds.start, program.bounds.sign, program.bounds.limit
    passes.centre(
        mu,
        balance,
        least_slack,
        *records,
        program.matrices.barrier_weight,
        point.v,
        force,
        point.s,
        point.lam,
    )
