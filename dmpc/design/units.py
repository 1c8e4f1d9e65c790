"""Units for the signals that are taken from the model, so that the user's do not matter."""

import numpy as np

from dmpc._types import Array
from dmpc.design.mirror import Mirror
from dmpc.linalg.small_blocks import Sparse
from dmpc.model.matrices import Matrices

_WINDOW = 20  # steps over which one signal's effect on another is added up
_CEILING = 1e250  # keeps the squares of an unstable response finite
_LEAST_HANKEL = 1e-8  # keeps a state that is all but invisible from getting an absurd unit
_RISING = 0.1  # a response whose logarithm gains less than this in a window has arrived
_OUT_OF_REACH = 1e-24  # the cost of a response to a unit impulse that no controller would use


def balanced_units(
    matrices: Matrices, D: Sparse, on_state: Array, on_input: Array, mirror: Mirror
) -> dict[str, Array]:
    """Units of x, u and y in which the inputs move each state about as much as the outputs see it.

    This balances the diagonals of the two Gramians, taken over a short time and without their
    cross terms. Changing a signal's unit, and its weight with it, changes the result to match.
    `on_state` and `on_input` are the diagonals of the weights.
    """
    A, B, C, D = (Sparse(matrix.power(2)) for matrix in (*matrices[:3], D))

    def accumulate(source: Array, damping: Array | float) -> tuple[Array, Array]:
        before = now = source
        for _ in range(_WINDOW):
            added = damping * (A @ mirror.extend("x", now))
            before, now = now, np.minimum(source + added, _CEILING)
        return before, now

    source = B @ mirror.extend("u", _inverse(on_input))
    before, moved = accumulate(source, 1.0)
    if mirror.link.total(((moved > 0) & (before == 0)).any()):  # the window is too short
        peaks = _impulse_peaks(matrices, np.sqrt(_inverse(on_input)), mirror) ** 2
        peaks[(on_state > 0) & (peaks * on_state < _OUT_OF_REACH)] = 0
        source = moved = np.maximum(source, peaks)
    source = np.where(moved > 0, source, _inverse(on_state))
    before, moved = accumulate(source, 1.0)
    damping = before / moved  # takes out the growth of unstable states
    moved = accumulate(source, damping)[1]

    seen = sensed = C.T @ _inverse(C @ moved)
    for _ in range(_WINDOW):
        seen = sensed + mirror.fold("x", A.T @ (damping * seen))
    x = moved / np.sqrt(np.where(seen > 0, np.maximum(moved * seen, _LEAST_HANKEL), 1))
    u = _inverse(mirror.fold("u", B.T @ (1 / x)))
    y = 1 / _inverse(C @ x + D @ u)
    return {"x": np.sqrt(x), "u": np.sqrt(u), "y": np.sqrt(y), "d": np.ones(mirror.size("d"))}


def _impulse_peaks(matrices: Matrices, impulse: Array, mirror: Mirror) -> Array:
    """The size of each state's response to an impulse on all inputs, however late it arrives.

    The rise of a wavefront slows down, and that of an unstable mode does not. So a state's peak
    counts until its rise is small, or no smaller than in the window before.
    """
    x = matrices.B @ mirror.extend("u", impulse)
    peaks, rise, arrived = np.abs(x), np.full(len(x), np.inf), np.zeros(len(x), bool)
    while True:
        higher = peaks
        for _ in range(_WINDOW):
            x = np.clip(matrices.A @ mirror.extend("x", x), -(_CEILING**0.5), _CEILING**0.5)
            higher = np.maximum(higher, np.abs(x))
        reached, earlier = peaks > 0, rise
        rise = np.where(reached, np.log(_inverse(peaks)) - np.log(_inverse(higher)), np.inf)
        arrived |= reached & (rise >= earlier * (1 - 1 / _WINDOW**2))
        peaks = np.where(arrived, peaks, np.where(higher**2 > 1 / _CEILING, higher, 0))
        arrived |= rise < _RISING
        if not mirror.link.total(((peaks > 0) & ~arrived).any()):
            return peaks


def _inverse(values: Array) -> Array:
    return 1 / np.where(values > 0, values, 1.0)
