"""Limits, prices, weights and matrices that are given with a call."""

import warnings

import numpy as np
import pandas as pd
import pytest

import dmpc

INF = np.inf


def network(*names, **fields):
    net = dmpc.Network(dt=1)
    for name in names or ("a",):
        net.add(name, **{"A": 1, "B": 1} | fields)
    return net


def test_a_comfort_limit_is_reached_just_in_time():
    plan = dmpc.MPC(network(A=0.9, Q=0, u_min=0, u_max=3), 3).solve(17, x_min=[16, 16, 20])
    assert plan.inputs[0] == pytest.approx([2.545304, 2.828115, 3], abs=3e-4)


def test_the_cheapest_steps_meet_a_deadline():
    mpc = dmpc.MPC(network(Q=0, R=0, u_min=0, u_max=1), 3)
    plan = mpc.solve(0, u_price=[3, 1, 2], x_min=[0, 0, 1.5])
    assert plan.inputs[0] == pytest.approx([0, 1, 0.5], abs=1e-3)
    assert plan.cost == pytest.approx(2, rel=1e-4)


def test_a_shared_limit_has_a_shadow_price():
    net = network("a", "b")
    net.constrain("supply", u={"a": 1, "b": 1}, upper=1, lower=-1)
    net.penalize("gap", x={"a": 1}, weight=0)
    mpc = dmpc.MPC(net, 1)
    prices = mpc.solve([-3, -4]).shadow_prices
    assert list(prices) == ["supply"]
    assert prices["supply"] == pytest.approx(np.array([[2.5]]), abs=1e-3)
    assert mpc.solve([3, 4]).shadow_prices["supply"][0, 0] == pytest.approx(-2.5, abs=1e-3)
    assert prices["supply"][0, 0] > 0  # a later solve does not write into an earlier plan
    assert np.isnan(mpc.solve([0, 0], u_min=1).shadow_prices["supply"]).all()


def test_a_schedule_counts_for_one_call():
    mpc = dmpc.MPC(network(), 2)
    given = {"u_min": -0.1, "du_max": 0.3, "y_max": 4, "Qy": 2, "R": [1, 3], "A": {"a": 0.5}}
    assert mpc.solve(1, **given).inputs[0, 0] == pytest.approx(-0.1, abs=1e-4)
    assert mpc.solve(1).inputs[0, 0] == pytest.approx(-0.6, abs=1e-4)


def test_a_set_point_that_is_changed_in_place_is_read_again():
    mpc, x_ref = dmpc.MPC(network(), 1), np.ones(1)
    for value in (1, 1, 3):
        x_ref[:] = value
        assert mpc.step(0, x_ref=x_ref) == pytest.approx(value / 2, rel=1e-4)
    assert mpc.step(0, u_ref=x_ref) == pytest.approx(1.5, rel=1e-4)
    assert mpc.step(0, u_max=-x_ref) == -3


def test_the_input_is_exactly_within_scheduled_limits():
    mpc, rng, u_prev = dmpc.MPC(network("a", "b", R=1e-3), 6), np.random.default_rng(0), np.zeros(2)
    for _ in range(15):
        top, rate = rng.uniform(0.3, 0.5, (2, 6)), rng.uniform(0.25, 0.4, (2, 6))
        u = mpc.step(rng.normal(size=2), u_max=top, u_min=-top, du_max=rate, du_min=-rate)
        assert (np.abs(u) <= top[:, 0]).all()
        assert (u <= u_prev + rate[:, 0]).all() and (u >= u_prev - rate[:, 0]).all()
        u_prev = u


def test_new_schedules_keep_the_solver_and_the_untouched_arrays():
    net = network("a", "b", u_min=-1, u_max=1)
    net.meter("site", u={"a": 1, "b": 1})
    mpc = dmpc.MPC(net, 5)
    solver, base = mpc._planner.solver, mpc._planner.solver.qp
    for k in range(3):
        mpc.step([1, 2], u_max=np.full((2, 5), 0.5 + k), upper={"site": [1, k]}, buy={"site": k})
        assert mpc._planner.solver is solver
        for field in ("lb", "centre", "offset", "weight", "value", "column"):
            assert getattr(solver.qp, field) is getattr(base, field)


