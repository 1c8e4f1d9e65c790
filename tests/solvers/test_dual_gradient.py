"""The paper's method, its theory, and the paper's form of a controller's problem."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import dmpc
from dmpc import Problem, Quadratic, solve
from dmpc.comm.link import Link
from dmpc.qp.general import QP, Monitored
from dmpc.solvers.budget import Budget
from dmpc.solvers.dual_gradient.method import DualGradient
from tests.support.separable_cases import by_piqp, dense_case

seeds = pytest.mark.parametrize("seed", range(4))


def multipliers(problem, count, method="dg", **options):
    result = solve(problem, method=method, max_iter=count, **options)
    assert result.iterations == count
    return np.append(result.nu, result.mu)


@seeds
def test_step_sizes(seed):
    case = dense_case(seed)
    sizes, (L, W, L_d) = case.problem.step_sizes(), case.weights()
    graph = np.array([[case.G[np.ix_(j, i)].any() for i in case.columns] for j in case.rows])
    assert_allclose(sizes.L, L, rtol=1e-12, atol=1e-300)
    assert_allclose(sizes.W, W[: len(case.rows)], rtol=1e-12)
    assert sizes.L_d == pytest.approx(L_d, rel=1e-12)
    assert sizes.omega == max(*graph.sum(0), *graph.sum(1))


@seeds
@pytest.mark.parametrize("method", ["dg", "dg-central"])
def test_iterates_are_the_papers(method, seed):
    case = dense_case(seed)
    _, W, L_d = case.weights()
    expected = case.iterates(W if method == "dg" else L_d, 60)
    for k in (1, 2, 25, 60):
        assert_allclose(multipliers(case.problem, k, method), expected[k], atol=1e-12)
    halfway = solve(case.problem, method=method, max_iter=30)
    assert_allclose(halfway.z, case.minimiser(expected[30]), atol=1e-12)
    resumed = multipliers(case.problem, 30, method, warm_start=halfway)
    assert_allclose(resumed, expected[60], atol=1e-12)


def test_large_dense_blocks_give_the_same_iterates():
    rng = np.random.default_rng(0)
    G = rng.standard_normal((400, 600)) * np.kron(rng.random((20, 20)) < 0.6, np.ones((20, 30)))
    G[7], g, q = 0, rng.random(400), rng.standard_normal(600)
    problem = Problem.from_qp(1, q, C=G, c=g)
    lam, step = np.zeros(400), np.linalg.norm(G, 2) ** -2
    for _ in range(10):
        lam = np.maximum(lam + step * (G @ -(q + G.T @ lam) - g), 0)
    assert_allclose(multipliers(problem, 10, "dg-central"), lam, atol=1e-12)


@seeds
def test_descent_lemma(seed):
    case, rng = dense_case(seed), np.random.default_rng(seed)
    W = np.zeros(len(case.g))
    for rows, weight in zip(case.rows, case.problem.step_sizes().W, strict=True):
        W[rows] = weight
    scaled = case.G / np.sqrt(W)[:, None]
    worst = np.linalg.eigh(scaled @ np.linalg.solve(case.Q, scaled.T))[1][:, -1] / np.sqrt(W)
    for h in (worst, *rng.standard_normal((20, len(W)))):
        lam = rng.standard_normal(len(W))
        value, gradient = case.dual(lam)
        assert case.dual(lam + h)[0] >= value + gradient @ h - W @ h**2 / 2 - 1e-10


def test_the_descent_lemma_is_tight():
    """With ω entries √σ_i in each row and column, it is an equality along h = 1."""
    sigma, omega = np.arange(1.0, 8.0), 3
    G = sum(np.roll(np.eye(7), k, axis=1) for k in range(omega)) * np.sqrt(sigma)
    problem = Problem.from_qp(sigma, np.zeros(7), A=G, b=np.ones(7))
    sizes, h = problem.step_sizes(), np.ones(7)
    assert sizes.omega == omega
    assert h @ (G / sigma) @ G.T @ h == pytest.approx(sizes.W @ h**2)
    # The gradient at λ = 0 lies along h, so one step gains exactly ½‖λ¹‖²_W and ends the solve.
    result = solve(problem, method="dg", max_iter=1, history=True)
    assert result.status == "solved"
    assert np.diff(result.history.dual) == pytest.approx(sizes.W @ result.nu**2 / 2)


@seeds
def test_ascent_and_distances(seed):
    case = dense_case(seed)
    z, nu, mu = by_piqp(**case.problem.to_qp())
    W, best = case.weights()[1], np.append(nu, mu)
    optimum, sigma = case.dual(best)[0], np.linalg.eigvalsh(case.Q)[0]
    results = [solve(case.problem, method="dg", max_iter=1)]
    for _ in range(12):
        results.append(solve(case.problem, method="dg", max_iter=1, warm_start=results[-1]))
    for before, after in pairwise(results):
        old, new = (np.append(result.nu, result.mu) for result in (before, after))
        assert case.dual(new)[0] >= case.dual(old)[0] + W @ (new - old) ** 2 / 2
        assert W @ (new - best) ** 2 <= W @ (old - best) ** 2
        assert sigma / 2 * np.sum((after.z - z) ** 2) <= optimum - case.dual(new)[0]


@seeds
def test_the_last_iterate_converges_at_the_rate_of_the_active_rows(seed):
    case = dense_case(seed)
    z, nu, mu = by_piqp(**case.problem.to_qp())
    best, W = np.append(nu, mu), case.weights()[1]
    active = (case.G / np.sqrt(W)[:, None])[np.abs(best) > 1e-7]
    rate = 1 - np.linalg.eigvalsh(active @ np.linalg.solve(case.Q, active.T))[0]
    k = int(np.log(1e-4) / np.log(rate))
    early, late = (solve(case.problem, method="dg", max_iter=n, history=True) for n in (k // 2, k))
    history, span = late.history, k - k // 2
    gaps = case.dual(best)[0] - history.dual
    shrinks = (
        np.sqrt(gaps[k] / gaps[k // 2]),
        history.infeasibility[k] / history.infeasibility[k // 2],
        np.linalg.norm(late.z - z) / np.linalg.norm(early.z - z),
        history.rate**span,
    )
    assert_allclose(np.log(shrinks) / span, np.log(rate), rtol=0.15)


def test_a_change_travels_one_block_an_iteration():
    def chain(first):
        problem = Problem()
        for i in range(12):
            problem.add_block(f"z{i}", Quadratic(1 if i else first, np.sin(i + 1)))
        for j in range(11):
            problem.add_rows(f"r{j}", A={f"z{j}": 1, f"z{j + 1}": -1}, b=0)
        return problem

    for k in (1, 4, 8):
        reached = multipliers(chain(1), k) != multipliers(chain(3), k)
        assert np.flatnonzero(reached).tolist() == list(range(k))


def soft_qp():
    """Rows: dynamics, a cost in one block, a cost across both, a soft range, a hard range."""
    G = np.array([[1, -1, 0, 0], [1, 2, 0, 0], [0, 1, 0, -1], [0, 0, 1, 1], [1, 0, 1, 0]], float)
    return QP(
        P=sparse.csr_array(np.diag([1.0, 0.0, 2.0, 1.0])),
        q=np.array([1.0, 0.0, -9.0, -4.0]),
        lb=np.array([-1.0, -np.inf, -np.inf, -np.inf]),
        ub=np.array([1.0, np.inf, np.inf, 0.5]),
        G=sparse.csr_array(G),
        lower=np.array([0.5, 3.0, 1.0, -1.0, -2.0]),
        upper=np.array([0.5, 3.0, 1.0, 1.0, 2.0]),
        compliance=np.array([0.0, 0.5, 0.25, 0.5, 0.0]),
        variable_block=np.array([0, 0, 1, 1]),
        row_block=np.array([0, 0, 2, 1, 3]),
        structural=np.arange(5) == 0,
        constant=1.5,
    )


def budget(max_iter=None):
    return Budget(max_iter, np.inf, Link())


def paper_form(qp):
    return Problem._from_share(qp, ["left", "right"], ["left", "right", "gap", "supply"])


def test_the_papers_form():
    problem = paper_form(soft_qp())
    assert list(problem.costs) == ["left", "right", "right (slack)", "gap (slack)"]
    assert_allclose(problem.costs["left"].Q, [[3, 4], [4, 8]])
    assert_allclose(problem.to_qp()["q"], [-5, -12, -9, -4, 0, 0])
    assert problem.constant == 1.5 + 9
    assert_allclose(problem.A.toarray(), [[1, -1, 0, 0, 0, 0], [0, 1, 0, -1, -1, 0]])
    assert problem.c.tolist() == [1, 1, 2, 2, 1, 1, 0.5]
    assert problem.inequalities("left").tolist() == [4, 5]
    assert problem.inequalities("right").tolist() == [0, 1, 6]
    assert np.isinf([problem.to_qp()["lb"], problem.to_qp()["ub"]]).all()


@pytest.mark.parametrize("central", [False, True])
def test_the_method_on_a_soft_qp(central):
    qp = soft_qp()
    method, watch = (
        DualGradient(qp, central),
        Monitored(np.array([[0], [2]]), np.array([2, np.inf])),
    )
    moved = replace(qp, lower=qp.lower - 1, upper=qp.upper - 1)
    for case in (qp, moved, replace(qp, ub=np.full(4, np.inf))):
        outcome = method.solve(case, 1e-6, budget(), watch)
        z, y = outcome.z, outcome.multipliers
        assert outcome.status == "solved"
        assert_allclose(z, by_piqp(**paper_form(case).to_qp())[0][:4], atol=1e-6)
        excess = case.G @ z - np.clip(case.G @ z, case.lower, case.upper)
        assert_allclose(case.compliance * y, excess, atol=1e-6)
        assert method.solve(case, 1e-3, budget(), watch, (z, y)).iterations == 0
    same = solve(paper_form(qp), method=outcome.method, max_iter=7)
    assert_allclose(method.solve(qp, 1e-6, budget(7)).z, np.clip(same.z[:4], qp.lb, qp.ub))


def test_a_controller_runs_dg_on_the_problem_that_it_shows():
    net = dmpc.Network(dt=1)
    for name in ("left", "right"):
        net.add(name, A=1, B=1, u_min=-5, u_max=5)
    net.couple(source="left", target="right", A=0.2)
    net.constrain("supply", u={"left": 1, "right": 1}, upper=1)
    mpc, x = dmpc.MPC(net, 3, method="dg", max_iter=9), [-3, -4]
    z = solve(mpc.problem(x), method="dg", max_iter=9).z
    assert_allclose(mpc.solve(x).inputs, z.reshape(2, 3, 2)[:, :, 0], atol=1e-12)
