"""Newton's method on problems that have a solution."""

import math
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from dmpc._jit import kernel
from dmpc.qp.general import Monitored
from dmpc.solvers.interior_point.general import InteriorPoint, prepare
from tests.support import qp_cases as cases
from tests.support.qp_cases import control, make, solve

pytestmark = pytest.mark.filterwarnings("error")
INF = np.inf
DOUBLE = [[1, 1], [0, 1]], [[0.5], [1]]


def speed_limited():
    return control(*DOUBLE, [10, 0], 10, x_max=[INF, 1.5], u_max=1)


@pytest.mark.parametrize(
    ("qp", "z", "multipliers"),
    [
        (make([2], [-2]), [1], []),
        (make([1, 1], [-3, -4], [[1, 1]], upper=1), [0, 1], [3]),
        (make([1], [1], [[0]], upper=-1e-17), [-1], [0]),
        (make([1], [0], [[-2], [1]], upper=[-4, 5]), [2], [1, 0]),
        (make([1, 1], [0, 0], [[1, 1], [-2, -2]], upper=[2, -4]), [1, 1], [0, 0.5]),
        (make([1, 1], [0, 0], [[1, 1]], lower=3, lb=[1, -INF], ub=[1, INF]), [1, 2], [-2]),
        (make([1], [-3], [[1]], upper=1, compliance=1), [2], [1]),
        (make([0], [0], [[1], [1]], [0, 3], [0, 3], compliance=[1, 2]), [1], [1, -1]),
        (make([0, 0], [-1, -2], [[1, 1]], upper=1, lb=0, ub=[1e9, 1e20]), [0, 1], [2]),
        (make([1, 1], [0, 1], lb=0), [0, 0], []),
        (make([1, 1], [0, 0], [[1, 1]], upper=1), [0, 0], [0]),
    ],
    ids=[
        "no rows",
        "inequality",
        "empty row",
        "rows of one entry",
        "equality as two rows",
        "fixed variable",
        "soft limit",
        "costs as rows",
        "huge bounds",
        "degenerate",
        "all zero",
    ],
)
def test_small_problems(qp, z, multipliers):
    outcome = solve(qp)
    assert (outcome.status, outcome.method) == ("solved", "newton")
    assert outcome.z == pytest.approx(z, abs=1e-6)
    assert outcome.multipliers == pytest.approx(multipliers, abs=1e-6)


def test_redundant_equalities():
    rows = [[1, 1, 0], [0, 1, 1], [1, 2, 1], [1, 1, 0]]
    outcome = solve(make([1, 1, 1], [0, 0, 0], rows, [1, 1, 2, 1], [1, 1, 2, 1]))
    assert outcome.z == pytest.approx([1 / 3, 2 / 3, 1 / 3])


def test_a_huge_bound_can_bind():
    outcome = solve(make([0, 0], [-1, 1], [[1, 1]], lower=1, lb=0, ub=[1e9, 1]))
    assert (outcome.status, outcome.z[0]) == ("solved", pytest.approx(1e9))


def test_a_state_without_weight_gets_none():
    outcome = solve(*control(*DOUBLE, [1, 0], 2, Q=[1, 0]))
    assert outcome.z[::3] == pytest.approx([-34 / 61, -4 / 61], abs=1e-8)


@pytest.mark.parametrize("size", [1e-300, 1e-20, 1e15])
def test_the_size_of_the_vectors_does_not_matter(size):
    outcome = solve(*control([[1]], [[1]], [size], 2, u_max=max(size, 1)))
    assert (outcome.status, outcome.z[0] / size) == ("solved", pytest.approx(-0.6, abs=2e-4))


@pytest.mark.parametrize("tol", [1e-3, 1e-6])
@pytest.mark.parametrize("weight", [1, 1e-10])
def test_watched_variable_that_hardly_counts_in_the_cost(tol, weight):
    """Its optimum lies on a bound with no force, where the error is the gap's square root."""
    qp = make([weight, 1], [-weight, -1e3], lb=-1, ub=1)
    outcome = solve(qp, tol=tol, monitored=Monitored(np.array([[0]]), np.array([2.0])))
    assert (outcome.status, outcome.z[0]) == ("solved", pytest.approx(1, abs=2 * tol))