@pytest.mark.parametrize("method", ["auto", "interior-point"])
def test_the_pattern_grows_once_and_keeps_the_warm_start(method):
    def iterations(warm_start):
        net = network("a", "b", A=[[1, 0.5], [0, 1]], B=[0.1, 0.5], u_min=-1, u_max=1)
        mpc = dmpc.MPC(net, 12, method=method, warm_start=warm_start)
        mpc.solve([3, 0, -2, 0])
        count = mpc.solve([3, 0, -2, 0], du_max={"a": 50}).iterations
        solver = mpc._planner.solver
        for given in ({"du_max": {"b": 40}}, {}, {"du_max": 30}):
            mpc.solve([3, 0, -2, 0], **given)
            assert mpc._planner.solver is solver
        return count

    assert iterations(True) < iterations(False)


def test_a_soft_limit_stays_soft():
    for soft, expected in ((2.0, -2 / 3), (dmpc.Soft(linear=0.5), -0.5)):
        mpc = dmpc.MPC(network(Q=0, soft=soft), 1)
        assert mpc.step(2, x_max=1) == pytest.approx(expected, abs=1e-4)


def test_a_terminal_weight_is_not_scheduled():
    for P, expected in ((None, -0.75), (1, -0.5)):
        assert dmpc.MPC(network(P=P), 1).step(1, Q=3) == pytest.approx(expected, abs=1e-4)


def test_labelled_data_are_read_by_label():
    mpc = dmpc.MPC(network("north", "south", A=0.9), 3)
    assert mpc.step(pd.Series({"south": 5, "north": 0})) == pytest.approx([0, -2.680496], abs=3e-4)
    times = pd.date_range("2024-01-01", periods=2, freq="h")
    d = pd.DataFrame({"outside": [10, 12], "sun": [0, 1]}, index=times)
    mpc = dmpc.MPC(network(A=0.9, E=[[0.1, 1]]), 3)
    assert mpc.step(0, d=d) == pytest.approx(-1.213162, abs=2e-4)


def test_row_0_of_a_forecast_is_now():
    mpc = dmpc.MPC(network(Q=0, R=0, u_min=0, u_max=1), 3)
    forecast = pd.DataFrame({"a.u_price": [3, 1, 2, 9], "a.x_min": [7, 0, 0, 1.5]})
    assert mpc.solve(0, forecast=forecast).inputs[0] == pytest.approx([0, 1, 0.5], abs=1e-3)


def test_signal_names_are_keys():
    net = network("room", A=np.eye(2), B=[1, 0], states=["air", "wall"])
    assert dmpc.MPC(net, 1).step([20, 0], x_ref={"room": {"air": 21}}) == pytest.approx(0.5, 1e-4)


def test_a_conflict_names_the_car_the_deadline_and_the_shortfall():
    units = {"energy": "kWh", "power": "kW"}
    net = network(
        "ada", "bo", B=0.5, Q=0, u_min=0, u_max=7, states=["energy"], inputs=["power"], units=units
    )
    mpc = dmpc.MPC(net, 6)
    with pytest.raises(dmpc.SolveError) as caught:
        mpc.step([5, 5], x_min={"bo": [0, 0, 0, 14, -INF]}, u_max={"bo": [0, 4, 4, 6, 0]})
    deadline, socket = caught.value.plan.conflicts
    assert (deadline.name, deadline.limit, deadline.steps, deadline.value) == (
        "bo",
        "x_min",
        (4,),
        14,
    )
    assert (socket.steps, socket.values) == ((0, 1, 2, 3), (0, 4, 4, 6))
    assert "'bo': the state limit x_min['energy'] = 14 kWh at step 4 is short by 2 kWh" in str(
        caught.value
    )
    assert "u_max['power'] = 0 to 6 kW at step 0 to step 3 is short by 1 kW" in str(caught.value)


def test_a_conflict_tells_the_time_of_a_forecast():
    hours = pd.date_range("2025-01-06 05:00", periods=4, freq="h")
    mpc = dmpc.MPC(network(u_max=1, delay=1, states=["energy"]), 3)
    need = pd.Series([0, 0, 3, 0], hours)
    deadline = mpc.solve(0, forecast=need.to_frame("a.x_min")).conflicts[0]
    assert "['energy'] = 3 at step 2 (2025-01-06 07:00:00) is short by 2" in str(deadline)
    assert mpc.solve(0, x_min=need[1:]).conflicts[0].time is None


