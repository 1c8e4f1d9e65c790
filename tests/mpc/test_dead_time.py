"""What a controller remembers of dead time and feedthrough; a transfer function's state."""

import copy

import control
import numpy as np
import pytest

import dmpc


def late(delay=2, **fields):
    net = dmpc.Network(dt=1)
    net.add("s", **{"A": 1, "B": 1} | fields, delay=delay)
    return net


def test_inputs_under_way_are_remembered_until_reset():
    mpc = dmpc.MPC(late(), 3)
    for _ in range(2):
        assert mpc.step(1) == pytest.approx(-0.5, abs=1e-4)
        assert mpc.solve(1).states[0] == pytest.approx([1, 1, 0.5, 0.25], abs=1e-4)
        assert mpc.step(1) == pytest.approx(-0.25, abs=1e-4)
        mpc.reset()


def test_the_input_really_applied_is_the_one_under_way():
    mpc = dmpc.MPC(late(), 3)
    assert mpc.solve(1, u_prev=0.25).states[0, :3] == pytest.approx([1, 1.25, 1.5], abs=1e-4)
    mpc.step(1)
    assert mpc.solve(1, u_prev=2).states[0, :3] == pytest.approx([1, 1, 3], abs=1e-4)


def test_an_output_sees_the_input_before():
    net = dmpc.Network(dt=1)
    net.add("s", control.ss(0.5, 1, 1, 0.2, 1), Qy=1)
    assert dmpc.MPC(net, 1).step(0, y_ref=1) == pytest.approx(0.491803, abs=1e-4)


def test_the_terminal_equality_leaves_inputs_under_way_free():
    plan = dmpc.MPC(late(1, Q=0), 3, terminal="equality").solve(1, u_ref=[0, 0, 0.7])
    assert plan.inputs[0] == pytest.approx([-0.5, -0.5, 0.7], abs=1e-3)


def test_a_held_input_is_under_way_too():
    mpc = dmpc.MPC(late(), 5, on_failure="hold")
    first = mpc.step(1)
    with pytest.warns(dmpc.SolveWarning):
        second = mpc.step(1, x_max=-9)
    assert np.diff(mpc.solve(1).states[0, :3]) == pytest.approx([*first, *second], abs=1e-4)


@pytest.mark.parametrize("observer", [False, True])
def test_a_step_that_raised_counts_only_if_the_plant_went_on(observer):
    mpc = dmpc.MPC(late(3), 5, observer=observer, tol=1e-7)
    (first,) = mpc.step(1)
    untouched = copy.deepcopy(mpc)
    with pytest.raises(dmpc.SolveError):
        mpc.step(1, x_max=-9)
    for repeated in ({}, {"u_prev": first}):
        assert mpc.solve(1, **repeated).states == pytest.approx(untouched.solve(1).states, abs=1e-5)
    mpc.update(mpc.network)
    went_on = np.diff(mpc.solve(1, u_prev=0.3).states[0, :4])
    assert went_on == pytest.approx([0, first, 0.3], abs=1e-5)


def test_a_longer_dead_time_keeps_what_is_under_way():
    mpc = dmpc.MPC(late(), 6)
    inputs = [*mpc.step(1), *mpc.step(1)]
    net = late(3)
    net.add("other", A=0.5, B=1)
    mpc.update(net)
    assert np.diff(mpc.solve([1, 0]).states[0, 1:4]) == pytest.approx(inputs, abs=1e-4)


def test_a_dead_time_beyond_the_horizon_gets_a_warning():
    with pytest.warns(UserWarning, match="'s'.*dead time of 3 steps.*horizon of 3") as caught:
        dmpc.MPC(late(3, C=1, D=1), 3)
    assert caught[0].filename == __file__


def test_a_transfer_function_needs_an_observer_for_a_measurement():
    for denominator, message in (([10, 1], ""), ([10, 7, 1], "length 2.*")):
        net = dmpc.Network(dt=1)
        net.add("lag", control.tf(2, denominator).sample(1), Qy=1)
        with pytest.raises(ValueError, match=rf"{message}transfer function.*observer=True"):
            dmpc.MPC(net, 5).step(0.3, y_ref=1)
        assert dmpc.simulate(dmpc.MPC(net, 5), np.zeros(net.n_x), 2, y_ref=1).inputs.min() > 0
        assert dmpc.MPC(net, 5, observer=True).step(0.3, y_ref=1) > 0


def test_switching_on_does_not_kick_a_plant_at_rest():
    by_delay = late(5, A=0.9, B=0.2, C=1, Qy=1, R=0, S=1)
    by_poles = dmpc.Network(dt=1)
    by_poles.add("s", control.tf(0.2, [1, -0.9, 0, 0, 0, 0, 0], 1), Qy=1, R=0, S=1)
    for net in (by_delay, by_poles):
        mpc = dmpc.MPC(net, 25, observer=True, offset_free=True)
        assert mpc.step(1, y_ref=1, u_prev=0.5) == pytest.approx(0.5, abs=1e-3)
        assert mpc.step(1, y_ref=1) == pytest.approx(0.5, abs=1e-3)


def test_a_sensor_may_drop_out_only_if_the_observer_says_so():
    net = late(1, A=0.9)
    with pytest.raises(ValueError, match=r"NaN.*missing='skip'"):
        dmpc.MPC(net, 4, observer=True).step(np.nan)
    mpc = dmpc.MPC(net, 4, observer=dmpc.Observer(missing="skip"))
    mpc.step(1)
    predicted = mpc.plan.states[0, 1]
    assert mpc.solve(np.nan).states[0, 0] == pytest.approx(predicted, abs=1e-4)
    with pytest.raises(ValueError, match="finite"):
        mpc.step(np.inf)


def test_an_observer_predicts_with_the_scheduled_matrices():
    mpc = dmpc.MPC(late(0), 3, observer=dmpc.Observer(missing="skip"))
    (u,) = mpc.step(1, A={"s": np.array([[[0.5, 1, 1]]])})
    assert mpc.solve(np.nan).states[0, 0] == pytest.approx(0.5 + u, abs=1e-9)


@pytest.mark.parametrize("observer", [False, True])
def test_a_simulation_takes_over_the_inputs_under_way(observer):
    mpc = dmpc.MPC(late(), 5, observer=observer)
    (first,) = mpc.step(1)
    run = dmpc.simulate(mpc, 1, 2, reset=False)
    assert run.states[0] == pytest.approx([1, 1, 1 + first], abs=1e-9)
