"""The cost f_i of one block of variables."""

from __future__ import annotations

from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from dmpc._types import Array
from dmpc.qp import inputs


@runtime_checkable
class LocalCost(Protocol):
    """What a block's cost must offer if it is neither `Quadratic` nor `Logistic`.

    The cost is smooth, has `size` variables, and is strongly convex with the constant `sigma`:
    no eigenvalue of its Hessian is below that. It may also have a method `minimize(linear)` that
    returns argmin f(z) + linearᵀz; without one, Newton's method finds it from `gradient`.
    """

    size: int
    sigma: float

    def value(self, z: Array) -> float:
        """f(z)."""

    def gradient(self, z: Array) -> Array:
        """∇f(z), of shape (size,)."""


class Quadratic:
    """The cost f(z) = ½ zᵀQz + qᵀz + constant.

    Parameters
    ----------
    Q : scalar, diagonal, or dense or sparse matrix
        Positive semidefinite. With a scalar, `q` sets the number of variables.
    q : array_like
        The linear cost.
    constant : float
        It counts in the objective.

    Examples
    --------
    >>> Quadratic([2, 4], q=[1, 0]).value([1, 1])
    4.0
    """

    def __init__(self, Q: Any, q: ArrayLike = 0.0, constant: float = 0.0) -> None:
        where = type(self).__name__
        shape = (Q if sparse.issparse(Q) else inputs.finite_reals(f"{where}: Q", Q)).shape
        linear = inputs.finite_reals(f"{where}: q", q)
        self.size: int = shape[0] if shape else linear.size
        if self.size == 0:
            raise ValueError(f"{where}: a cost needs at least one variable")
        self._Q = inputs.hessian(f"{where}: Q", Q, self.size)
        self.q = inputs.finite_vector(f"{where}: q", linear, self.size)
        self.constant = inputs.finite_scalar(f"{where}: constant", constant)

    @property
    def Q(self) -> Array:
        """The Hessian of the quadratic part, as a dense matrix."""
        if isinstance(self._Q, np.ndarray):
            return np.diag(self._Q) if self._Q.ndim == 1 else self._Q.copy()
        return self._Q.toarray()

    @property
    def sigma(self) -> float:
        """The constant of strong convexity: the least eigenvalue of Q."""
        spectrum = self._Q if self._Q.ndim == 1 else np.linalg.eigvalsh(self.Q)
        return max(float(spectrum.min()), 0.0)

    def value(self, z: ArrayLike) -> float:
        """f(z)."""
        point = np.asarray(z, dtype=float)
        return float(point @ (0.5 * self._times(point) + self.q) + self.constant)

    def gradient(self, z: ArrayLike) -> Array:
        """∇f(z)."""
        return self._times(np.asarray(z, dtype=float)) + self.q

    def _times(self, z: Array) -> Array:
        return self._Q * z if self._Q.ndim == 1 else self._Q @ z

    def __repr__(self) -> str:
        return f"<{type(self).__name__} cost of {self.size} variable{'s' * (self.size > 1)}>"


class Logistic(Quadratic):
    """The cost f(z) = ½ zᵀQz + qᵀz + γ log(1 + exp(aᵀz)), with Q definite and γ ≥ 0."""

    def __init__(self, Q: Any, q: ArrayLike, a: ArrayLike, gamma: float = 1.0) -> None:
        direction = inputs.finite_reals("Logistic: a", a)
        super().__init__(Q, np.full(direction.size, q) if np.ndim(Q) == np.ndim(q) == 0 else q)
        self.a = inputs.finite_vector("Logistic: a", direction, self.size)
        self.gamma = inputs.finite_scalar("Logistic: gamma", gamma)
        if self.gamma < 0:
            raise ValueError(f"Logistic: gamma must not be negative, got {self.gamma:g}")

    def value(self, z: ArrayLike) -> float:
        return super().value(z) + self.gamma * float(np.logaddexp(0.0, np.dot(self.a, z)))

    def gradient(self, z: ArrayLike) -> Array:
        return super().gradient(z) + self.gamma * sigmoid(np.dot(self.a, z)) * self.a


def sigmoid(t: Array) -> Array:
    """1 / (1 + exp(−t)), without overflow."""
    return np.exp(-np.logaddexp(0.0, -t))
