"""Points for the iteration to start from."""

from collections.abc import Iterator

import numpy as np

from dmpc._types import Array
from dmpc.qp.staged import INPUT, STATE, StagedQP

_NUDGE = 1e-2  # of an input's range
_WIDE = 1e4  # a range this far above an input's value, or above 1, may stand for no limit
_OTHER_INPUTS = (0.75, 0.25)  # parts of the range at which further starts hold each input


def warm(qp: StagedQP, past: Array, z: Array) -> Array:
    """An earlier plan from the present state. States that are new to it stay where they are."""
    z = np.where((qp.role == STATE)[:, None] & ~z.any(axis=1, keepdims=True), past[:, None], z)
    return _admissible(qp, past, z[:, 1:])


def cold(qp: StagedQP, past: Array, nudged: bool) -> Iterator[Array]:
    """The present state held, first with the inputs on their references and then with others."""
    z = np.where((qp.role == STATE)[:, None], past[:, None], qp.centre) + np.zeros(qp.steps)
    first = _admissible(qp, past, z)
    inputs = np.flatnonzero(qp.role == INPUT)
    yield nudge(qp, first, inputs) if nudged else first
    low, high = _ranges(qp, first, inputs)
    for part in _OTHER_INPUTS:
        z[inputs] = low + part * (high - low)
        yield _admissible(qp, past, z)


def nudge(qp: StagedQP, z: Array, inputs: np.ndarray) -> Array:
    """z with these inputs a little off their values, unevenly in time.

    At a point of symmetry, such as u = 0 in x⁺ = x + u², the gradient vanishes whatever the cost.
    """
    low, high = _ranges(qp, z, inputs)
    step = _NUDGE * (high - low) * (1 + 0.5 * np.cos(np.arange(qp.steps)))
    z, u = z.copy(), z[inputs, 1:]
    z[inputs, 1:] = np.where(u + step <= high, u + step, u - step)
    return z


def _ranges(qp: StagedQP, z: Array, inputs: np.ndarray) -> tuple[Array, Array]:
    """The inputs' limits. One that is missing or far away is put near the input's value."""
    u, lb, ub = z[inputs, 1:], qp.lb[inputs], qp.ub[inputs]
    size = np.maximum(abs(u), 1.0)
    near = ub - lb <= _WIDE * size
    low, high = np.maximum(lb, u - size), np.minimum(ub, u + size)
    return np.where(near, lb, low), np.where(near, ub, high)


def _admissible(qp: StagedQP, past: Array, stages: Array) -> Array:
    return np.column_stack([past, np.minimum(np.maximum(stages, qp.lb), qp.ub)])
