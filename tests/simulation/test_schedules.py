"""Closed loops with schedules, forecasts, meters and bills."""

import csv

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dmpc
from tests.support.loops import exact, scalar, site


def close(actual, expected):
    assert_allclose(actual, expected, atol=1e-5)


def random_study(seed, columns):
    """A network with every kind of cost and row, and a schedule for each of its fields."""
    rng, net = np.random.default_rng(seed), dmpc.Network(1)
    for name in "ab":
        net.add(name, rng.normal(size=(2, 2)) / 2, [1, 0.5], C=[1, 1], Q=1, Qy=1, S=0.2, soft=3)
    net.couple(source="a", target="b", A=0.1 * np.eye(2))
    net.constrain("row", x={"a": np.eye(2)}, u={"b": [[0], [1]]}, upper=9, soft=2)
    net.meter("m", x={"b": [0.5, 0]}, u={"a": 1, "b": 1}, soft=4)

    def draw(rows, low, high):
        return rng.uniform(low, high, (*np.atleast_1d(rows), columns))

    return net, {
        **{key: draw(n, -1, 1) for key, n in (("x_ref", 4), ("x_price", 4), ("u_price", 2))},
        **{key: draw(n, 0.5, 2) for key, n in (("Q", 4), ("Qy", 2), ("R", 2))},
        **{key: draw(n, -0.5, 0) for key, n in (("x_min", 4), ("y_min", 2), ("u_min", 2))},
        **{key: draw(n, 0, 0.5) for key, n in (("x_max", 4), ("u_max", 2))},
        "du_max": draw(2, 0.5, 1),
        "upper": {"row": draw(2, -0.5, 0), "m": draw(1, -0.5, 0.5)},
        "buy": {"m": draw(1, 0.5, 1)},
        "sell": {"m": draw(1, -0.5, 0.5)},
        "base": {"m": draw(1, -1, 1)},
        "A": {"a": draw((2, 2), -0.5, 0.5), ("a", "b"): draw((2, 2), -0.3, 0.3)},
        "B": {"b": draw((2, 1), 0.5, 1)},
    }


def at_step(given, k, N):
    """The keywords of `step` at time k."""

    def cut(key, name, columns):
        if name == "row":  # its first row has no input
            return np.array([columns[0, k + 1 : k + 1 + N], columns[1, k : k + N]])
        return columns[..., k + (key[0] in "xyQ") :][..., :N]

    return {
        key: {name: cut(key, name, v) for name, v in value.items()}
        if isinstance(value, dict)
        else cut(key, None, value)
        for key, value in given.items()
    }


@pytest.mark.parametrize("seed", range(3))
def test_equals_a_loop_written_by_hand(seed):
    (net, given), N, x = random_study(seed, 12), 3, np.array([1, -1, 0.5, 0])
    run = dmpc.simulate(exact(net, N), x, 5, preview=True, **given)
    mpc = exact(net, N)
    for k in range(5):
        u = mpc.step(x, **at_step(given, k, N))
        a = given["A"]["a"][..., k] @ x[:2] + net["a"]["B"] @ u[:1]
        b = net["b"]["A"] @ x[2:] + given["B"]["b"][..., k] @ u[1:]
        close(run.flows["m"][k], 0.5 * x[2] + u.sum() + given["base"]["m"][0, k])
        x = np.r_[a, b + given["A"]["a", "b"][..., k] @ x[:2]]
        close(run.inputs[:, k], u)
        close(run.states[:, k + 1], x)


@pytest.mark.parametrize("seed", range(3))
def test_with_one_step_ahead_each_stage_costs_what_its_plan_did(seed):
    net, given = random_study(seed, 4)
    mpc, costs = exact(net), []

    def plant(x, u):
        costs.append(mpc.plan.cost)
        return mpc.plan.states[:, 1]

    run = dmpc.simulate(mpc, [1, -1, 0.5, 0], 6, plant=plant, preview=True, **given)
    close(run.stage_cost, costs)


@pytest.mark.parametrize(("paid", "peak"), [(None, 4), ({"site": 6}, 6)])
def test_the_bill_follows_the_tariff_and_charges_the_peak_once(paid, peak):
    mpc = exact(site(u_max=0, peak=10, buy=1, sell=0.5), 2)
    run = dmpc.simulate(mpc, 0, 4, base={"site": [1, 4, -2, 3]}, buy={"site": [1, 2, 3]}, paid=paid)
    close(run.flows["site"], [1, 4, -2, 3])
    close(run.bills["site"], 1 + 8 - 1 + 9 + 10 * peak)
    close(run.cost, run.bills["site"])
    assert f"Meter site: bill {17 + 10 * peak}, highest flow 4 kW" in repr(run)


