"""The steady state whose outputs are nearest to a goal, in scaled signals."""

from typing import Any

import numpy as np
from scipy import sparse

from dmpc._types import Array
from dmpc.design.scaled import ScaledModel
from dmpc.linalg.krylov import gmres
from dmpc.linalg.small_blocks import Sparse, diagonal

_PASSES = 30
_SLACK = 1e-11  # keeps the system regular where the steady-state equations are dependent
_DENSE_STATES = 50  # up to here, the whole solve is kept as one matrix


def nearness(model: ScaledModel) -> Array:
    """The weights that choose among steady states: the diagonals of Q and R, made positive."""
    weights = np.concatenate([model.Q.diagonal(), model.R.diagonal()])
    return np.maximum(weights / (model.link.largest(weights.max(initial=0)) or 1.0), 1e-4)


class Equilibria:
    """Minimises |C x − goal|² in the norm of `weight`, subject to x = A x + B u + load.

    Of several minimisers it finds the one nearest to a given (x, u).
    Each pass is a proximal step from the last, so the `damping` of the one factorised system
    leaves no error behind.
    """

    def __init__(self, model: ScaledModel, weight: Sparse, damping: float = 1e-7) -> None:
        self._model = model
        largest = model.link.largest
        levels = weight.diagonal()
        top = largest(levels.max(initial=0)) or 1.0
        spread = -largest(-levels[levels > 0].min(initial=top)) / top
        self._pull = Sparse(model.C.T @ weight / top)
        n_x, n_u = (model.signals[kind].size for kind in "xu")
        self._shift = np.r_[damping * max(spread, 1e-3) * nearness(model), np.full(n_x, -_SLACK)]
        self._cuts = [n_x, n_x + n_u]
        self._transposed = Sparse(model.A.T), Sparse(model.B.T)
        self._factor, self._matrix = self._factorise(), None
        if model.link.size == 1 and n_x <= _DENSE_STATES:
            edges = np.cumsum([n_x, n_u, weight.shape[0], n_x])
            self._matrix = np.vstack(self.nearest(*np.split(np.eye(edges[-1]), edges[:-1])))

    def nearest(self, x: Array, u: Array, goal: Array, load: Array) -> tuple[Array, Array]:
        """The steady states and inputs. All arguments have one column for each."""
        if self._matrix is not None:
            found = self._matrix @ np.concatenate([x, u, goal, load])
            return found[: len(x)], found[len(x) :]
        point, primal = np.concatenate([x, u, np.zeros_like(x)]), slice(self._cuts[1])
        last = np.inf
        for _ in range(_PASSES):
            step = self._solve(self._residual(point, goal, load))
            point -= step
            peaks = [np.abs(part[primal]).max(initial=0) for part in (step, point)]
            moved, size = self._model.link.reduce(maxima=peaks)[1]
            if moved <= 1e-9 * size or not moved < 0.95 * last:
                break
            last = moved
        return point[: len(x)], point[len(x) : primal.stop]

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_factor"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._factor = self._factorise()  # SuperLU's factors cannot be pickled

    def _residual(self, point: Array, goal: Array | float, load: Array | float) -> Array:
        """The optimality conditions at (x, u, multipliers)."""
        model, (At, Bt) = self._model, self._transposed
        x, u, prices = np.split(point, self._cuts)
        return np.concatenate(
            [
                self._pull @ (model.C @ x - goal) + prices - model.mirror.fold("x", At @ prices),
                -model.mirror.fold("u", Bt @ prices),
                x - model.act("x", x) - model.act("u", u) - load,
            ]
        )

    def _solve(self, columns: Array) -> Array:
        local = self._factor.solve
        if self._model.link.size == 1:
            return local(columns)

        def apply(vector: Array) -> Array:
            point = local(vector)
            return self._residual(point, 0.0, 0.0) + self._shift * point

        return np.column_stack([local(gmres(apply, b, self._model.link, 1e-12)) for b in columns.T])

    def _factorise(self) -> Any:
        """This rank's part of the system, in which the neighbours' signals give way elastically."""
        from scipy.sparse.linalg import splu

        model, (n_x, n_z) = self._model, self._cuts
        n_u = n_z - n_x
        rows = sparse.hstack([diagonal(np.ones(n_x)) - model.A[:, :n_x], -model.B[:, :n_u]])
        ghosts = sparse.hstack([model.A[:, n_x:], model.B[:, n_u:]])
        held = []
        for kind, matrix, own in (("x", model.A, n_x), ("u", model.B, n_u)):
            use = matrix.power(2).sum(axis=0)
            use[:own] = 0
            held.append(model.mirror.fold(kind, use))
        cost = sparse.block_diag([self._pull @ model.C, Sparse((n_u, n_u))])
        system = sparse.block_array(
            [[cost + diagonal(np.concatenate(held)), rows.T], [rows, -ghosts @ ghosts.T]]
        )
        return splu(sparse.csc_array(system + diagonal(self._shift)))
