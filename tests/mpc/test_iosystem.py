"""The controller as a block inside python-control's `interconnect`."""

import warnings

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dmpc
import plants
from tests.support.control_cases import close_loop, random_network, updated
from tests.support.loops import exact, site


def integrator(name="cart", dt=1, **fields):
    net = dmpc.Network(dt)
    net.add(name, **({"A": 1, "B": 1} | fields))
    return net


def connect(plant, block, inputs=()):
    return control.interconnect(
        [plant, block], inputs=list(inputs), outputs=block.output_labels, check_unused=False
    )


def respond(loop, x0, steps, U=0.0):
    X0 = np.r_[x0, np.zeros(loop.nstates - len(x0))]
    times = np.arange(steps) * float(loop.dt)
    return control.input_output_response(loop, times, U, X0, squeeze=False)


@pytest.mark.parametrize("fields", [{}, {"S": 1, "du_min": -0.1, "du_max": 0.1}])
def test_the_loop_matches_step_and_repeats_exactly(fields):
    net = updated(plants.mass_chain(3), **fields)
    mpc, x0 = dmpc.MPC(net, 10, tol=1e-7), plants.start(net)
    loop = connect(net.to_statespace(), mpc.to_iosystem())
    first = respond(loop, x0, 15).outputs
    respond(loop, -x0, 5)
    assert_array_equal(respond(loop, x0, 15).outputs, first)
    assert mpc.plan is None
    assert_allclose(first, close_loop(mpc, net, 15, x=x0)[1], atol=1e-5)


def test_an_observer_with_references_and_disturbances():
    net, *_ = random_network(2, size=3)
    mpc = dmpc.MPC(net, 8, tol=1e-7, observer=True, offset_free=True)
    block = mpc.to_iosystem(name="mpc", references=["y_ref", "d"])
    assert block.name == "mpc"
    loop = connect(net.to_statespace(), block, block.input_labels[net.n_y :])
    x0, y_ref, d = np.ones(net.n_x), np.ones(net.n_y), np.arange(3.0)
    response = respond(loop, x0, 12, np.tile(np.r_[y_ref, d][:, None], 12))
    assert_allclose(
        response.outputs, close_loop(mpc, net, 12, x=x0, y_ref=y_ref, d=d)[1], atol=1e-5
    )


def test_the_zero_state_is_the_controller_as_it_was():
    net = integrator(du_min=-0.1, du_max=0.1)
    mpc = dmpc.MPC(net, 3)
    mpc.step(10, u_prev=0.8)
    block = mpc.to_iosystem()
    mpc.reset()
    assert_allclose(
        respond(connect(net.to_statespace(), block), [10], 2).outputs, [[0.6, 0.5]], 1e-3
    )


def test_the_made_up_zero_measurement_may_be_infeasible():
    net = integrator(x_min=5, u_min=-1, u_max=1)
    response = respond(connect(net.to_statespace(), dmpc.MPC(net, 3).to_iosystem()), [7], 5)
    assert_allclose(response.states[0], [7, 6, 5, 5, 5], atol=1e-3)


def test_a_real_failure_raises_with_its_time():
    net = integrator(E=1, x_max=5, u_min=-1, u_max=1)
    loop = connect(net.to_statespace(), dmpc.MPC(net, 3).to_iosystem(), ["cart_d[0]"])
    with pytest.raises(dmpc.SolveError, match=r"at t = 2.*infeasible") as caught:
        respond(loop, [0], 4, [0, 9, 0, 0])
    assert caught.value.plan.conflicts


def test_holding_warns_once_a_step_and_runs_out():
    net = integrator(x_max=5, u_min=-1, u_max=1)
    block = dmpc.MPC(net, 3, on_failure="hold").to_iosystem()
    with pytest.warns(dmpc.SolveWarning) as caught:
        response = control.input_output_response(block, np.arange(3), [1.3, 7, 7])
    assert_allclose(response.outputs, [-0.8, -0.3, -0.1], atol=1e-3)
    assert len(caught) == 2
    with pytest.warns(dmpc.SolveWarning), pytest.raises(dmpc.SolveError, match="run out"):
        control.input_output_response(block, np.arange(4), [1.3, 7, 7, 7])


def test_deviations_fit_the_linear_model_of_a_plant_with_an_operating_point():
    net = plants.quadruple_tank()
    mpc = dmpc.MPC(net, 10, observer=True, offset_free=True)
    block = mpc.to_iosystem(references="y_ref", deviations=True)
    loop = connect(net.to_statespace(), block, ["left_y_ref[0]", "right_y_ref[0]"])
    response = respond(loop, np.zeros(4), 60, np.tile([[0.5], [0]], 60))
    assert_allclose(response.states[[0, 2], -1], [1, 0], atol=2e-3)
    plain = mpc.to_iosystem()
    assert_allclose(plain.output(0, np.zeros(plain.nstates), [6.2, 6.35]), [3, 3], atol=1e-3)


