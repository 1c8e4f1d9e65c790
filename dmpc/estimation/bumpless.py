"""The bumpless start: where the observer would rest, had its y, u and d always been the same.

If the model has a steady state with these signals, that is the one. Otherwise the innovation that
is left is just what offset-free control would have found in the end.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from dmpc._types import Array, Mask
from dmpc.design.equilibria import origin_size, solve_across_ranks
from dmpc.design.newton import Corrector, damped_newton
from dmpc.design.scaled import ScaledModel
from dmpc.linalg.small_blocks import Sparse, diagonal

# With a sensor missing, an integrator may have no gain. This leak keeps it where it is; if it is
# driven, it runs off to the leak's inverse, and there is no rest.
_LEAK, _RUNAWAY = 1e-13, 1e10
_AT_REST = 1e-3  # the innovation, relative to y, up to which a steady state fits a measurement


def resting_estimate(
    model: ScaledModel, gain_for: Callable[[Sparse], Sparse], x: Array, y: Array, u: Array, d: Array
) -> Array | None:
    """The x with x = p + K (y − C p) for the prediction p from x, searched from the given one.

    All are scaled. `gain_for` gives the steady gain K for a matrix A.
    """
    from scipy.sparse.linalg import splu

    n, link = len(x), model.link
    eye = diagonal(np.full(n, 1 + _LEAK))

    def linearize(at: Array) -> Corrector:
        A = model.linearized(at, u, d).A
        K = gain_for(A)
        closed = Sparse(A - K @ (model.C @ A))
        local = splu(sparse.csc_array(eye - closed[:, :n])).solve

        def apply(v: Array) -> Array:
            return eye @ v - closed @ model.mirror.extend("x", v)

        def corrector(x: Array) -> Array:
            predicted = model.next(x, u, d)
            change = predicted + K @ (y - model.C @ predicted) - x
            return x + solve_across_ranks(apply, local, change, link)

        return corrector

    given = np.abs(np.r_[x, y, model.next(x, u, d)]).max(initial=0)
    if model.transition:
        rest, found = damped_newton(linearize, x, given + origin_size(model))
    else:
        rest, found = linearize(x)(x), True
    size, given = link.reduce(maxima=[np.abs(rest).max(initial=0), given])[1]
    return rest if found and size <= _RUNAWAY * given else None


def at_rest(model: ScaledModel, y: Array, innovation: Array) -> Mask:
    """The states of the subsystems whose outputs the resting estimate explains.

    A transfer function counts too, since zero is no better a guess of its arbitrary state.
    """
    counts, widths = (np.diff(model.signals[kind].starts) for kind in "yx")
    owner = np.repeat(np.arange(len(counts)), counts)
    misfit, size = (np.bincount(owner, v**2, len(counts)) for v in (innovation, y))
    whole = model.link.reduce([misfit.sum(), size.sum()])[0]
    fits = (misfit < _AT_REST**2 * size) | (whole[0] <= _AT_REST**2 * whole[1])
    arbitrary = np.array([not part.measurable for part in model.net._subsystems.values()], bool)
    return np.repeat(fits | arbitrary, widths)
