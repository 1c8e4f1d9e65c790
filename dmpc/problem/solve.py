"""Solving a `Problem`, in one process or across MPI ranks."""

from __future__ import annotations

import time
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dmpc._types import Array
from dmpc.comm.link import connect
from dmpc.problem.conflicts import Proof, conflicts
from dmpc.problem.partition import Partition, check_same
from dmpc.problem.problem import Problem
from dmpc.problem.result import Result
from dmpc.qp import inputs
from dmpc.qp.general import Outcome
from dmpc.qp.separable import Separable
from dmpc.qp.status import Status
from dmpc.solvers.budget import Budget
from dmpc.solvers.dual_gradient.history import History, Recorder
from dmpc.solvers.general import solve_general
from dmpc.solvers.log import Log
from dmpc.solvers.settings import Settings, positive_number

_TOUCHING = 1e-9  # a distance from a bound that counts as none, even where z is zero
_ROUNDING = 1e-13  # a bound's multiplier below this part of the gradient's terms is noise
_FAR_FROM_BOUND = 1e-3  # relative to z; there a user's gradient must vanish
_STATIONARY = 1e-8  # as far as differences of a gradient can make it


def solve(
    problem: Problem,
    *,
    method: str = "auto",
    tol: float = 1e-6,
    max_iter: int | None = None,
    time_limit: float | None = None,
    warm_start: Result | tuple[ArrayLike, ArrayLike] | None = None,
    history: bool = False,
    comm: Any = None,
    timeout: float = 60.0,
    verbose: bool = False,
) -> Result:
    """Solve a separable convex problem. A numerical outcome is a status, never an exception.

    Parameters
    ----------
    method : {"auto", "dual-cg", "interior-point", "dg", "dg-central"}
        The dual methods need a strongly convex cost, and the interior point a quadratic one.
        "dg-fast" and "newton" are other names for "dual-cg" and "interior-point".
    tol : float
        The relative accuracy of z and of the cost.
    max_iter, time_limit : optional
        The most iterations and the most seconds.
    warm_start : Result or (nu, mu), optional
        From a problem of the same sizes.
    history : bool
        Record each iteration of a dual gradient method.
    comm : mpi4py communicator, optional
        Every rank gives the whole problem, works on its part, and gets the whole result.
    timeout : float
        The seconds that a rank waits for another before it raises `CommunicationError`.
    verbose : bool
        Print the problem's size, selected iterations, any hand-over, and the outcome.

    Examples
    --------
    >>> solve(Problem.from_qp([1, 3], [0, 0], A=[1, 1], b=4)).z.round(6)
    array([3., 1.])
    """
    started = time.perf_counter()
    link = connect(comm, timeout)
    with link.together("solve"):
        positive_number("timeout", timeout)
        settings = Settings(method, tol, max_iter, time_limit, verbose)
        whole = _checked(problem, settings.method)
        start = _start(problem, warm_start)
    sizes = [(term.name, term.cost.size) for term in whole.terms]
    options = settings, bool(history), start is None
    check_same(link, whole, whole.logistic[0].data, whole.logistic[1], sizes, options)

    part, names = Partition(whole, link), list(problem._blocks)
    names, start = [names[i] for i in part.blocks], start and part.own(*start)
    log = Log(link, len(whole.q), len(whole.upper)) if verbose else None
    budget = Budget(settings.max_iter, settings.deadline(started), link, log)
    record = Recorder() if history else None
    outcome = part.join(solve_general(whole, part.qp, names, settings, budget, start, record))
    result = _result(
        problem, whole, outcome, record.history(link) if record else None, tol, started
    )
    if log:
        log.outcome(result.status, result.iterations, result.objective)
    return result


def _checked(problem: Problem, method: str) -> Separable:
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must be a Problem, got {type(problem).__name__}; Problem.from_qp makes one "
            "from matrices"
        )
    qp = problem._qp
    if not len(qp.q):
        raise ValueError("the problem has no variables; add some with add_block")
    if qp.terms and method == "newton":
        raise ValueError(
            f"the interior-point method ('newton') needs quadratic costs, but block "
            f"{qp.terms[0].name!r} has another; use method='auto'"
        )
    return qp.without_far_limits()


