"""Meters: flows, tariffs, and the peak that a controller remembers."""

import pickle

import numpy as np
import pytest

import dmpc

NEED = {"x_min": [0, 0, 3], "base": {"site": [0, 1, 0]}}


def site(**meter):
    net = dmpc.Network(dt=1)
    net.add("car", A=1, B=1, Q=0, R=0, u_min=0, u_max=3)
    net.meter("site", u={"car": 1}, **meter)
    return net


def test_a_peak_charge_flattens_the_flow():
    plan = dmpc.MPC(site(peak=1), 3).solve(0, **NEED)
    assert plan.inputs[0] == pytest.approx([4 / 3, 1 / 3, 4 / 3], abs=1e-3)
    assert plan.flows["site"] == pytest.approx([4 / 3] * 3, abs=1e-3)
    assert plan.cost == pytest.approx(4 / 3, rel=1e-4)


def test_a_peak_that_is_paid_is_free():
    plan = dmpc.MPC(site(peak=1), 3).solve(
        0, **NEED, paid={"site": 2}, buy={"site": [0.3, 0.2, 0.1]}
    )
    assert plan.inputs[0] == pytest.approx([0, 1, 2], abs=2e-3)
    assert plan.cost == pytest.approx(2 + 0.2 * 2 + 0.1 * 2, rel=1e-4)


def test_the_peak_is_remembered_until_reset_or_a_new_period():
    mpc = dmpc.MPC(site(peak=1, buy=0.1), 2)

    def billed(controller):
        return controller.solve(0).cost

    assert billed(mpc) == pytest.approx(0, abs=1e-4)
    mpc.step(0, u_min=[2, 0], base={"site": [0.5, 0]})
    mpc.step(0)
    mpc.solve(0, u_min=3, paid={"site": 9})  # nothing was applied
    with pytest.raises(dmpc.SolveError):
        mpc.step(0, x_min=50, paid={"site": 9})
    for controller in (mpc, pickle.loads(pickle.dumps(mpc))):
        assert billed(controller) == pytest.approx(2.5, rel=1e-4)

    net = mpc.network
    net.remove("site")
    net.meter("first", u={"car": 1}, peak=100)
    net.meter("site", u={"car": 1}, peak=2)
    mpc.update(net)
    assert billed(mpc) == pytest.approx(5, rel=1e-4)
    mpc.step(0, paid={"site": 1})
    assert billed(mpc) == pytest.approx(2, rel=1e-3)
    mpc.reset()
    assert billed(mpc) == pytest.approx(0, abs=1e-4)


def test_a_held_input_counts_towards_the_peak():
    mpc = dmpc.MPC(site(peak=1), 2, on_failure="hold")
    mpc.step(0, u_min=[0, 2], u_max=[0, 2])
    with pytest.warns(dmpc.SolveWarning):
        mpc.step(0, x_min=50, base={"site": 0.5})
    assert mpc._paid == {"site": pytest.approx(2.5)}


@pytest.mark.parametrize("sell", [None, 0.0])
def test_a_battery_covers_the_load_and_sells_only_at_a_gain(sell):
    net = dmpc.Network(dt=1)
    net.add("battery", A=1, B=1, Q=0, R=0, u_min=-3, u_max=3, x_min=0)
    net.meter("grid", u={"battery": 1}, sell=sell)
    mpc, given = dmpc.MPC(net, 2), {"buy": {"grid": [1, 4]}, "base": {"grid": [0, 2]}}
    for price, bought, cost in ((0.5, 2, 2), (2, 3, 1)):
        plan = mpc.solve(0, **given, sell={"grid": [0, price]})
        assert plan.flows["grid"] == pytest.approx([bought, 2 - bought], abs=1e-3)
        assert plan.cost == pytest.approx(cost, rel=1e-4)


@pytest.mark.parametrize("peak", [0, 1e-3])
def test_a_meter_has_shadow_prices_and_conflicts(peak):
    mpc = dmpc.MPC(site(upper=2, peak=peak), 3)
    plan = mpc.solve(0, **NEED, buy={"site": [3, 2.5, 1]}, upper={"site": [2, 2.5, 2]})
    assert plan.shadow_prices["site"] == pytest.approx(np.array([[0, 0, 1.5]]), abs=5e-3)
    conflicts = mpc.solve(0, **NEED, upper={"site": 1}).conflicts
    assert "meter 'site': the upper limit 1 at step 0 to step 2 is short by 0.3333" in map(
        str, conflicts
    )


def test_a_meter_with_one_price_adds_no_more_than_a_constraint():
    net = site(buy=1, upper=2)
    metered = dmpc.MPC(net, 4)._planner.solver.qp
    net.remove("site")
    net.constrain("site", u={"car": 1}, upper=2)
    constrained = dmpc.MPC(net, 4)._planner.solver.qp
    assert np.array_equal(metered.column, constrained.column)
    assert metered.price.shape == constrained.price.shape


def test_a_horizon_that_cannot_fit_is_refused_before_its_prices_are_written():
    with pytest.raises(ValueError, match="GB"):
        dmpc.MPC(site(peak=1), 10**11)
