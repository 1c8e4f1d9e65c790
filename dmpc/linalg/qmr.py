"""The symmetric QMR method of Freund and Nachtigal, for vectors that may be spread over ranks.

It is conjugate gradients on an indefinite system with an indefinite preconditioner, with the
iterates averaged so that the residual falls smoothly. It takes a sixth more iterations than GMRES
on coupled subsystems, but keeps five vectors however many those are.
"""

import math
import time
from collections.abc import Callable

from dmpc._jit.cores import Cores
from dmpc._jit.kernel import Workspace, kernel
from dmpc._jit.simd import WIDTH, fill, load, store, total
from dmpc._types import Array
from dmpc.comm.link import Link
from dmpc.linalg.vectors import dot

MOST_ITERATIONS = 300
_STALLED_FOR = 30  # iterations that do not halve the residual, which has then reached rounding


def improve(
    multiply: Callable[[Array, Array], float],
    precondition: Callable[[Array, Array], None],
    weights: Array,
    residual: Array,
    x: Array,
    tolerance: float,
    link: Link,
    cores: Cores,
    deadline: float,
    space: Workspace,
) -> int:
    """Add to x what brings ‖weights · residual‖ down to `tolerance`. Returns the iterations.

    `multiply(p, out)` sets out = K p and returns this rank's part of pᵀK p. `precondition(r, out)`
    sets out = M⁻¹r. Lengths are whole packs, and `residual` is overwritten.
    """
    direction, image, average = (space(name, len(x)) for name in ("p", "Kp", "average"))
    packs = len(x) // WIDTH
    direction.fill(0.0)
    average[:] = x
    square = link.total(cores.run(_step, packs, 0.0, direction, direction, weights, x, residual))
    confidence, before, mark, marked = 1 / square, math.inf, square, 0
    for count in range(1, MOST_ITERATIONS + 1):
        precondition(residual, image)
        late = time.perf_counter() >= deadline
        rho, late = link.reduce([dot(residual, image), late])[0].tolist()
        cores.run(
            _new_direction,
            packs,
            rho / before,
            image,
            direction,
            1 / square / confidence,
            x,
            average,
        )
        curvature = link.total(multiply(direction, image))
        if late or not 0 < abs(rho * curvature) < math.inf:
            break
        square = link.total(
            cores.run(_step, packs, rho / curvature, direction, image, weights, x, residual)
        )
        if square <= tolerance**2:
            return count
        confidence, before = confidence + 1 / square, rho
        if 4 / confidence < mark:
            mark, marked = 1 / confidence, count
        if not count - marked < _STALLED_FOR:
            break
    x[:] = average
    return count


@kernel
def _new_direction(
    first: int, stop: int, beta: float, z: Array, p: Array, share: float, x: Array, average: Array
) -> None:
    """p = z + beta · p, and average += share · (x − average)."""
    for at in range(first * WIDTH, stop * WIDTH, WIDTH):
        store(p, at, load(z, at) + beta * load(p, at))
        store(average, at, load(average, at) + share * (load(x, at) - load(average, at)))


@kernel
def _step(
    first: int, stop: int, alpha: float, p: Array, Kp: Array, weights: Array, x: Array, r: Array
) -> float:
    """x += alpha · p and r −= alpha · Kp. Returns ‖weights · r‖²."""
    square = fill(0.0)
    for at in range(first * WIDTH, stop * WIDTH, WIDTH):
        store(x, at, load(x, at) + alpha * load(p, at))
        left = load(r, at) - alpha * load(Kp, at)
        store(r, at, left)
        left = left * load(weights, at)
        square += left * left
    return total(square)
