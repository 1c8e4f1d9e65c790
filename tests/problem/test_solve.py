"""`solve` on general problems: answers, statuses and histories."""

import pickle

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import sparse

from dmpc import Logistic, Problem, Quadratic, solve
from tests.support import qp_sets
from tests.support.separable_cases import DUAL_METHODS, by_piqp, dense_case, random_qp

METHODS = (*DUAL_METHODS, "newton", "auto")


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("method", METHODS)
def test_agrees_with_piqp(method, seed):
    given = random_qp(seed)
    result, (z, _, mu) = solve(Problem.from_qp(**given), method=method), by_piqp(**given)
    assert result.status == "solved"
    assert_allclose(result.z, z, atol=1e-6 * np.abs(z).max())
    assert_allclose(result.mu, mu, atol=1e-5)
    force = given["A"].T @ result.nu + given["C"].T @ result.mu + result.bound_multipliers
    assert_allclose(given["Q"] @ result.z + given["q"] + force, 0, atol=1e-6)
    assert max(result.primal_residual(), result.dual_residual(), result.duality_gap()) < 1e-6


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("method", ["dg-fast", "auto"])
def test_units_do_not_change_the_answer(method, seed):
    given, rng = random_qp(seed), np.random.default_rng(seed)
    unit, a, c, cost = (10 ** rng.uniform(-6, 6, n) for n in (*(len(given[k]) for k in "qbc"), 1))
    scaled = Problem.from_qp(
        cost * given["Q"] * np.outer(unit, unit),
        cost * given["q"] * unit,
        A=given["A"] * np.outer(a, unit),
        b=given["b"] * a,
        C=given["C"] * np.outer(c, unit),
        c=given["c"] * c,
        lb=given["lb"] / unit,
        ub=given["ub"] / unit,
    )
    result = solve(scaled, method=method)
    assert result.status == "solved"
    assert_allclose(result.z * unit, by_piqp(**given)[0], atol=1e-5)


def test_residuals_are_recomputed():
    result = solve(Problem.from_qp([1, 3], [0, 0], A=[1, 1], b=4, ub=[2, None]))
    assert_allclose(result.bound_multipliers, [4, 0], atol=1e-8)
    result.z[1] += 1
    found = result.primal_residual(), result.dual_residual(), result.duality_gap()
    assert found == pytest.approx((1, 3, 15))


@pytest.mark.parametrize("tol", [1e-3, 1e-6])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("given", "z"),
    [
        ({"Q": [1, 1], "A": [[1, 1], [1, 1 + 1e-6]], "b": [2, 2 + 3e-6]}, [-1, 3]),
        ({"Q": [1, 1], "A": [[1, 0], [0, 1e-9]], "b": [1, 1e-9]}, [1, 1]),
        ({"Q": [1, 1e-20], "A": [[1, 0], [0, 1]], "b": [1, 1]}, [1, 1]),
    ],
    ids=["nearly parallel rows", "a tiny row", "a tiny weight"],
)
def test_small_steps_are_not_convergence(given, z, method, tol):
    result = solve(Problem.from_qp(q=[0, 0], **given), method=method, tol=tol, max_iter=500)
    assert result.status != "solved" or np.allclose(result.z, z, atol=10 * tol)
    assert result.status == "solved" or method != "auto"


