"""Offset-free control, first half: a lasting prediction error as a constant load on the model."""

from collections.abc import Callable

import numpy as np

from dmpc._types import Array, Mask
from dmpc.design.scaled import ScaledModel
from dmpc.linalg.small_blocks import Sparse, diagonal, flip

_RANK_TOL = 1e-9  # of C's singular values, relative to the largest
_ENTRY_RANK_TOL = 1e-6  # the same for the directions in which inputs and disturbances enter
_LEAST_EFFECT = 0.1  # of a shift on the load; a weaker direction would take too large a shift


def output_inverse(model: ScaledModel, used: Mask | None = None) -> Sparse:
    """The least change of the user's states that moves the outputs, or the used ones, as asked."""
    lumped = model.lumped
    C = lumped.C if used is None else Sparse(diagonal(used) @ lumped.C)
    inverse = lumped.blocks.map(lambda C: np.linalg.pinv(C, _RANK_TOL), "xy", (C, "yx"))
    return Sparse(model.embedding @ inverse)


class LoadModel:
    """Reads an observer's lasting innovation e and correction K e as a load and an output bias.

    At rest the estimate obeys x = f(x, u) + K e, and y = C x + e − C K e. That is an exact model
    of the plant's rest, whatever the cause of e, so any stable observer serves and no disturbance
    states need to be detectable. Shifting the estimate then moves the error of y into the load,
    and the load towards where inputs and disturbances enter.
    """

    def __init__(self, model: ScaledModel, inverse: Sparse) -> None:
        self._model, self._inverse = model, inverse
        unexplained = diagonal(np.ones(inverse.shape[1])) - model.C @ inverse
        self._redundant = np.abs(unexplained.data).max(initial=0) > _RANK_TOL  # sensors
        lumped, embedding = model.lumped, model.embedding
        measured = Sparse(embedding.T @ inverse @ lumped.C)
        given = (lumped.A, "xx"), (lumped.B, "xu"), (lumped.E, "xd"), (measured, "xx")
        self._redirect = Sparse(
            embedding @ lumped.blocks.map(_redirect, "xx", *given) @ embedding.T
        )
        self._redirects = model.link.total(self._redirect.nnz) > 0

    def __call__(
        self, innovation: Array, correction: Array, effect: Callable[[Array], Array]
    ) -> tuple[Array, Array, Array | None]:
        """The shift of the estimate, the load, and the bias of the outputs.

        `effect` says by how much a shift of the estimate changes its prediction.
        """
        residual = innovation - self._model.C @ correction
        shift = self._inverse @ residual
        bias = residual - self._model.C @ shift if self._redundant else None
        if self._redirects:
            shift += self._redirect @ (correction + shift - effect(shift))
        return shift, correction + shift - effect(shift), bias


def _redirect(A: Array, B: Array, E: Array, measured: Array) -> Array:
    """The shift of unmeasured states that cancels a load outside the range of B and E."""
    eye = np.eye(A.shape[1])
    entries = np.concatenate([B, E, np.zeros_like(A[:, :, :1])], axis=2)
    entries /= np.maximum(np.linalg.norm(entries, axis=1, keepdims=True), np.finfo(float).tiny)
    outside = eye - entries @ np.linalg.pinv(entries, _ENTRY_RANK_TOL)
    left, sizes, right = np.linalg.svd(outside @ (eye - A) @ (eye - measured))
    gains = (sizes > _LEAST_EFFECT) / np.maximum(sizes, _LEAST_EFFECT)
    return -flip(right) * gains[:, None, :] @ flip(left) @ outside
