"""Full weights as sums of squares, so that the Hessian of a staged problem stays diagonal."""

import numpy as np

from dmpc._types import Array

# Both apply to the eigenvalues of a weight that is scaled to a unit diagonal.
_ROUNDING = 1e-13  # below this, an eigenvalue is zero
_LEAST_DIAGONAL = 1e-7  # a smaller diagonal part would only spoil the conditioning


def root(weight: Array) -> Array:
    """F with FᵀF = weight, which is a diagonal (1-D) or a matrix."""
    return np.diag(np.sqrt(weight)) if weight.ndim == 1 else _factor(*_spectrum(weight))


def split(weight: Array) -> tuple[Array, Array]:
    """(w, F) with diag(w) + FᵀF = weight, where w is the largest multiple of its diagonal."""
    scale, values, vectors = _spectrum(weight)
    least = values[0] if values[0] > _LEAST_DIAGONAL else 0.0
    return least * scale**2, _factor(scale, values - least, vectors)


def _spectrum(weight: Array) -> tuple[Array, Array, Array]:
    """The root of the diagonal, and the eigenpairs of the weight scaled to a unit diagonal."""
    scale = np.sqrt(np.maximum(weight.diagonal(), 0))
    safe = np.where(scale > 0, scale, np.inf)
    scaled = weight / safe / safe[:, None]
    np.fill_diagonal(scaled, 1.0)
    values, vectors = np.linalg.eigh(scaled)
    return scale, values, vectors


def _factor(scale: Array, values: Array, vectors: Array) -> Array:
    kept = values > _ROUNDING
    return (vectors[:, kept] * np.sqrt(values[kept])).T * scale
