"""The horizon sweep and its recommendation."""

import csv
import math
from dataclasses import replace

import numpy as np
import pytest

import dmpc
from tests.support.loops import carts, scalar


def tune(net, x0, steps, horizons, **options):
    return dmpc.tune_horizon(net, x0, steps, horizons, progress=False, **options)


def riccati_cost(horizon, R, steps):
    """The closed-loop cost of x⁺ = x + u from x = 1, with Q = 1."""
    P = 1.0
    for _ in range(horizon - 1):
        P = 1 + P * R / (P + R)
    gain = P / (P + R)
    x = (1 - gain) ** np.arange(steps + 1)
    return 0.5 * ((x[1:] ** 2).sum() + R * ((gain * x[:-1]) ** 2).sum())


@pytest.fixture(scope="module")
def sweep():
    return tune(scalar(R=20), 1, 60, [12, *range(1, 13)], tol=1e-7)


@pytest.mark.parametrize("within", [0, 0.001, 0.01, 0.2, 100])
def test_recommends_the_shortest_horizon_near_the_best_cost(sweep, within):
    costs = {horizon: riccati_cost(horizon, 20, 60) for horizon in range(1, 13)}
    assert {row.horizon: row.cost for row in sweep.table} == pytest.approx(costs, rel=1e-6)
    expected = min(N for N, cost in costs.items() if cost <= (1 + within) * min(costs.values()))
    chosen = replace(sweep, within=within)
    assert chosen.recommended == expected
    assert f"N = {expected} is the shortest" in chosen.reason
    assert ("a longer one may do better" in chosen.reason) == (expected == 12)


def test_the_time_budget_bounds_the_worst_step(sweep):
    def timed(seconds, budget):
        table = tuple(row._replace(worst_time=seconds(row.horizon)) for row in sweep.table)
        return replace(sweep, table=table, time_budget=budget)

    free = sweep.recommended
    assert timed(lambda N: 2 if free == N else 0.1, 0.5).recommended == free + 1
    tight = timed(lambda N: N / 1000, 0.0035)
    assert tight.recommended is None
    assert "3.5 ms" in tight.reason and "within the budget is N = 3" in tight.reason
    assert "exceeds the sample period" in timed(lambda N: 2, None).reason


def test_a_failing_horizon_is_a_row(tmp_path):
    net = scalar(u_min=-1, u_max=1)
    sweep = tune(net, 2.5, 10, [1, 2, 3, 4, 10**9], terminal="equality", within=1)
    assert [row.feasible for row in sweep.table] == [False, False, True, True, False]
    assert [row.infeasible_steps > 0 for row in sweep.table] == [True, True, False, False, False]
    assert sweep.recommended == 3 and "not built" in sweep.table[-1].failure
    assert "recommended" in sweep._repr_html_() and "N = 1000000000: not built" in repr(sweep)
    assert list(sweep.to_pandas().index) == [1, 2, 3, 4, 10**9]
    sweep.to_csv(tmp_path / "sweep.csv")
    with open(tmp_path / "sweep.csv", newline="") as file:
        assert float(list(csv.DictReader(file))[2]["cost"]) == sweep.runs[3].cost


def test_counts_infeasible_steps_and_may_recommend_nothing():
    net = scalar(u_min=-1, u_max=1, x_max=5)
    sweep = tune(net, 0, 6, [4, 5], plant=lambda x, u, t: [7 if t in (1, 3) else 0])
    assert [(row.infeasible_steps, row.violation) for row in sweep.table] == [(2, 2), (2, 2)]
    assert sweep.recommended is None and "none solved every step" in sweep.reason


def test_a_plant_that_gives_up_is_a_row():
    def plant(x, u, t):
        return x + u if t == 0 or x[0] < 0.45 else [np.nan]

    short, long = tune(scalar(), 1, 5, [1, 2], plant=plant).table
    assert math.isnan(short.cost) and "NaN" in short.failure and long.feasible


def test_a_start_at_rest_recommends_the_shortest():
    assert tune(carts(), np.zeros(4), 3, [2, 5]).recommended == 2


@pytest.mark.parametrize("seed", [None, 3, np.random.default_rng(1)])
def test_every_horizon_meets_the_same_noise(seed):
    runs = tune(scalar(), 0, 5, [1, 2], process_noise=1, seed=seed).runs
    first, second = (np.diff(run.states) - run.inputs for run in runs.values())
    assert first == pytest.approx(second) and first.std() > 0


def test_ctrl_c_keeps_the_rows_so_far():
    calls = iter(range(99))

    def plant(x, u):
        if next(calls) == 7:
            raise KeyboardInterrupt
        return x + u

    with pytest.raises(KeyboardInterrupt) as caught:
        tune(scalar(), 1, 3, [1, 2, 3], plant=plant)
    assert [row.horizon for row in caught.value.sweep.table] == [1, 2]


def test_shows_progress(capsys):
    dmpc.tune_horizon(scalar(), 1, 2, [1, 2, 3])
    assert "/3" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"horizons": []}, ValueError, "got none"),
        ({"horizons": range(1, 10**12)}, ValueError, "1,000 integers"),
        ({"horizons": 5}, TypeError, "horizons"),
        ({"horizons": [0, 1]}, ValueError, "horizons"),
        ({"within": np.nan}, ValueError, "within"),
        ({"time_budget": 0}, ValueError, "time_budget"),
        ({"metod": "dg"}, TypeError, "did you mean 'method'"),
        ({"method": "fast"}, ValueError, "method"),
        ({"net": scalar(dt=0)}, ValueError, "sample"),
        ({"x0": [1, 2]}, ValueError, "x0"),
        ({"plant": lambda x, u: [1, 2]}, ValueError, "plant"),
    ],
)
def test_misuse_raises_and_is_no_row(change, error, message):
    with pytest.raises(error, match=message):
        tune(**{"net": scalar(), "x0": 1, "steps": 2, "horizons": [1, 2]} | change)
