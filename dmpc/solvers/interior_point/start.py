"""First iterates, which also tell how large the variables and multipliers are."""

import math

import numpy as np

from dmpc._types import Array
from dmpc.solvers.interior_point.form import peak
from dmpc.solvers.interior_point.path import Point, Program, Sizes
from dmpc.solvers.interior_point.system import RIGID

_COLD_SLACK = 0.1  # the least slack of a cold start, as a share of the variables' size
# s·λ, as a share of the product of the sizes. A warm start's shrinks with the guess's error.
_COLD_PRODUCT, _WARM_PRODUCT, _LEAST_PRODUCT = 0.03, 3e-5, 1e-7


def estimate(program: Program) -> tuple[Array, Array, Sizes]:
    """Least-squares guesses of v and y, and their sizes. Limits far from zero play no part."""
    system, (q, lower, upper, _) = program.system, program.vectors
    matrices, fixed = system.matrices, program.fixed
    n, link = matrices.n, matrices.link
    anchor = np.clip(0.0, lower, upper)
    pull = np.append(1 - matrices.diagonal * ~matrices.coupled, np.ones(matrices.m))
    pull = np.where(fixed, RIGID, np.maximum(pull, 0))
    give = 1 / pull[n:]
    system.factor(pull[:n], matrices.compliance + give + 1e-15, 1.0, True, 1e3)
    f, g = -matrices.curvature(anchor[:n]), anchor[n:] - matrices.rows(anchor[:n])
    z, y = system.solve_as_factorised(f, g)
    v = anchor + np.concatenate([z, give * y]) * ~fixed
    z, cost_y = system.solve_as_factorised(-q, np.zeros(matrices.m))
    descent = np.concatenate([z, give * cost_y]) * ~fixed
    weighted = np.clip(v + descent, lower, upper)[:n] * (matrices.diagonal > 0)
    is_linear = float(np.any((q != 0) & (matrices.diagonal == 0)))
    limits = np.abs(program.sides.limit[program.sides.limit != 0])
    (logarithms, count), (size, reach, linear) = link.reduce(
        [np.log(limits).sum(), len(limits)],
        [max(peak(v), peak(anchor), peak(weighted)), peak(descent), is_linear],
    )
    typical = math.exp(logarithms / count) if count else 0.0
    if linear and size < 1e-12 * typical:
        size = typical
    size = size or reach or typical or 1.0
    v += descent * (size / max(reach, size))
    y += cost_y
    dual = link.largest(max(peak(y), peak(matrices.curvature(v[:n]) + q)))
    return v, y, Sizes(size, max(dual, 1e-6 * size) if not linear else dual)


def centred(program: Program, v: Array, y: Array, sizes: Sizes) -> Point:
    """The point at v and y whose products s·λ are all equal, and as large as the sizes suggest."""
    s = np.maximum(program.sides.limit - program.sides.at(v), _COLD_SLACK * sizes.primal)
    return Point(v, y, s, _COLD_PRODUCT * sizes.primal * sizes.dual / s)


def resumed(program: Program, z: Array, y: Array) -> tuple[Point, Sizes] | None:
    """A centred point near a guess of the optimum, unless the guess tells nothing."""
    matrices, (q, lower, upper, _), sides = program.system.matrices, program.vectors, program.sides
    values = np.concatenate([z, matrices.rows(z) - matrices.compliance * y])
    v = np.clip(values, lower, upper)
    force = matrices.curvature(z) + q
    lam = np.maximum(sides.at(np.concatenate([-force - matrices.columns(y), y])), 0)
    s = sides.limit - sides.at(v)
    primal, dual = matrices.link.reduce(maxima=[peak(v), max(peak(y), peak(force))])[1]
    if not 0 < primal * dual < math.inf:
        return None
    error = max(peak(values - v) / primal, peak(np.minimum(s / primal, lam / dual)))
    mu = max(_WARM_PRODUCT * min(matrices.link.largest(error), 1.0), _LEAST_PRODUCT) * primal * dual
    # Of each pair, the smaller gives way until the product is mu.
    balance = dual / primal
    spare = s - lam / balance
    larger = (np.abs(spare) + np.sqrt(spare**2 + 4 * mu / balance)) / 2
    s = np.where(spare > 0, larger, mu / balance / larger)
    return Point(v, y, s, mu / s), Sizes(primal, dual)