@pytest.mark.parametrize("method", DUAL_METHODS)
def test_a_slightly_concave_curve_is_not_a_convex_fit(method):
    """As in LISWET, each row is violated by only 1e-7, but the optimum is far away."""
    n = 10_000
    bends = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[0, 1, 2], shape=(n - 2, n))
    problem = Problem.from_qp(1, -np.sin(np.linspace(0, np.pi, n)), C=bends, c=0)
    assert solve(problem, method=method, tol=1e-3, max_iter=200).status == "max_iter"


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("given", "z"),
    [
        ({}, [1, -1]),
        ({"C": [0, 0], "c": -1e-17}, [1, -1]),
        ({"A": np.zeros((0, 2)), "b": [], "C": [[1, 0], [0, 1]], "c": [np.inf, 1e20]}, [1, -1]),
        ({"A": [[1, 1], [1, 1]], "b": [2, 2]}, [2, 0]),
        ({"lb": [3, None], "ub": [3, None]}, [3, -1]),
        ({"A": [[1, 2], [3, 1]], "b": [0, 0]}, [0, 0]),
    ],
    ids=["no rows", "empty row", "no limit", "repeated", "fixed", "zero"],
)
def test_degenerate_problems(given, z, method):
    result = solve(Problem.from_qp([1, 1], [-1, 1], **given), method=method)
    assert result.status == "solved"
    assert_allclose(result.z, z, atol=1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("size", [1e21, -1e21])
def test_a_far_equality_still_holds(size, method):
    fixed = {"lb": [None, None, size], "ub": [None, None, size]}
    problem = Problem.from_qp(1, [-2 * size] * 3, A=[1, 1, 0], b=size, **fixed)
    result = solve(problem, method=method)
    assert result.status == "solved"
    assert_allclose(result.z / size, [0.5, 0.5, 1], atol=1e-6)


def test_step_sizes_count_no_far_limit():
    given = {"Q": [[2, 1], [1, 2]], "q": 0, "A": [1, 1], "b": 1}
    assert_allclose(Problem.from_qp(**given, ub=1e20).step_sizes().W, [2])


@pytest.mark.parametrize(
    ("given", "z"),
    [
        ({"Q": [1, 1, 0], "q": [-1, -0.5, 0], "constant": 1e18}, [0.95, 0.45, 1]),
        ({"Q": [0, 0, 0], "q": [-1, -2, 0], "constant": 1e12}, [0, 1.4, 1]),
        ({"Q": [1, 1, 1], "q": [-1, -0.5, 1e9]}, [0.95, 0.45, 1]),
        ({"Q": [1, 1, 1e9], "q": [-1, -0.5, 0]}, [0.95, 0.45, 1]),
    ],
    ids=["constant", "constant in a linear program", "linear", "quadratic"],
)
def test_a_large_fixed_cost_excuses_no_error(given, z):
    problem = Problem.from_qp(C=[1, 1, 0], c=1.4, lb=[0, 0, 1], ub=[9, 9, 1], **given)
    result = solve(problem, method="newton")
    assert result.status == "solved"
    assert_allclose(result.z, z, atol=1e-6)


@pytest.mark.parametrize("method", DUAL_METHODS)
def test_a_block_too_large_to_form(method):
    n = 700
    Q = sparse.diags_array([-1.0, 4.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    problem = Problem.from_qp(Q, np.cos(np.arange(n)), A=np.ones(n), b=5)
    sigma = 4 - 2 * np.cos(np.pi / (n + 1))
    assert_allclose(problem.step_sizes().L, [n / sigma], rtol=1e-6)
    result = solve(problem, method=method)
    assert result.status == "solved"
    assert max(result.primal_residual(), result.dual_residual()) < 1e-7


@pytest.mark.parametrize("method", DUAL_METHODS)
def test_a_semidefinite_cost_is_for_newton(method):
    problem = Problem()
    problem.add_block("firm", Quadratic(1))
    problem.add_block("flat", Quadratic([[1, 1], [1, 1]], [1, 0]), lb=-2, ub=2)
    with pytest.raises(ValueError, match=r"strongly convex.*block 'flat'"):
        solve(problem, method=method)
    assert_allclose(solve(problem).z, [0, -2, 2], atol=1e-3)


@pytest.mark.parametrize("cost", [Quadratic(1), Logistic(1, 0, 1)], ids=repr)
def test_conflicts_name_the_limits(cost):
    problem = Problem()
    for name in ("north", "south", "idle"):
        problem.add_block(name, cost, lb=0.8)
    problem.add_rows("supply", C={"north": [0, 1], "south": [1, 1]}, c=[9, 1])
    result = solve(problem)
    assert (result.status, result.objective) == ("infeasible", np.inf)
    assert sorted(sentence.split(" (")[0] for sentence in result.conflicts) == [
        "the lower bound of 'north'",
        "the lower bound of 'south'",
        "the right-hand side c[1] of 'supply'",
    ]
    assert all("by 0.6" in sentence for sentence in result.conflicts)
    assert "'supply'" in repr(result)
    proof = result.certificate
    assert_allclose(problem.C.T @ proof.mu + proof.bounds, 0, atol=1e-9 * proof.margin)
    for method in DUAL_METHODS:
        assert solve(problem, method=method, max_iter=300).status in ("max_iter", "numerical")


def test_newtons_check_of_feasibility_counts_among_the_iterations():
    bends = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[0, 1, 2], shape=(298, 300))
    problem = Problem.from_qp(1, -np.sin(np.linspace(0, np.pi, 300)), C=bends, c=0)
    problem.add_block("not quadratic", Logistic(1, 0, 1))
    result = solve(problem, max_iter=1000, history=True)
    assert len(result.history) - 1 < result.iterations <= 1000


def test_an_unbounded_problem_has_a_ray():
    result = solve(Problem.from_qp([1, 0], [0, -1], C=[1, -1], c=0))
    assert (result.status, result.objective) == ("unbounded", -np.inf)
    assert_allclose(result.ray / result.ray[1], [0, 1], atol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_limits_on_effort(method):
    given = random_qp(0)
    problem = Problem.from_qp(**given)
    result = solve(problem, method=method, max_iter=2)
    assert (result.status, result.iterations) == ("max_iter", 2)
    assert np.all((given["lb"] <= result.z) & (result.z <= given["ub"]))
    assert solve(problem, method=method, time_limit=1e-9).status == "time_limit"


@pytest.mark.parametrize("method", DUAL_METHODS)
def test_warm_starts(method):
    problem = dense_case(1).problem
    cold = pickle.loads(pickle.dumps(solve(problem, method=method, tol=1e-8)))
    for start in (cold, (cold.nu, cold.mu)):
        assert solve(problem, method=method, warm_start=start).iterations <= 1
    far = solve(problem, method=method, warm_start=(cold.nu + 1e14, cold.mu), max_iter=20_000)
    assert far.status != "solved" or np.allclose(far.z, cold.z, atol=1e-6)
    at_rest = Problem.from_qp([1, 1], [0, 0], A=[1, 1], b=0)
    assert solve(at_rest, method=method, warm_start=([1], [])).z.tolist() == [0, 0]


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"method": "fast"}, ValueError, "method must be one of"),
        ({"tol": 0}, ValueError, "tol"),
        ({"max_iter": 1.5}, TypeError, "max_iter"),
        ({"warm_start": 1.0}, TypeError, "warm_start must be"),
        ({"warm_start": ([1, 2], [])}, ValueError, "warm_start: nu must have length 1"),
        ({"warm_start": ([np.nan], [])}, ValueError, "warm_start: nu holds NaN"),
        ({"problem": {}}, TypeError, "must be a Problem"),
        ({"problem": Problem()}, ValueError, "no variables"),
    ],
)
def test_misuse_is_named(arguments, error, message):
    with pytest.raises(error, match=message):
        solve(**{"problem": Problem.from_qp(1, [0, 0], A=[1, 1], b=1)} | arguments)


