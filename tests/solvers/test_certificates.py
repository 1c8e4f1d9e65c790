"""Newton's method on problems that have no solution, or only just."""

from dataclasses import replace

import numpy as np
import pytest

from tests.solvers.test_interior_point import INF
from tests.support.oracle import judge
from tests.support.qp_cases import (
    check_certificate,
    control,
    make,
    rescaled,
    solve,
    violation,
    with_rows,
)
from tests.support.random_cases import random_case

pytestmark = pytest.mark.filterwarnings("error")


def shortfalls(qp):
    """By how much each blamed bound and row is short, by its number."""
    outcome = solve(qp)
    assert outcome.status == "infeasible"
    check_certificate(qp, outcome.certificate)
    rows, bounds, margin = outcome.certificate
    return [
        {int(k): margin / abs(weights[k]) for k in np.flatnonzero(weights)}
        for weights in (bounds, rows * ~qp.structural)
    ]


def test_a_start_that_cannot_be_saved_blames_the_first_step():
    qp, _ = control([[1]], [[1]], [7], 3, x_max=5, u_max=1)
    assert shortfalls(qp) == [pytest.approx({0: 1, 1: 1}), {}]
    for seed in range(5):
        assert list(shortfalls(rescaled(qp, seed)[0])[0]) == [0, 1]


def test_a_shared_limit_is_blamed_with_both_subsystems():
    qp, _ = control(np.eye(2), np.eye(2), [0, 0], 1)
    qp.lb[2:] = 0.8
    qp = with_rows(qp, [[1, 1, 0, 0]], -INF, 1)
    assert shortfalls(qp) == [pytest.approx({2: 0.6, 3: 0.6}), pytest.approx({2: 0.6})]


def test_one_of_many_separate_conflicts_is_enough():
    qp, _ = control(np.eye(50), np.eye(50), np.full(50, 7), 5, x_max=5, u_max=1)
    assert len(shortfalls(qp)[0]) == 2


@pytest.mark.parametrize(
    ("qp", "bounds", "rows"),
    [
        (make([1], [0], [[0]], upper=-2), {}, {0: 2}),
        (make([1], [0], [[2]], upper=-2, lb=0), {0: 1}, {0: 2}),
        (make([1, 1], [0, 0], [[1, 1], [-2, -2]], upper=[1, -4]), {}, {0: 1, 1: 2}),
        (make([1, 1], [0, 0], [[1, 1]], 4, 4, [1, 2], [1, 2]), {0: 1, 1: 1}, {0: 1}),
        (
            make([1, 1, 1], [0, 0, 0], [[1, 1, 0], [0, 1, 1], [1, 2, 1]], [1, 1, 3], [1, 1, 3]),
            {},
            {0: 1, 1: 1, 2: 1},
        ),
        (make([0, 0, 0], [-1, 0, 0], [[0, 1, 1]], lower=3, ub=[INF, 1, 1]), {1: 1, 2: 1}, {0: 1}),
    ],
    ids=["empty row", "row and bound", "two rows", "fixed", "equalities", "with a ray"],
)
def test_small_conflicts(qp, bounds, rows):
    assert shortfalls(qp) == [pytest.approx(bounds), pytest.approx(rows)]


def test_a_soft_row_is_never_blamed():
    qp = make([1, 1], [0, 0], [[1, 1], [1, 2]], lower=[100, 4], ub=1, compliance=[1e-9, 0])
    assert list(shortfalls(qp)[1]) == [1]


def test_a_conflict_is_proved_while_an_unlimited_input_runs_away():
    case = replace(random_case(2278), terminal="equality")
    assert judge(case).status == "infeasible"
    assert case.controller(method="newton").solve(case.x, **case.given).status == "infeasible"


@pytest.mark.parametrize("horizon", [10, 30, 50, 200, 2000])
def test_growth_is_not_infeasibility(horizon):
    outcome = solve(*control([[1.5]], [[1]], [3], horizon, u_max=1))
    assert outcome.status == "solved" or (outcome.status == "numerical" and horizon > 30)
    assert outcome.z[0] == pytest.approx(-1, abs=2e-4)


@pytest.mark.parametrize("excess", [0, 1e-12, 1e-9, 1e-7, 4e-7])
def test_limits_missed_by_a_hair_are_widened(excess):
    qp, inputs = control([[1]], [[1]], [6 + excess], 3, x_max=5, u_max=1)
    outcome = solve(qp, inputs)
    assert (outcome.status, outcome.z[0]) == ("solved", pytest.approx(-1, abs=1e-6))
    assert np.all(np.abs(outcome.z) <= qp.ub)
    assert violation(qp, outcome.z) < 2e-7


def test_limits_missed_by_more_are_not():
    qp, _ = control([[1]], [[1]], [6 + 1e-5], 3, x_max=5, u_max=1)
    assert shortfalls(qp)[0] == pytest.approx({0: 1e-5, 1: 1e-5})


@pytest.mark.parametrize(
    ("qp", "ray"),
    [
        (make([0, 1], [-1, 0]), [1, 0]),
        (make([0, 0], [-1, -1], [[1, -2]], -1, 1, lb=0), [1, 0.5]),
        (make(np.array([[1, -1], [-1, 1]]), [1, 0]), [-1, -1]),
        (make([0, 0], [-1, 0], [[1, 1]], 0, 0, compliance=1), [1, -1]),
    ],
)
def test_unbounded(qp, ray):
    outcome = solve(qp)
    assert outcome.status == "unbounded"
    assert outcome.ray / np.abs(outcome.ray).max() == pytest.approx(ray, abs=1e-9)
    assert violation(qp, outcome.z) < 1e-8


@pytest.mark.parametrize(
    ("P", "first"), [([1e-12, 1], 1e12), (np.array([[1, -1], [-1, 1 + 1e-9]]), 1e9)]
)
def test_a_far_optimum_is_not_unbounded(P, first):
    outcome = solve(make(P, [-1, 0]))
    assert (outcome.status, outcome.z[0]) == ("solved", pytest.approx(first, rel=1e-3))