def test_a_price_that_rewards_an_unlimited_input_is_unbounded():
    mpc = dmpc.MPC(network("a", "b", Q=0, R=0, u_min=0, inputs=["pump"]), 3)
    with pytest.raises(dmpc.SolveError, match=r"'b': the input u\['pump'\] can rise .* at step 1,"):
        mpc.step([0, 0], u_price=[[1, 1, 1], [1, -1, 1]])
    assert mpc.plan.status == "unbounded" and len(mpc.plan.unbounded) == 1
    assert mpc.step([0, 0], u_price=1) == pytest.approx([0, 0], abs=1e-4)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"buy": {"site": 1}, "sell": {"site": [0] * 5 + [2]}}, "meter 'site'.*step 5"),
        ({"d": [0, 0, 0, np.nan]}, "step 3"),
        ({"u_min": [0, 0, 2], "u_max": 1}, "'a'.*u_min.*step 2"),
        ({"forecast": pd.DataFrame({"site.bye": [1]})}, "site.bye"),
        ({"u_mx": 1}, "u_max"),
        ({"paid": {"site": 9}, "R": -1}, "R"),
    ],
)
def test_a_refused_call_changes_nothing(given, message):
    net = network(E=1, S=1)
    net.meter("site", u={"a": 1}, peak=1)
    mpc = dmpc.MPC(net, 8)
    mpc.step(-1)
    memory, plan, qp = mpc._memory, mpc.plan, mpc._planner.solver.qp
    with pytest.raises((ValueError, TypeError), match=message):
        mpc.step(-1, **given)
    assert mpc._memory is memory and mpc.plan is plan and mpc._planner.solver.qp is qp


def test_a_held_input_keeps_the_limits_of_the_failed_call():
    mpc = dmpc.MPC(network(u_min=-1, u_max=1, x_max=5), 3, on_failure="hold")
    mpc.step(1.3)  # plans −0.8, −0.3, −0.1
    with pytest.warns(dmpc.SolveWarning):
        assert mpc.step(7, u_min=-0.25) == -0.25


def test_a_reference_that_nothing_reads_gets_a_warning():
    net = network(A=0.9, C=2, Qy=1)
    with pytest.warns(UserWarning, match="Qy.*y_ref|y_ref.*Qy") as caught:
        dmpc.MPC(net, 5).step(0, x_ref=1)
    assert caught[0].filename == __file__
    net.add("b", A=0.9, B=1)
    with pytest.warns(UserWarning, match="'b'"):
        dmpc.MPC(net, 5).step([0, 0], y_ref={"a": 1, "b": 1})
    with warnings.catch_warnings(action="error"):
        dmpc.MPC(net, 5).step([0, 0], y_ref={"a": 1}, x_ref={"b": 1})
        dmpc.MPC(net, 5).step([0, 0], x_ref={"a": 1}, Q={"a": 1})
        dmpc.MPC(net, 5, terminal="equality").step([0, 0], x_ref={"a": 1})


def test_verbose_prints_the_outcome(capsys):
    dmpc.MPC(network(), 2).step(1)
    assert not capsys.readouterr().out
    dmpc.MPC(network(), 2, verbose=True).step(1)
    assert "solved" in capsys.readouterr().out


@pytest.mark.parametrize("options", [{"observer": True}, {"offset_free": True}])
def test_an_estimator_of_an_exact_model_changes_no_input(options):
    net = network("a", "b", A=0.8, E=1, S=0.1, x_op=1, soft=10, delay=1)
    net.meter("site", u={"a": 1, "b": 1}, sell=0, peak=0.2)
    times = np.arange(12)
    given = {
        "x_min": {"a": 1 + (times > 3)},
        "u_max": {"b": 0.3 * (times % 3)},
        "buy": {"site": 0.2 + 0.1 * np.sin(times)},
    }
    runs = [
        dmpc.simulate(dmpc.MPC(net, 5, tol=1e-6, moves=3, **extra), [0, 2], 6, **given)
        for extra in ({}, options)
    ]
    assert np.ptp(runs[0].inputs) > 0.3
    assert runs[1].inputs == pytest.approx(runs[0].inputs, abs=1e-4)
