"""The paper's experiments."""

import numpy as np
import pytest

import dmpc
from scenarios.paper import main, random_problem, report
from scenarios.paper.experiments import Shape, compare, convergence, table
from scenarios.paper.measure import certified_optimum, iterations, trace
from scenarios.paper.problems import random_graph
from tests.support.separable_cases import by_piqp, by_slsqp


@pytest.mark.parametrize("seed", range(5))
def test_degrees(seed):
    rng = np.random.default_rng(seed)
    regular, uneven = (random_graph(kind, 40, 9, rng) for kind in ("regular", "uneven"))
    for axis in (0, 1):
        assert set(regular.sum(axis)) == {9}
        assert uneven.sum(axis)[0] == 9
        assert set(uneven.sum(axis)[1:]) <= {2, 3, 4, 5}


def test_a_problem_has_the_published_shape_and_an_interior():
    problem, interior = random_problem(12, 10, 6)
    assert (problem.A.shape, problem.C.shape) == ((12 * 8, 120), (12 * 15, 120))
    assert problem.step_sizes().omega == 6
    assert np.allclose(problem.A @ interior, problem.b)
    assert np.all(problem.C @ interior < problem.c)
    assert np.array_equal(random_problem(12, 10, 6).problem.b, problem.b)


@pytest.mark.parametrize("gamma", [0, 1])
def test_the_certified_optimum_agrees_with_another_solver(gamma):
    problem, interior = instance = random_problem(6, 4, 5, gamma=gamma)
    z = by_slsqp(problem, interior) if gamma else by_piqp(**problem.to_qp())[0]
    value = sum(cost.value(z[problem.variables(name)]) for name, cost in problem.costs.items())
    assert certified_optimum(instance).value == pytest.approx(value, rel=1e-8)


def test_a_count_is_the_first_iterate_within_eps():
    instance = random_problem(20, 4, 5)
    problem, best = instance.problem, certified_optimum(instance)
    count = int(iterations(problem, "dg", best, 1e-2, 10_000))
    costs = dmpc.solve(problem, method="dg", max_iter=count, history=True).history.primal
    assert count > 1000  # so that the run was resumed
    assert np.flatnonzero(np.abs(costs / best.value - 1) <= 1e-2).tolist() == [count]
    capped = compare("uneven", Shape(20, 4, 5), 1e-2, cap=100)
    assert np.isnan(capped.ratio)
    assert "over 100" in table([capped])


def test_straight_lines_on_the_published_problem():
    run = convergence(Shape(100, 10, 15), eps=1e-4, cap=40_000).run
    for values in (run.dual_gap, run.infeasibility):
        first, second = np.diff(np.log(values[[20_000, 30_000, 40_000]]))
        assert second < -0.5
        assert second / first > 0.85  # any power of k would give 0.71


@pytest.mark.parametrize("shape", report.FULL.columns, ids=str)
def test_dg_fast_needs_under_a_tenth_of_dgs_iterations(shape):
    instance = random_problem(*shape)
    best = certified_optimum(instance)
    fast = int(iterations(instance.problem, "dg-fast", best, 1e-2, 0))
    assert trace(instance.problem, "dg", best.value, 1e-2, 10 * fast).primal_gap.min() > 1e-2


def test_the_report(tmp_path, monkeypatch, capsys):
    shapes = [Shape(8, 4, 5)]
    monkeypatch.setattr(report, "QUICK", report.Scale(0.5, shapes, shapes))
    main(False, tmp_path / "new", cap=300)
    names = sorted(path.name for path in (tmp_path / "new").iterdir())
    assert names == ["figure-1a.png", "figure-1b.png", "figure-2.png", "table-1.md"]
    assert (tmp_path / "new" / "table-1.md").read_text("utf-8") in capsys.readouterr().out
