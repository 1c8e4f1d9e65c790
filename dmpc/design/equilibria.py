"""The steady state whose outputs are nearest to a goal, in scaled signals."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from dmpc._types import Array
from dmpc.comm.link import Link
from dmpc.design.allocation import allocate
from dmpc.design.newton import Corrector, damped_newton
from dmpc.design.scaled import ScaledModel
from dmpc.linalg.krylov import gmres
from dmpc.linalg.small_blocks import Sparse, diagonal

_MAX_PASSES = 30
_TOL = 1e-9  # of a pass's step, relative to the point
_STALLED = 0.95  # a pass that shortens the step by less has met rounding errors
_GMRES_TOL = 1e-12
_DUAL_REGULARISATION = 1e-11  # keeps the KKT matrix regular where the equations are dependent
_LEAST_NEARNESS = 1e-4  # of the largest weight, for signals that have none
_LEAST_SPREAD = 1e-3  # the damping follows the smallest output weight down to this fraction
_DENSE_STATES = 50  # up to here, the whole solve is kept as one matrix
_MAX_STAGES, _SHORTEST_STAGE = 30, 1 / 16  # of a continuation; the latter of the way that is left


def nearness(model: ScaledModel) -> Array:
    """The weights that choose among steady states: the diagonals of Q and R, made positive.

    Hidden states follow from the others, and get none.
    """
    weights = np.concatenate([model.Q.diagonal(), model.R.diagonal()])
    largest = model.link.largest(weights.max(initial=0)) or 1.0
    weights = np.maximum(weights / largest, _LEAST_NEARNESS)
    if model.expansion:
        weights[model.expansion.hidden] = 0
    return weights


def solve_across_ranks(
    apply: Callable[[Array], Array], local: Callable[[Array], Array], b: Array, link: Link
) -> Array:
    """The v with apply(v) = b, by GMRES with each rank's own solve as the preconditioner."""
    return local(b if link.size == 1 else gmres(lambda v: apply(local(v)), b, link, _GMRES_TOL))


