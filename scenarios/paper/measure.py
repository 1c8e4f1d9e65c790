"""The optimum of a random problem, and the iterations that a method needs to come near it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

import dmpc
from scenarios.paper.problems import Instance

_CHUNK = 1000  # the fewest iterations between two looks at the cost
_UNREACHABLE = 1e-12  # as `tol`, it leaves the stop to the paper's rule


class Optimum(NamedTuple):
    """f* lies between `value`, a dual value, and `value + gap`, the cost of a feasible point."""

    value: float
    gap: float
    result: dmpc.Result


class Trace(NamedTuple):
    """A run from λ = 0: relative gaps to f* and the infeasibility, for k = 0, 1, …."""

    primal_gap: NDArray[np.float64]
    dual_gap: NDArray[np.float64]
    infeasibility: NDArray[np.float64]


def certified_optimum(instance: Instance) -> Optimum:
    """Solve by `dg-fast`, and bracket f* without trusting the solver's own stop test."""
    from scipy.linalg import cho_factor, cho_solve

    problem, interior = instance
    result = dmpc.solve(problem, method="dg-fast", tol=1e-8, history=True)
    A, b, C, c = problem.A, problem.b, problem.C, problem.c
    costs = [(cost, problem.variables(name)) for name, cost in problem.costs.items()]

    # Below: the Lagrangian at z, less the most that strong convexity lets it fall from there.
    z, prices = result.z, A.T @ result.nu + C.T @ result.mu
    lower = result.nu @ (A @ z - b) + result.mu @ (C @ z - c)
    for cost, index in costs:
        slope = cost.gradient(z[index]) + prices[index]
        lower += cost.value(z[index]) - slope @ slope / (2 * cost.sigma)

    # Above: z moved onto the equalities, then towards the interior until the inequalities hold.
    z = z - A.T @ cho_solve(cho_factor((A @ A.T).toarray()), A @ z - b)
    excess = np.maximum(C @ z - c, 0.0)
    z += np.max(excess / (excess + c - C @ interior)) * (interior - z)
    gap = sum(cost.value(z[index]) for cost, index in costs) - lower
    if not abs(gap) <= 1e-7 * abs(lower):
        raise RuntimeError(f"f* = {lower:.10g} is not certified: the duality gap is {gap:.3g}")
    return Optimum(float(lower), float(gap), result)


def trace(problem: dmpc.Problem, method: str, optimum: float, eps: float, cap: int) -> Trace:
    """Run `dg` or `dg-central` until |f(zᵏ) − f*| ≤ ε |f*|, or for `cap` iterations."""
    pieces = []
    for piece in _pieces(problem, method, optimum, cap):
        near = np.flatnonzero(piece[0] <= eps)
        pieces.append(piece[:, : near[0] + 1] if len(near) else piece)
        if len(near):
            break
    return Trace(*np.hstack(pieces))


def _pieces(
    problem: dmpc.Problem, method: str, optimum: float, cap: int
) -> Iterator[NDArray[np.float64]]:
    """These methods remember only λ, so a warm start continues a run exactly."""
    result, done = None, 0
    while done < cap:
        count = min(_CHUNK + done // 10, cap - done)
        result = dmpc.solve(
            problem,
            method=method,
            tol=_UNREACHABLE,
            max_iter=count,
            warm_start=result,
            history=True,
        )
        yield np.array(relative(result, optimum))[:, 1 if done else 0 :]
        if result.status != "max_iter":
            return
        done += count


def relative(result: dmpc.Result, optimum: float) -> Trace:
    """The history of `result`, measured against f*."""
    history = result.history
    if history is None:
        raise ValueError("the result has no history; solve with history=True")
    primal, dual = np.abs(history.primal - optimum), optimum - history.dual
    return Trace(primal / abs(optimum), dual / abs(optimum), history.infeasibility)


def iterations(problem: dmpc.Problem, method: str, best: Optimum, eps: float, cap: int) -> float:
    """The iterations to an ε-solution, or infinity if `cap` is not enough.

    The cost under `dg-fast` swings about f*, so its count is the first k from which the cost
    stays within ε. For the other methods it is the first k within ε, as in the paper.
    """
    if method == "dg-fast":
        outside = np.flatnonzero(relative(best.result, best.value).primal_gap > eps)
        return float(outside.max(initial=-1) + 1)
    gaps = trace(problem, method, best.value, eps, cap).primal_gap
    return float(len(gaps) - 1) if gaps[-1] <= eps else np.inf
