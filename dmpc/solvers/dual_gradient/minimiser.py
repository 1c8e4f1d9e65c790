"""The local step: z_i = argmin f_i(z_i) + y_iᵀz_i, for all of a rank's blocks at once."""

from collections.abc import Sequence

import numpy as np

from dmpc._types import Array, Mask
from dmpc.linalg import block_diagonal as blocks
from dmpc.qp.costs import LocalCost
from dmpc.qp.separable import Separable, Term

# Newton's method on a user's cost.
_DIFFERENCE = 1e-7  # relative to z; near the root of the rounding error
_SETTLED = 1e-10  # a step this small, relative to z, leaves an error at the level of rounding
_ITERATIONS, _HALVINGS = 200, 60  # both end only what is not smooth and convex


def independent(qp: Separable) -> Mask:
    """The variables that no cost joins to another, so that clipping enforces their bounds."""
    labels = blocks.components(qp.P)
    alone = np.bincount(labels)[labels] == 1
    for term in qp.terms:
        alone[term.variables] = len(term.variables) == 1
    return alone


class Minimiser:
    """Solves the local problems. Only `independent` variables may have bounds.

    H is the quadratic part of the costs, and `inverse` is H⁻¹ but for blocks too large to form.
    If a user's cost raises, z holds NaN and the exception waits in `error`, so that all ranks
    leave the loop together.
    """

    def __init__(self, qp: Separable, names: Sequence[str] = ()) -> None:
        flat = np.flatnonzero(blocks.definiteness(qp.P) < 1)
        if len(flat):
            block = qp.variable_block[flat[0]]
            where = f"block {names[block]!r}" if block < len(names) else "some block"
            raise ValueError(
                f"the dual gradient methods need a strongly convex cost, but that of {where} is "
                "only semidefinite. Give every variable a positive weight, or use "
                "method='auto' on a quadratic problem."
            )
        labels = blocks.components(qp.P)
        self.inverse = blocks.inverse(qp.P, labels)
        self.large = [(i, blocks.factorise(H)) for i, H in blocks.large_blocks(qp.P, labels)]
        self._diagonal = self.inverse.diagonal() if self.inverse.nnz == len(labels) else None
        self._custom = qp.custom
        self._a, self._gamma = qp.logistic
        self._owner = np.zeros(len(labels), np.int64)
        self._owner[self._a.indices] = np.repeat(range(len(self._gamma)), np.diff(self._a.indptr))
        self._direction = self._solve(self._a.sum(axis=0))  # each block's H⁻¹a
        self._gain = self._gamma * (self._a @ self._direction)
        self._t = np.zeros(len(self._gamma))  # each block's aᵀz
        self._z = np.zeros(len(labels))
        self.error: Exception | None = None
        self.update_vectors(qp)

    def update_vectors(self, qp: Separable) -> None:
        """Take over new vectors."""
        self._q, self._lb, self._ub = qp.q, qp.lb, qp.ub
        self._bounded = bool(np.isfinite(self._lb).any() or np.isfinite(self._ub).any())

    def _solve(self, v: Array) -> Array:
        """H⁻¹v."""
        solution = self.inverse @ v if self._diagonal is None else self._diagonal * v
        for index, factors in self.large:
            solution[index] = factors.solve(v[index])
        return solution

    def __call__(self, y: Array) -> Array:
        """The minimiser, given y = Gᵀλ."""
        z = self._solve(-(self._q + y))
        if len(self._gamma):
            from dmpc.solvers.dual_gradient.logistic import solve_logistic

            self._sigmoid = solve_logistic(self._a @ z, self._gain, self._t)
            z -= (self._gamma * self._sigmoid)[self._owner] * self._direction
        for term in self._custom:
            z[term.variables] = self._minimise_custom(term, y[term.variables])
        self._z = np.minimum(np.maximum(z, self._lb), self._ub) if self._bounded else z
        return self._z

    def curvature(self, v: Array) -> float:
        """−vᵀ(∂z/∂y)v at the latest minimiser; for a user's cost, an upper bound."""
        if self._bounded:
            v = np.where((self._lb < self._z) & (self._z < self._ub), v, 0.0)
        image = self._solve(v)
        curvature = v @ image
        if len(self._gamma):
            slope = self._sigmoid * (1 - self._sigmoid)
            curvature -= (self._gamma * slope / (1 + self._gain * slope)) @ (self._a @ image) ** 2
        return max(float(curvature), 0.0)

    def _minimise_custom(self, term: Term, linear: Array) -> Array | float:
        name, index, cost = term
        if self.error or not np.isfinite(linear).all():
            return np.nan
        try:
            if hasattr(cost, "minimize"):
                return _checked(name, "minimize", cost.minimize(linear), len(index))
            return _newton(name, cost, linear, self._z[index], self._lb[index], self._ub[index])
        except Exception as error:
            self.error = error
            return np.nan


def _checked(name: str, method: str, answer: object, size: int) -> Array:
    vector = np.asarray(answer, dtype=float).ravel()
    if vector.size != size:
        raise ValueError(
            f"block {name!r}: the cost's {method} must return {size} numbers, got {vector.size}"
        )
    return vector


def _newton(name: str, cost: LocalCost, linear: Array, z: Array, lb: Array, ub: Array) -> Array:
    """Newton's method on ∇f(z) + linear = 0, with a Hessian from differences of the gradient."""

    def slope(point: Array) -> Array:
        return _checked(name, "gradient", cost.gradient(point.copy()), len(point)) + linear

    z = np.clip(z, lb, ub)
    gradient = slope(z)
    for _ in range(_ITERATIONS):
        width = _DIFFERENCE * (np.abs(z).max() or 1.0)
        nudges = np.diag(np.where(z + width > ub, -width, width))
        hessian = np.array([(slope(z + nudge) - gradient) / nudge.sum() for nudge in nudges])
        if not np.isfinite(hessian).all():
            return np.full(len(z), np.nan)
        values, vectors = np.linalg.eigh(hessian + hessian.T)
        step = vectors @ (vectors.T @ gradient / np.maximum(values / 2, cost.sigma))
        step = np.clip(z - step, lb, ub) - z
        if np.abs(step).max() <= _SETTLED * np.abs(z).max():
            return np.clip(z + step, lb, ub)
        for _ in range(_HALVINGS):
            target = np.clip(z + step, lb, ub)
            trial = slope(target)
            if trial @ trial < gradient @ gradient:
                break
            step /= 2
        else:
            return z
        z, gradient = target, trial
    return z