def test_the_controller_is_told_what_was_paid_and_then_remembers_it():
    study = {"x_min": [0, 0, 0, 3], "base": {"site": [0, 1, 0]}}
    close(dmpc.simulate(exact(site(peak=1), 3), 0, 3, **study).inputs, [[4 / 3, 1 / 3, 4 / 3]])
    study |= {"paid": {"site": 2}, "buy": {"site": [0.3, 0.2, 0.1]}}
    close(dmpc.simulate(exact(site(peak=1), 3), 0, 3, **study).inputs, [[0, 1, 2]])


def test_the_bills_of_a_continued_run_add_up():
    mpc, study = exact(site(u_max=0, peak=10), 2), {"base": {"site": [1, 4, 2, 5, 3]}}
    head = dmpc.simulate(mpc, 0, 2, **study)
    tail = dmpc.simulate(mpc, 0, 3, reset=False, start=2, **study)
    close([head.bills["site"], tail.bills["site"]], [40, 10])


def test_the_controller_acts_on_what_is_known_and_pays_what_is_true():
    true, asked = {"buy": {"site": [1, 5, 9]}, "x_min": [0, 0, 0, 1]}, []

    def known(k):
        asked.append(k)
        return {"buy": {"site": [9, 5, 1][k:]}, "x_min": [0, 0, 1][k:]}

    mpc = exact(site(), 3)
    close(dmpc.simulate(mpc, 0, 3, **true).bills["site"], 1)
    close(dmpc.simulate(mpc, 0, 3, known=lambda k: None, **true).bills["site"], 1)
    close(dmpc.simulate(mpc, 0, 3, known=known, **true).bills["site"], 9)
    close(dmpc.simulate(mpc, 0, 3, known=lambda k: {"buy": 1}, **true).violation, [0, 0, 1])
    assert asked == [0, 1, 2]


def test_a_disturbance_that_is_not_known_still_reaches_the_plant():
    run = dmpc.simulate(exact(scalar(E=1)), 0, 2, d=4, known=lambda k: {})
    close(run.states, [[0, 4, 6]])


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"known": {"buy": 1}}, TypeError, "known must be a function"),
        ({"known": lambda k: [1]}, TypeError, "known must return a dict"),
        ({"known": lambda k: {"bye": 1}}, TypeError, "did you mean 'buy'"),
        ({"stepz": 3}, TypeError, "stepz"),
        ({"buy": {"site": [1, 1, 1, np.nan]}}, ValueError, "'site'.*buy.*step 3"),
        ({"u_min": [0, 0, 0, 0, 0, 7]}, ValueError, "'car'.*u_min.*step 5"),
    ],
)
def test_misuse_is_named(change, error, message):
    with pytest.raises(error, match=message):
        dmpc.simulate(exact(site()), 0, 2, **change)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2025-03-30 00:00", periods=8, freq="h", tz="Europe/Berlin", name="time"),
        pd.date_range("2025-03-09", periods=8, freq="h", tz="America/New_York").tz_localize(None),
        pd.date_range("2025-03-26", periods=8, freq="D", tz="Europe/Berlin"),
        pd.DatetimeIndex(list(pd.date_range("2025-01-01", periods=8, freq="30min"))),
        pd.period_range("2025-01", periods=8, freq="M"),
        pd.timedelta_range(0, periods=8, freq="5min"),
    ],
    ids=["change of clocks", "local times", "days", "no frequency", "months", "durations"],
)
def test_the_table_continues_the_forecast_s_index(index, tmp_path):
    forecast = pd.DataFrame({"site.buy": [3, 1, 2, 4], "car.x_min": [0, 0, 0, 1]}, index[:4])
    run = dmpc.simulate(exact(site(), 3), 0, 6, forecast=forecast, start=1)
    table = run.to_pandas()
    assert table.index.equals(index[1:]) and len(table.reset_index()) == 7
    close(table["site_flow [kW]"][:-1], [1, 0, 0, 0, 0, 0])
    assert_array_equal(table["site_buy"][:3], [1, 2, 4])
    assert_array_equal(table["car_energy_x_min [kWh]"], [0, 0, 1, 1, 1, 1, 1])
    run.to_csv(tmp_path / "run.csv")
    with open(tmp_path / "run.csv", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["timestamp", *table] and [row[0] for row in rows] == [*index[1:].astype(str)]


def test_a_forecast_is_seen_ahead_without_preview():
    run = dmpc.simulate(exact(scalar()), 0, 3, forecast=pd.DataFrame({"s.x_ref": [0, 0, 8]}))
    close(run.states, [[0, 0, 4, 6]])


@pytest.mark.parametrize("base", [0, -100])
def test_a_sweep_goes_by_the_bill_also_when_that_is_a_gain(base):
    study = {"buy": {"site": [1, 2, 3, 9, 9]}, "x_min": [0, 0, 0, 0, 3], "base": {"site": base}}
    sweep = dmpc.tune_horizon(site(), 0, 4, range(1, 6), within=1e-3, progress=False, **study)
    bills = np.array([27, 9, 6, 3, 3]) + 15 * base
    assert_allclose(sweep.to_pandas()["bill"], bills, rtol=1e-3)
    assert sweep.recommended == 4 and "bill" in repr(sweep)
