"""The steady state that belongs to an output reference."""

from typing import Any

import numpy as np
from scipy import sparse

from dmpc._types import Array
from dmpc.design.equilibria import Equilibria, nearness
from dmpc.design.rows import Limits
from dmpc.design.scaled import ScaledModel, whole_model
from dmpc.linalg.small_blocks import Sparse, diagonal
from dmpc.model.network import Network
from dmpc.model.signals import held

_TOL = 1e-7


def steady_state(net: Network, y_ref: Any, *, d: Any = None) -> tuple[Array, Array]:
    """The state and input at which the network rests with the output `y_ref`.

    Of several, it is the one nearest to the operating point within the hard limits. `y_ref` and
    the disturbance `d` are given as in `MPC.step`; with a column a step, so are the results.
    A ValueError says where no steady state exists, or which limit it would break.

    >>> net = Network(dt=1)
    >>> net.add("tank", A=0.5, B=1, C=2)
    >>> x, u = steady_state(net, 4)
    >>> x.round(9), u.round(9)
    (array([2.]), array([1.]))
    """
    model = whole_model("steady_state", net)
    if not net.dt:
        raise ValueError("steady_state needs a discrete network; call net.sample(dt) first")
    goal = model.scale("y", model.signals["y"].series("y_ref", y_ref))
    load = model.act("d", model.scale("d", model.signals["d"].series("d", d)))
    steps = max(goal.shape[1], load.shape[1])
    goal, load = held(goal, steps), held(load, steps)

    equilibria = Equilibria(model, diagonal(np.ones(len(goal))), damping=1e-10)
    x, u = equilibria.nearest(np.zeros_like(load), np.zeros((net.n_u, steps)), goal, load)
    limits = Limits(net, model, soft=False, terminal=False)
    for k in range(steps):
        where = "steady_state" + (f", column {k}" if steps > 1 else "")
        check_rest(where, model, x[:, k], u[:, k], load[:, k], np.abs(goal[:, k]).max(initial=0))
        _check_outputs(where, model, x[:, k], goal[:, k])
        x[:, k], u[:, k] = _within(where, model, limits, x[:, k], u[:, k])
    x, u = model.unscale("x", x), model.unscale("u", u)
    return (x, u) if steps > 1 else (x[:, 0], u[:, 0])


def check_rest(
    where: str, model: ScaledModel, x: Array, u: Array, load: Array, size: float = 0.0
) -> None:
    """Raise unless x = A x + B u + load, but for rounding in these and in numbers of `size`."""
    size += 1e-4 * np.abs(model.signals["x"].operating_point / model.units["x"]).max()
    terms = abs(x) + abs(model.A) @ abs(x) + abs(model.B) @ abs(u) + abs(load)
    drift = _beyond_rounding(model.A @ x + model.B @ u + load - x, terms + 1e-3 * size)
    if drift.any():
        raise ValueError(
            f"{where}: there is no steady state here: the state of {model.blame('x', drift)} "
            "keeps moving"
        )


def _check_outputs(where: str, model: ScaledModel, x: Array, goal: Array) -> None:
    miss = _beyond_rounding(model.C @ x - goal, abs(model.C) @ abs(x) + abs(goal))
    if miss.any():
        worst = int(np.abs(miss).argmax())
        name, k = model.signals["y"].locate(worst)
        wanted, nearest = (model.unscale("y", y)[worst] for y in (goal, model.C @ x))
        raise ValueError(
            f"{where}: no steady state has these outputs; in the nearest, subsystem {name!r} has "
            f"y[{k}] = {nearest:.6g} for y_ref = {wanted:.6g}. The inputs cannot set all of these "
            "outputs independently"
        )


def _beyond_rounding(error: Array, terms: Array) -> Array:
    return np.where(np.abs(error) <= _TOL * terms + 1e-10 * terms.max(initial=0), 0, error)


def _within(
    where: str, model: ScaledModel, limits: Limits, x: Array, u: Array
) -> tuple[Array, Array]:
    """This steady state, or the nearest with the same outputs that keeps the limits."""
    from dmpc.problem.problem import Problem
    from dmpc.problem.solve import solve

    rows = limits.rows
    values = rows.at(x, u)
    terms = abs(rows.x) @ abs(x) + abs(rows.u) @ abs(u)
    excess = np.maximum(np.maximum(values - limits.upper, limits.lower - values), 0)
    excess = np.where(excess > 1e-9 * (terms + abs(rows.origin)), excess, 0)
    if not excess.any():
        return x, u

    still = sparse.block_array([[diagonal(np.ones(len(x))) - model.A, -model.B], [model.C, None]])
    both = Sparse(sparse.hstack([rows.x, rows.u]))
    room = np.concatenate([limits.upper - rows.origin, rows.origin - limits.lower])
    sides = Sparse(sparse.vstack([both, -both]))[np.isfinite(room)]
    point = np.concatenate([x, u])
    problem = Problem.from_qp(
        diagonal(nearness(model)),
        np.zeros(len(point)),
        A=still,
        b=still @ point,
        C=sides,
        c=room[np.isfinite(room)],
    )
    result = solve(problem, tol=1e-9)
    if result.status != "solved":
        worst = int((excess / np.maximum(terms + excess, 1e-300)).argmax())
        others = "" if result.status == "infeasible" else f" (search for another: {result.status})"
        raise ValueError(
            f"{where}: the steady state breaks a limit: {limits.describe(worst, values[worst])}"
            + others
        )
    return result.z[: len(x)], result.z[len(x) :]