@pytest.mark.parametrize("max_iter", [5, None])
@pytest.mark.parametrize("method", DUAL_METHODS)
def test_the_history_ends_at_the_result(method, max_iter):
    case = dense_case(2)
    result = solve(case.problem, method=method, max_iter=max_iter, history=True)
    history, (value, gradient) = result.history, case.dual(np.append(result.nu, result.mu))
    gradient[case.equalities :] = gradient[case.equalities :].clip(0)
    assert len(history) == result.iterations + 1
    assert history.dual[0] == pytest.approx(case.dual(0 * case.g)[0])
    assert (history.dual[-1], history.primal[-1]) == pytest.approx((value, result.objective))
    assert history.infeasibility[-1] == pytest.approx(np.linalg.norm(gradient), abs=1e-8)
    ax = history.plot(ax=Figure().subplots())
    assert_allclose(ax.lines[2].get_ydata(), history.infeasibility)


def test_newton_has_an_empty_history():
    problem = dense_case(0).problem
    assert solve(problem).history is None
    with pytest.raises(ValueError, match="history is empty"):
        solve(problem, method="newton", history=True).history.plot()


@pytest.mark.parametrize("path", qp_sets.files(), ids=lambda path: path.stem)
def test_public_problems(path):
    case = qp_sets.load(path)
    problem = Problem.from_qp(**case.arguments)
    results = [solve(problem)]
    assert results[0].status == "solved"
    if path.stem.startswith(("LISWET", "POWELL", "QPC", "KSIP", "DUAL")):
        results += [solve(problem, method=method, max_iter=300) for method in ("dg", "dg-fast")]
    for result in results:
        if result.status == "solved":
            assert max(case.error(result.z), case.violation(result.z)) < 1e-5


@pytest.mark.parametrize(
    ("method", "reported"), [("dual-cg", "dg-fast"), ("interior-point", "newton"), ("dg", "dg")]
)
def test_the_log_and_the_fields_names_for_the_methods(method, reported, capsys):
    problem = dense_case(0).problem
    quiet = solve(problem, method=reported)
    assert capsys.readouterr().out == ""
    result, lines = (
        solve(problem, method=method, verbose=True),
        capsys.readouterr().out.splitlines(),
    )
    assert (result.method, result.z.tolist()) == (reported, quiet.z.tolist())
    assert f"{len(result.z)} variables" in lines[0]
    assert 3 <= sum(line.split()[0].isdigit() for line in lines) <= 30
    assert lines[-1].startswith(f"solved after {quiet.iterations} iterations")


def test_the_log_says_why_dual_cg_hands_over(capsys):
    result = solve(Problem.from_qp(1, [0], C=[[1], [-1]], c=[0, -1]), verbose=True)
    assert result.status == "infeasible"
    assert "hand-over to the interior-point method at iteration" in capsys.readouterr().out
    with pytest.raises(TypeError, match="verbose must be True or False"):
        solve(Problem.from_qp(1, [0]), verbose="yes")
