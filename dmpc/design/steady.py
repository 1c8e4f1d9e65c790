"""The steady state that belongs to an output reference."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from dmpc._types import Array
from dmpc.design.equilibria import Equilibria, nearness, origin_size
from dmpc.design.rows import Limits
from dmpc.design.scaled import Point, ScaledModel, check_whole, typical_points, whole_model
from dmpc.linalg.small_blocks import Sparse, diagonal
from dmpc.model.network import Network
from dmpc.model.signals import Signal, held
from dmpc.problem.problem import Problem
from dmpc.problem.solve import solve

_DAMPING = 1e-10  # less than a controller's, to resolve outputs that the inputs hardly move
_LIMIT_TOL = 1e-9
_MAX_LINEARISATIONS = 20  # in the search for a nonlinear steady state within the limits
# An equation holds if its error is below the first fraction of its own terms, plus the second of
# the largest terms, whose rounding errors reach all equations.
_OWN_TOL, _COUPLED_TOL = 1e-7, 1e-10
# Where all terms are zero, these fractions of the goal and the operating point stand for them.
_OF_GOAL, _OF_ORIGIN = 1e-3, 1e-7
_OF_ORIGIN_NONLINEAR = 1.0  # f is integrated in the plant's units, not in deviations


def steady_state(net: Network, y_ref: Any, *, d: Any = None) -> tuple[Array, Array]:
    """The state and input at which the network rests with the output `y_ref`.

    Of several, it is the one nearest to the operating point within the hard limits. Prices play
    no part. On a nonlinear network the search is local, and starts from the operating point.

    Parameters
    ----------
    net
        A discrete network.
    y_ref, d
        The outputs and the measured disturbances, given as in `MPC.step`.

    Returns
    -------
    x, u
        Stacked vectors, or a column a step if an argument has those.

    Raises
    ------
    ValueError
        It says where no steady state exists, or which limit it would break.

    Examples
    --------
    >>> net = Network(dt=1)
    >>> net.add("tank", A=0.5, B=1, C=2)
    >>> x, u = steady_state(net, 4)
    >>> x.round(9), u.round(9)
    (array([2.]), array([1.]))
    """
    check_whole("steady_state", net)
    y = Signal("y", net._subsystems).series("y_ref", y_ref)
    d = Signal("d", net._subsystems).series("d", d)
    steps = max(y.shape[1], d.shape[1])
    for point in typical_points(net):
        try:
            x, u = _steady_states(net, point, held(y, steps), held(d, steps))
        except ValueError as error:
            failure = error
        else:
            return (x, u) if steps > 1 else (x[:, 0], u[:, 0])
    raise failure


def check_rest(
    where: str, model: ScaledModel, x: Array, u: Array, d: Array, size: float = 0.0
) -> None:
    """Raise unless the state stays, but for rounding in these and in numbers of `size`."""
    origin = _OF_ORIGIN_NONLINEAR if model.transition else _OF_ORIGIN
    terms = abs(x) + abs(model.A) @ abs(x) + abs(model.B) @ abs(u) + abs(model.E) @ abs(d)
    terms += _OF_GOAL * size + origin * origin_size(model)
    drift = _beyond_rounding(model.next(x, u, d) - x, terms)
    if drift.any():
        raise ValueError(
            f"{where}: there is no steady state here: the state of {model.blame(drift)} "
            "keeps moving"
        )


def _steady_states(net: Network, point: Point | None, y: Array, d: Array) -> tuple[Array, Array]:
    """The columns of x and u. A nonlinear network is first linearised at `point`."""
    model = whole_model(net, point and (*point[:2], d[:, 0]))
    goals, d, n_x = model.scale("y", y), model.scale("d", d), model.signals["x"].size
    equilibria = Equilibria(model, diagonal(np.ones(len(y))), _DAMPING)
    limits, points = (
        Limits(model, soft=False, terminal=False),
        np.zeros((n_x + net.n_u, d.shape[1])),
    )
    if not model.transition:
        points = np.vstack(equilibria.nearest(points[:n_x], points[n_x:], goals, model.act("d", d)))
    start = np.concatenate(list(map(model.scale, "xu", model.point)))
    for k, (steady, goal) in enumerate(zip(points.T, goals.T, strict=True)):
        where = "steady_state" + (f", column {k}" if len(points.T) > 1 else "")
        x, u = steady[:n_x], steady[n_x:]
        for _ in range(_MAX_LINEARISATIONS):
            if model.transition:
                steady[:], found = equilibria.nonlinear(steady, goal, 0 * x, d[:, k], start)
                if not found:
                    raise _not_found(where, model, x, u, d[:, k])
            check_rest(where, model, x, u, d[:, k], np.abs(goal).max(initial=0))
            _check_outputs(where, model, x, goal)
            broken = _broken_limit(limits, x, u)
            if broken:
                steady[:] = _within(where, broken, model.linearized(x, u, d[:, k]), limits, steady)
            start = steady.copy()
            if not (broken and model.transition):
                break
        else:
            raise ValueError(f"{where}: the steady state breaks a limit: {broken}")
    return model.unscale("x", points[:n_x])[model.states], model.unscale("u", points[n_x:])


def _not_found(where: str, model: ScaledModel, x: Array, u: Array, d: Array) -> ValueError:
    return ValueError(
        f"{where}: Newton's method found no steady state with these outputs; where it ended, the "
        f"state of {model.blame(model.next(x, u, d) - x)} keeps moving. If there is one, give "
        "x_op and u_op near it"
    )


def _check_outputs(where: str, model: ScaledModel, x: Array, goal: Array) -> None:
    terms = abs(model.C) @ abs(x) + abs(goal)
    if model.transition:
        terms += np.abs(model.scale("x", model.point[0])).max() + origin_size(model)
    miss = _beyond_rounding(model.C @ x - goal, terms)
    if miss.any():
        worst = int(np.abs(miss).argmax())
        part, entry = model.signals["y"].describe(worst, "y")
        wanted, nearest = (model.unscale("y", y)[worst] for y in (goal, model.C @ x))
        raise ValueError(
            f"{where}: no steady state has these outputs; in the nearest, {part} has "
            f"{entry} = {nearest:.6g} for y_ref = {wanted:.6g}. The inputs cannot set all of these "
            "outputs independently"
        )


def _beyond_rounding(error: Array, terms: Array) -> Array:
    allowed = _OWN_TOL * terms + _COUPLED_TOL * terms.max(initial=0)
    return np.where(np.abs(error) <= allowed, 0, error)


def _broken_limit(limits: Limits, x: Array, u: Array) -> str:
    """The limit that is exceeded most, in words, or nothing."""
    rows = limits.rows
    values, terms = rows.at(x, u), abs(rows.x) @ abs(x) + abs(rows.u) @ abs(u)
    excess = np.maximum(values - limits.upper, limits.lower - values)
    broken = np.flatnonzero(excess > _LIMIT_TOL * (terms + abs(rows.origin)))
    if not len(broken):
        return ""
    worst = int(broken[(excess[broken] / (terms + excess)[broken]).argmax()])
    return limits.describe(worst, values[worst])


def _within(where: str, broken: str, model: ScaledModel, limits: Limits, steady: Array) -> Array:
    """The steady state (x, u) with the same outputs that is nearest within the limits."""
    rows, eye = limits.rows, diagonal(np.ones(model.A.shape[0]))
    still = sparse.block_array([[eye - model.A, -model.B], [model.C, None]])
    both = Sparse(sparse.hstack([rows.x, rows.u]))
    room = np.concatenate([limits.upper - rows.origin, rows.origin - limits.lower])
    problem = Problem.from_qp(
        diagonal(nearness(model)),
        np.zeros(len(steady)),
        A=still,
        b=still @ steady,
        C=Sparse(sparse.vstack([both, -both]))[np.isfinite(room)],
        c=room[np.isfinite(room)],
    )
    result = solve(problem, tol=_LIMIT_TOL)
    if result.status != "solved":
        others = "" if result.status == "infeasible" else f" (search for another: {result.status})"
        raise ValueError(f"{where}: the steady state breaks a limit: {broken}{others}")
    return result.z