@pytest.mark.parametrize("dt", [True, np.float32(0.5), np.int64(2)])
def test_awkward_names_and_periods(dt):
    net = integrator("tank-1.a", dt)
    net.add("tank_1_a", A=1, B=1)
    block = dmpc.MPC(net, 1).to_iosystem()
    assert (block.dt is True) == (dt is True)
    response = respond(connect(net.to_statespace(), block), [1, 2], 2)
    assert_allclose(response.outputs[:, 0], [-0.5, -1], atol=1e-3)


def test_state_feedback_asks_for_states_where_the_output_is_something_else():
    net = integrator(C=2)
    net.add("plain", A=1, B=1)
    mpc = exact(net)
    with pytest.warns(UserWarning, match=r"cart_x\[0\].*stays open.*full_state=True"):
        assert mpc.to_iosystem().input_labels == ["cart_x[0]", "plain_y[0]"]
    with warnings.catch_warnings(action="error"):
        loop = connect(net.to_statespace(full_state=True), mpc.to_iosystem(full_state=True))
    assert_allclose(respond(loop, [8, 4], 3).states[:2], [[8, 4, 2], [4, 2, 1]], atol=1e-6)


@pytest.mark.parametrize(
    ("inputs", "outputs", "reference"),
    [
        (["valve", "pump"], ["heat", "level"], "level_y_ref"),
        (["tank_u[1]", "tank_u[0]"], ["tank_y[1]", "tank_y[0]"], "tank_y_ref[0]"),
    ],
    ids=["names", "numbered labels"],
)
def test_the_block_joins_the_user_s_own_plant_by_name(inputs, outputs, reference):
    A, B, C = np.diag([0.9, 0.7]), np.array([[1, 0.2], [0, 2]]), np.diag([2, 3])
    net = dmpc.Network(1)
    net.add("tank", control.ss(A, B, C, 0, 1, inputs=["pump", "valve"], outputs=["level", "heat"]))
    net.update("tank", Qy=1)
    mpc = exact(net, 4, observer=True)
    block = mpc.to_iosystem(references="tank.level.y_ref")
    assert [str(label) for label in block.input_labels] == ["level", "heat", "level_y_ref"]
    plant = control.ss(A, B[:, ::-1], C[::-1], 0, 1, inputs=inputs, outputs=outputs)
    loop = control.interconnect([plant, block], inputs=reference, outputs=outputs[::-1])
    expected = dmpc.simulate(mpc, [1, -1], 6, y_ref=[2, 0]).outputs
    assert_allclose(respond(loop, [1, -1], 7, 2.0).outputs, expected, atol=1e-6)


def test_schedules_follow_the_clock_and_the_state_remembers_the_peak():
    net = site(peak=1)
    study = {"x_min": [0, 0, 0, 3], "buy": {"site": [0.3, 0.2, 0.1]}, "paid": {"site": 2}}
    loop = connect(net.to_statespace(), exact(net, 3).to_iosystem(**study))
    assert_allclose(respond(loop, [0], 3).outputs, [[0, 1, 2]], atol=1e-5)


def test_an_observer_and_rate_limits_work_with_schedules_in_the_block():
    net = integrator(A=[[1, 0.5], [0, 1]], B=[0, 1], C=[1, 0])
    gains = np.array([[0, 0, 0, 0], [1, 0.2, -0.5, 2]])[:, None]
    mpc, study = exact(net, 3, observer=True), {"B": {"cart": gains}, "du_max": [9, 9, 0.05]}
    block = mpc.to_iosystem(**study)
    run = dmpc.simulate(mpc, [2, 1], 6, **study)
    response = control.input_output_response(block, run.time[:-1], run.outputs[:, :-1])
    assert_allclose(response.outputs, run.inputs[0], atol=1e-6)


def test_prices_and_limits_are_inputs_although_made_up_zeros_cross_them():
    net = integrator(u_min=1, Q=0)
    net.meter("site", u={"cart": 1}, sell=-9, peak=2)
    mpc, given = exact(net, 2), {"u_max": [9, 2, 9, 9], "buy": [-6, -6, -2.5, -0.5]}
    block = mpc.to_iosystem(references=["u_max", "site.buy"])
    assert block.input_labels[1:] == ["cart_u_max[0]", "site_buy"]
    source = control.ss([], [], [], 1, 1, inputs="limit", outputs="cart_u_max[0]")
    loop = control.interconnect(
        [net.to_statespace(), source, block], inputs=["limit", "site_buy"], outputs="cart_u[0]"
    )
    assert_allclose(respond(loop, [0], 4, [*given.values()]).outputs, [[5, 2, 2.5, 1]], atol=1e-5)
    with pytest.raises(ValueError, match=r"at t = 1.*u_max"):
        respond(loop, [0], 4, [[9, 0, 9, 9], given["buy"]])


@pytest.mark.parametrize(
    ("references", "message"),
    [
        ("xref", "did you mean 'x_ref'"),
        (["d"], "no signal d"),
        (["u_ref"] * 2, "twice"),
        (["u_max", "cart.u_max"], "twice"),
        ("buy", "no meter"),
        ("kart.u_max", "did you mean 'cart'"),
        ("A", r"to_iosystem\(A="),
    ],
)
def test_bad_references_are_named(references, message):
    with pytest.raises(ValueError, match=message):
        dmpc.MPC(integrator(), 1).to_iosystem(references=references)
