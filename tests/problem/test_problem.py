"""Building a Problem, and the local costs."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, sparse

import dmpc
from dmpc import Logistic, Problem, Quadratic
from tests.support.separable_cases import (
    DUAL_METHODS,
    Cosh,
    SolvedCosh,
    by_slsqp,
    dense_case,
    mixed_problem,
    random_qp,
)

MIXED_BOUNDS = [(-0.5, None)] * 2 + [(None, 0.2)] * 2 + [(None, None)] * 2 + [(None, 1)]


def test_blocks_and_rows_are_stacked_in_order():
    case = dense_case(0)
    problem, qp = case.problem, case.problem.to_qp()
    assert list(qp) == ["Q", "q", "A", "b", "C", "c", "lb", "ub"]
    assert_allclose(qp["Q"].toarray(), case.Q)
    assert_array_equal(sparse.vstack([problem.A, problem.C]).toarray(), case.G)
    assert_array_equal(np.concatenate([problem.b, problem.c]), case.g)
    assert_allclose(linalg.block_diag(*(cost.Q for cost in problem.costs.values())), case.Q)
    assert_array_equal(problem.variables("z2"), case.columns[2])
    assert problem.equalities("r1").tolist() == [1]
    assert problem.inequalities("r1").tolist() == [2, 3]


@pytest.mark.parametrize("kind", [np.array, sparse.csr_array, sparse.csc_matrix, sparse.coo_array])
def test_from_qp_and_to_qp_are_inverses(kind):
    given = random_qp(1)
    given["c"][0] = np.inf
    back = Problem.from_qp(**given | {key: kind(given[key]) for key in "QAC"}).to_qp()
    for key, value in given.items():
        assert_allclose(back[key].toarray() if key in "QAC" else back[key], value, rtol=1e-15)


def test_from_qp_finds_blocks_that_are_not_adjacent():
    problem = Problem.from_qp([[2, 0, 1], [0, 5, 0], [1, 0, 2]], [1, 2, 3], constant=7)
    assert [problem.variables(name).tolist() for name in problem.costs] == [[0, 2], [1]]
    values = [
        cost.value(np.ones(3)[problem.variables(name)]) for name, cost in problem.costs.items()
    ]
    assert sum(values) == 5.5 + 6 + 7


def test_a_users_cost_takes_no_constant_from_another_block():
    problem = Problem.from_qp(1, [1], constant=2)
    problem.add_block("own", type("Own", (Quadratic,), {})(1, constant=5))
    assert problem.costs["block 0"].constant == 2


def test_a_problem_shares_no_array_with_its_caller():
    given = random_qp(2)
    given["A"] = sparse.csr_array(given["A"])
    problem = Problem.from_qp(**given)
    before = dmpc.solve(problem).z
    for value in [*given.values(), *problem.to_qp().values()]:
        (value.data if sparse.issparse(value) else value)[...] = 0
    assert_array_equal(dmpc.solve(problem).z, before)
    assert_array_equal(dmpc.solve(pickle.loads(pickle.dumps(problem))).z, before)


def test_a_problem_can_grow_after_a_solve():
    problem = Problem.from_qp([1, 1], [-1, -1], C=[1, 0], c=5)
    first = dmpc.solve(problem)
    problem.add_block("new", Quadratic(1))
    problem.add_rows("tie", A={"block 1": 1, "new": -1}, b=0)
    assert_allclose(dmpc.solve(problem).z, [1, 0.5, 0.5])
    assert first.primal_residual() == 0


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"Q": [[1, 2], [2, 1]]}, ValueError, "Q must be positive semidefinite"),
        ({"Q": [[0, 1], [1, 1]]}, ValueError, "Q must be positive semidefinite"),
        ({"Q": [[1e12, 2], [2, 1e-12]]}, ValueError, "Q must be positive semidefinite"),
        ({"Q": [1, -1]}, ValueError, "Q must be positive semidefinite"),
        ({"Q": sparse.csr_array([[2, 1], [0, 2]])}, ValueError, "Q must be symmetric"),
        ({"Q": np.eye(3)}, ValueError, r"Q must be .* \(2, 2\), got shape \(3, 3\)"),
        ({"Q": sparse.csr_array([[np.nan, 0], [0, 1]])}, ValueError, "Q holds NaN"),
        ({"Q": "identity"}, TypeError, "Q must hold real numbers"),
        ({"q": [1j, 0]}, TypeError, "q must hold real numbers"),
        ({"q": [np.inf, 0]}, ValueError, "q must be finite"),
        ({"q": []}, ValueError, "at least one variable"),
        ({"A": [[1, 1]]}, ValueError, "A is given without b"),
        ({"c": [1]}, ValueError, "c is given without C"),
        ({"A": [[1], [1]], "b": 1}, ValueError, "A must have 2 columns.*transposed"),
        ({"A": [[1, 1]], "b": [1, 2]}, ValueError, "b must have length 1"),
        ({"A": [[1, 1]], "b": np.inf}, ValueError, "b must be finite"),
        ({"C": [[1, 1], [1]], "c": 1}, ValueError, "C has rows of unequal lengths"),
        ({"C": [[1, 1]], "c": -np.inf}, ValueError, "c holds -inf"),
        ({"lb": [0, 2], "ub": 1}, ValueError, r"lb\[1\] = 2 is above ub\[1\] = 1"),
        ({"ub": [np.nan, 1]}, ValueError, "ub holds NaN"),
    ],
)
def test_from_qp_names_what_is_wrong(change, error, message):
    with pytest.raises(error, match=message):
        Problem.from_qp(**{"Q": np.eye(2), "q": [0, 0]} | change)


@pytest.mark.parametrize(("middle", "convex"), [(2.0, True), (1.99, False)])
def test_convexity_of_a_large_sparse_block(middle, convex):
    Q = sparse.diags_array([-1.0, middle, -1.0], offsets=[-1, 0, 1], shape=(2000, 2000))
    if convex:
        assert len(Problem.from_qp(Q, np.ones(2000)).costs) == 1
    else:
        with pytest.raises(ValueError, match="semidefinite"):
            Problem.from_qp(Q, np.ones(2000))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda p: p.add_block("pair", Quadratic(1)), ValueError, "already a block named 'pair'"),
        (lambda p: p.add_block(3, Quadratic(1)), TypeError, "name must be a string"),
        (lambda p: p.add_block("x", np.eye(2)), TypeError, "block 'x': cost must be"),
        (lambda p: p.add_block("x", Cosh([])), ValueError, "block 'x': the cost's size"),
        (lambda p: p.add_block("x", Quadratic(1), lb=[0, 0]), ValueError, "'x': lb must have"),
        (lambda p: p.add_rows("sum", A={"pair": 1}, b=0), ValueError, "already a row block"),
        (lambda p: p.add_rows("r"), ValueError, "give A and b"),
        (lambda p: p.add_rows("r", A=[1, 1], b=0), TypeError, "A must be a dict"),
        (lambda p: p.add_rows("r", A={"pari": 1}, b=0), ValueError, "did you mean 'pair'"),
        (lambda p: p.add_rows("r", A={"pair": 1, "single": 1}, b=0), ValueError, "has 1 rows"),
        (lambda p: p.add_rows("r", A={"pair": 1}, b=0, C={}, c=np.nan), ValueError, "c holds NaN"),
        (lambda p: p.to_qp(), ValueError, "no QP: block 'logistic'"),
        (lambda p: dmpc.solve(p, method="newton"), ValueError, "needs quadratic costs"),
        (lambda p: Logistic(1, 0, [1, 1], gamma=-1), ValueError, "gamma must not be negative"),
        (lambda p: Logistic([1, 1], 0, [1, 1, 1]), ValueError, "a must have length 2"),
    ],
)
def test_a_refused_call_changes_nothing(call, error, message):
    problem = mixed_problem()
    with pytest.raises(error, match=message):
        call(problem)
    assert repr(problem) == repr(mixed_problem())


@pytest.mark.parametrize("kind", [Cosh, SolvedCosh])
@pytest.mark.parametrize("method", [*DUAL_METHODS, "auto"])
def test_every_kind_of_cost_agrees_with_slsqp(method, kind):
    problem = mixed_problem(kind)
    result = dmpc.solve(problem, method=method)
    assert result.status == "solved"
    assert_allclose(result.z, by_slsqp(problem, np.zeros(7), MIXED_BOUNDS), atol=1e-5)
    values = [cost.value(result.z[problem.variables(k)]) for k, cost in problem.costs.items()]
    assert result.objective == pytest.approx(sum(values), rel=1e-12)
    assert max(result.primal_residual(), result.dual_residual(), result.duality_gap()) < 1e-7


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("gamma", [0, 1, 1e8])
@pytest.mark.parametrize("pull", [-1e6, -30, 0, 0.5, 30, 1e6])
def test_the_logistic_minimiser_does_not_overflow(pull, gamma):
    cost, problem = Logistic([[2, 1], [1, 3]], [pull, 0], [50, -20], gamma), Problem()
    problem.add_block("z", cost)
    result = dmpc.solve(problem)
    assert np.isfinite(result.objective)
    # The Newton step from z measures its error, which the gradient alone overstates.
    t = cost.a @ result.z
    bend = gamma * np.exp(-abs(t)) / (1 + np.exp(-abs(t))) ** 2
    step = np.linalg.solve(cost.Q + bend * np.outer(cost.a, cost.a), cost.gradient(result.z))
    assert np.abs(step).max() <= 1e-10 * (1 + np.abs(result.z).max())


def test_a_logarithmic_utility_is_asked_only_within_its_bounds():
    class Utility:
        size, sigma = 1, 0.01

        def value(self, z):
            return -np.log(z[0])

        def gradient(self, z):
            assert 0.01 <= z[0] <= 10
            return -1 / z

    problem = Problem()
    for name in ("long", "left", "right"):
        problem.add_block(name, Utility(), lb=0.01, ub=10)
    for name in ("left", "right"):
        problem.add_rows(f"{name} link", C={"long": 1, name: 1}, c=1)
    assert_allclose(dmpc.solve(problem).z, [1 / 3, 2 / 3, 2 / 3], rtol=1e-6)


@pytest.mark.parametrize("method", ["dg", "dg-fast", "auto"])
@pytest.mark.parametrize(
    ("minimize", "error", "message"),
    [
        (lambda self, y: self.centre - 0.5 * y, ValueError, "'pair'.*does not vanish"),
        (lambda self, y: np.zeros(5), ValueError, "'pair'.*must return 2 numbers"),
        (lambda self, y: 1 / 0, ZeroDivisionError, "division"),
    ],
)
def test_a_faulty_cost_is_never_solved(method, minimize, error, message):
    problem = mixed_problem(type("Faulty", (Cosh,), {"minimize": minimize}))
    with pytest.raises(error, match=message):
        dmpc.solve(problem, method=method, history=True)


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array])
def test_rounding_is_judged_by_the_precision_of_the_data(kind):
    c = np.array([[0.1, 0.7, 0.3, 0.9, 1.3, 0.6]], np.float32)
    Q = kind(c.T @ c)
    assert_allclose(Quadratic(Q).Q, c.T @ c, rtol=1e-5)
    assert_allclose(Problem.from_qp(Q, 0).to_qp()["Q"].toarray(), c.T @ c, rtol=1e-5)
    for indefinite in (
        Q.astype(float) / 3,
        kind(c.T @ c - np.float32(1e-4) * np.eye(6, dtype="f")),
    ):
        with pytest.raises(ValueError, match="indefinite"):
            Quadratic(indefinite)