def _start(problem: Problem, warm_start: Any) -> tuple[Array, Array] | None:
    """z, and the multipliers of the rows followed by those of the bounds."""
    if warm_start is None or warm_start is False:
        return None
    n, sizes = problem._size, (len(problem.b), len(problem.c))
    if isinstance(warm_start, Result):
        if warm_start.status in (Status.INFEASIBLE, Status.UNBOUNDED, Status.NUMERICAL):
            return None
        given = warm_start.z, warm_start.nu, warm_start.mu, warm_start.bound_multipliers
    elif isinstance(warm_start, tuple | list) and len(warm_start) == 2:
        given = np.zeros(n), warm_start[0], warm_start[1], np.zeros(n)
    else:
        raise TypeError(f"warm_start must be a Result or a pair (nu, mu), got {warm_start!r:.80}")
    z, nu, mu, bounds = (
        inputs.finite_vector(f"warm_start: {name}", 0.0 if value is None else value, size)
        for name, value, size in zip(
            ("z", "nu", "mu", "bounds"), given, (n, *sizes, n), strict=True
        )
    )
    return z, np.concatenate([nu, mu.clip(0.0), bounds])


@np.errstate(over="ignore", invalid="ignore")
def _result(
    problem: Problem,
    qp: Separable,
    outcome: Outcome,
    history: History | None,
    tol: float,
    started: float,
) -> Result:
    status, z, split = outcome.status, outcome.z, problem._split
    rows = np.where(np.isfinite(qp.upper), outcome.multipliers, 0.0)
    rows[split:] = rows[split:].clip(0.0)
    bounds, unbalanced = _bound_multipliers(qp, z, rows, outcome.method)
    if status == Status.SOLVED:
        _check_minimisers(qp, unbalanced, tol)
    proof = None
    if outcome.certificate is not None:
        weights, of_bounds, margin = outcome.certificate
        proof = Proof(weights[:split], weights[split:], of_bounds, margin)
    endless = {Status.INFEASIBLE: np.inf, Status.UNBOUNDED: -np.inf}
    return Result(
        status=status,
        z=z,
        nu=rows[:split],
        mu=rows[split:],
        bound_multipliers=bounds,
        objective=endless[status] if status in endless else qp.value(z),
        iterations=outcome.iterations,
        method=outcome.method,
        history=history,
        conflicts=[] if proof is None else conflicts(problem, proof),
        certificate=proof,
        ray=outcome.ray,
        solve_time=time.perf_counter() - started,
        _qp=qp,
    )


def _bound_multipliers(qp: Separable, z: Array, rows: Array, method: str) -> tuple[Array, Array]:
    """The part of −∇f − Gᵀλ that bounds take up, and its relative size away from any bound."""
    gradient = qp.gradient(z)
    rest = -(gradient + qp.G.T @ rows)
    terms = np.abs(gradient) + abs(qp.P) @ np.abs(z) + abs(qp.G.T) @ np.abs(rows)
    relative, size = np.abs(rest) / np.where(terms > 0, terms, 1.0), np.abs(z).max()
    room = np.where(rest > 0, qp.ub - z, z - qp.lb)
    # An interior point never touches a bound: there a multiplier counts if it outweighs the room.
    near = room <= relative * size + _TOUCHING if method == "newton" else room < np.inf
    bounds = np.where(near & (relative > _ROUNDING), rest, 0.0)
    return bounds, np.abs(rest) * (room > _FAR_FROM_BOUND * size) / (np.max(terms) or 1.0)


def _check_minimisers(qp: Separable, unbalanced: Array, tol: float) -> None:
    for name, index, _ in qp.custom:
        if not unbalanced[index].max() <= max(tol, _STATIONARY):
            raise ValueError(
                f"block {name!r}: the cost's gradient does not vanish at its minimiser. Do its "
                "gradient and minimize belong to the same smooth, convex function?"
            )