def test_ill_conditioned_rows_are_not_solved_by_missing_them():
    """The best convex fit to a root is a line. Missing rows a little would save a third."""
    n = 10_000
    count = np.arange(n + 2)
    data = np.sqrt(count / (n + 1)) + 0.1 * np.sin(count + 1)
    G = sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n, n + 2))
    outcome = solve(make(np.ones(n + 2), -data, G, lower=0))
    assert outcome.status == "solved"
    assert outcome.z == pytest.approx(np.polyval(np.polyfit(count, data, 1), count), abs=1e-6)


@pytest.mark.parametrize("seed", range(120))
def test_random_programs_in_any_units(seed):
    qp, optimum = cases.random_general(seed)
    scaled, units = cases.rescaled(qp, seed)
    outcome = solve(scaled)
    assert outcome.status == "solved"
    assert cases.objective(qp, outcome.z * units) == pytest.approx(optimum, rel=1e-6, abs=1e-9)
    assert cases.violation(qp, outcome.z * units) < 1e-6


@pytest.mark.parametrize("seed", range(150))
def test_random_controllers_in_any_units(seed):
    qp, inputs = cases.random_control(seed)
    scaled, units = cases.rescaled(qp, seed)
    first = inputs.index[:, 0]
    outcome = solve(scaled, Monitored(inputs.index, inputs.span / units[first]))
    if not cases.is_feasible(qp):
        assert outcome.status == "infeasible"
        cases.check_certificate(scaled, outcome.certificate)
        return
    assert outcome.status == "solved"
    assert cases.violation(qp, outcome.z * units) < 1e-6
    if (best := cases.reference(qp)) is not None:
        span = np.where(
            np.isfinite(inputs.span), inputs.span, np.abs(best[inputs.index]).max(axis=1)
        )
        assert np.all(np.abs(outcome.z * units - best)[first] <= 1e-4 * span + 1e-9)


def test_limits_on_iterations_and_time():
    qp, inputs = speed_limited()
    short = solve(qp, inputs, max_iter=3)
    late = solve(qp, inputs, deadline=time.perf_counter())
    assert (short.status, short.iterations, late.status) == ("max_iter", 3, "time_limit")
    assert all(np.all((qp.lb <= z) & (z <= qp.ub)) for z in (short.z, late.z))
    assert cases.violation(qp, short.z) < cases.violation(qp, late.z) / 10


def test_a_good_guess_saves_iterations_and_a_bad_one_does_no_harm():
    qp, inputs = speed_limited()
    cold = solve(qp, inputs)
    warm = solve(qp, inputs, start=(cold.z, cold.multipliers))
    assert warm.iterations < cold.iterations
    for guess in (0.0, -1e3, 1e12, math.nan):
        outcome = solve(qp, inputs, start=(np.full(30, guess), np.full(20, guess)))
        assert (outcome.status, outcome.z[0:9:3]) == (
            "solved",
            pytest.approx([-1, -0.5, 0], abs=2e-4),
        )


def test_a_solve_leaves_no_trace():
    qp, inputs = speed_limited()
    solver = InteriorPoint(qp)
    before = cases.solve(qp, inputs, by=solver)
    hopeless = replace(qp, lower=qp.lower + 9, upper=qp.upper + 9)
    assert cases.solve(hopeless, inputs, by=solver).status == "infeasible"
    assert np.array_equal(cases.solve(qp, inputs, by=solver).z, before.z)


def test_two_threads():
    problems = [cases.random_control(seed, subsystems=12) for seed in range(6)]
    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(lambda problem: solve(*problem), problems))
    for problem, outcome in zip(problems, together, strict=True):
        assert np.array_equal(solve(*problem).z, outcome.z)


def test_no_solve_compiles_after_prepare():
    prepare()
    for seed in range(6):
        solve(*cases.random_control(seed, subsystems=12))
        solve(cases.random_general(seed)[0])
    loaded = [k for module in kernel._kernels.values() for k in module if k.overloads]
    assert {len(k.overloads) for k in loaded} == {1}