class Equilibria:
    """Minimises |C x − goal|² in the norm of `weight`, subject to x = A x + B u + load.

    Of several minimisers it finds the one nearest to a given (x, u). Each pass is a proximal step
    from the last, so the `damping` of the one factorised KKT matrix leaves no error behind.
    `reused` says that many solves will follow.
    """

    def __init__(
        self, model: ScaledModel, weight: Sparse, damping: float = 1e-7, reused: bool = False
    ) -> None:
        self._model, self._weight, self._damping = model, weight, damping
        largest, levels = model.link.largest, weight.diagonal()
        top = largest(levels.max(initial=0)) or 1.0
        spread = max(-largest(-levels[levels > 0].min(initial=top)) / top, _LEAST_SPREAD)
        self._output_gradient = Sparse(model.C.T @ weight / top)
        n_x, n_u = (model.signals[kind].size for kind in "xu")
        self._nearness = nearness(model)
        self._shift = np.r_[damping * spread * self._nearness, np.full(n_x, -_DUAL_REGULARISATION)]
        self._cuts = [n_x, n_x + n_u]
        self._transposed = Sparse(model.A.T), Sparse(model.B.T)
        self._factor, self._matrix = self._factorise(), None
        if reused and model.link.size == 1 and n_x <= _DENSE_STATES:
            edges = np.cumsum([n_x, n_u, weight.shape[0], n_x])
            x, u, goal, load = np.split(np.eye(edges[-1]), edges[:-1])
            self._matrix = np.vstack(self.nearest(x, u, goal, load))

    def nearest(
        self, x: Array, u: Array, goal: Array, load: Array, box: Array | None = None
    ) -> tuple[Array, Array]:
        """The steady states and inputs. All arguments have one column for each.

        Where inputs are to spare, they are moved between box[0] and box[1], or as near as they get.
        """
        if box is not None:
            return self._into_box(*self.nearest(x, u, goal, load), box)
        if self._matrix is not None:
            found = self._matrix @ np.concatenate([x, u, goal, load])
            return found[: len(x)], found[len(x) :]
        point, primal = np.concatenate([x, u, np.zeros_like(x)]), slice(self._cuts[1])
        last = np.inf
        for _ in range(_MAX_PASSES):
            step = self._solve(self._residual(point, goal, load))
            point -= step
            peaks = [np.abs(part[primal]).max(initial=0) for part in (step, point)]
            moved, size = self._model.link.reduce(maxima=peaks)[1]
            if moved <= _TOL * size or not moved < _STALLED * last:
                break
            last = moved
        return point[: len(x)], point[len(x) : primal.stop]

    def has_spare_inputs(self) -> bool:
        """Whether the inputs can change without a change of the weighted outputs."""
        link, (n_x, n_z) = self._model.link, self._cuts
        x, goal = np.zeros((n_x, 1)), np.zeros((self._weight.shape[0], 1))
        probe = np.random.default_rng(link.rank).standard_normal((n_z - n_x, 1))
        return link.largest(np.abs(self.nearest(x, probe, goal, x)[1]).max(initial=0)) > _TOL

    def nonlinear(
        self,
        near: Array,
        goal: Array,
        load: Array,
        d: Array,
        start: Array,
        box: Array | None = None,
    ) -> tuple[Array, bool]:
        """One steady state (x, u) of a nonlinear model by Gauss-Newton, and whether it was found.

        On a strongly curved set of steady states the search for the one nearest to `near` can
        cycle. It then goes on with the shortest steps, which converge to some steady state. If
        those fail too, a continuation moves the goal in stages from the outputs at `start`.
        """
        model, n_x = self._model, self._cuts[0]

        def linearize(near: Array | None, goal: Array, at: Array) -> Corrector:
            linear = model.linearized(at[:n_x], at[n_x:], d)
            equilibria = Equilibria(linear, self._weight, self._damping)

            def corrector(point: Array) -> Array:
                x, u = point[:n_x], point[n_x:]
                offset = load + model.next(x, u, d) - linear.A @ x - linear.B @ u
                given = *np.split(point if near is None else near, [n_x]), goal, offset
                x, u, y, offset = (vector[:, None] for vector in given)
                return np.concatenate(equilibria.nearest(x, u, y, offset, box))[:, 0]

            return corrector

        size = float(np.linalg.norm(start)) + origin_size(model)
        point, found = damped_newton(partial(linearize, near, goal), start, size)
        if not found:
            point, found = damped_newton(partial(linearize, None, goal), point, size)
        stage = 0.5
        for _ in range(_MAX_STAGES):
            if found or stage < _SHORTEST_STAGE:
                break
            between = (1 - stage) * (model.C @ start[:n_x]) + stage * goal
            point, reached = damped_newton(partial(linearize, None, between), start, size)
            found, start = reached and stage == 1, point if reached else start
            stage = min(2 * stage, 1) if reached else stage / 2
        return point, found

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_factor"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._factor = self._factorise()  # SuperLU's factors cannot be pickled

    def _into_box(self, x: Array, u: Array, box: Array) -> tuple[Array, Array]:
        zeros, no_goal = 0 * x, np.zeros((self._weight.shape[0], x.shape[1]))

        def project(change: Array) -> Array:
            return np.concatenate(self.nearest(zeros, change, no_goal, zeros))

        point = allocate(np.r_[x, u], box, self._nearness[len(x) :], project, self._model.link)
        return point[: len(x)], point[len(x) :]

    def _residual(self, point: Array, goal: Array | float, load: Array | float) -> Array:
        """The KKT conditions at (x, u, multipliers)."""
        model, (At, Bt) = self._model, self._transposed
        x, u, multipliers = np.split(point, self._cuts)
        gradient = self._output_gradient @ (model.C @ x - goal)
        return np.concatenate(
            [
                gradient + multipliers - model.mirror.fold("x", At @ multipliers),
                -model.mirror.fold("u", Bt @ multipliers),
                x - model.act("x", x) - model.act("u", u) - load,
            ]
        )

    def _solve(self, columns: Array) -> Array:
        link, local = self._model.link, self._factor.solve
        if link.size == 1:
            return local(columns)

        def apply(point: Array) -> Array:
            return self._residual(point, 0.0, 0.0) + self._shift * point

        return np.column_stack([solve_across_ranks(apply, local, b, link) for b in columns.T])

    def _factorise(self) -> Any:
        """This rank's part of the KKT matrix, with the neighbours' signals as penalised slacks."""
        from scipy.sparse.linalg import splu

        model, (n_x, n_z) = self._model, self._cuts
        n_u = n_z - n_x
        rows = sparse.hstack([diagonal(np.ones(n_x)) - model.A[:, :n_x], -model.B[:, :n_u]])
        cost = sparse.block_diag([self._output_gradient @ model.C, Sparse((n_u, n_u))])
        slack = None
        if model.link.size > 1:
            ghosts, exported = sparse.hstack([model.A[:, n_x:], model.B[:, n_u:]]), []
            for kind, matrix, own in (("x", model.A, n_x), ("u", model.B, n_u)):
                use = matrix.power(2).sum(axis=0)
                use[:own] = 0
                exported.append(model.mirror.fold(kind, use))
            cost, slack = cost + diagonal(np.concatenate(exported)), -ghosts @ ghosts.T
        system = sparse.block_array([[cost, rows.T], [rows, slack]])
        return splu(sparse.csc_array(system + diagonal(self._shift)))


def origin_size(model: ScaledModel) -> float:
    """The scaled size of the operating point, to which rounding errors are relative too."""
    return float(np.abs(model.signals["x"].operating_point / model.units["x"]).max(initial=0))
