"""The extended Kalman filter, offset-free control and steady states on nonlinear networks."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_are

import dmpc
import plants
from plants.nonlinear_tanks import nonlinear_tank
from tests.support.control_cases import single


def pendulum(x, u, d):
    return np.array([x[0] + 0.2 * x[1], 0.9 * x[1] - 0.4 * np.sin(x[0]) + 0.2 * u[0]])


def tanks(x, u, d, leak=0.3):
    return x + np.array([u[0] - 0.4 * np.sqrt(x[0]), 0.4 * np.sqrt(x[0]) - leak * np.sqrt(x[1])])


def cascade(leak=0.3, **fields):
    fields = {"u_min": 0, "u_max": 2, "C": [0, 1], "Qy": 1, "R": 0.1} | fields
    return single(f=tanks, states=2, inputs=1, params={"leak": leak}, **fields)


def test_the_observer_is_the_extended_kalman_filter():
    def jacobian(x):
        return np.array([[1, 0.2], [-0.4 * np.cos(x[0]), 0.9]])

    rng, C, W = np.random.default_rng(0), np.array([[1.0, 0]]), 0.01 * np.eye(2)
    observer = dmpc.Observer(x0=[0, 0], process_noise=0.1, sensor_noise=0.2, missing="skip")
    mpc = dmpc.MPC(single(f=pendulum, states=2, inputs=1, C=C), 4, observer=observer)
    x, P = np.zeros(2), solve_discrete_are(jacobian([0]).T, C.T, W, 0.04)
    for step in range(12):
        y = np.nan if step == 5 else 2 + rng.standard_normal()
        if step != 5:
            K = P @ C.T / (C @ P @ C.T + 0.04)
            x, P = x + K @ (y - C @ x), P - K @ C @ P
        mpc = pickle.loads(pickle.dumps(mpc)) if step == 7 else mpc
        u = mpc.step(y)
        assert_allclose(mpc.plan.states[:, 0], x, atol=1e-6)
        x, P = pendulum(x, u, None), jacobian(x) @ P @ jacobian(x).T + W


@pytest.mark.parametrize("observer", [None, True])
def test_no_offset_with_a_wrong_leak(observer):
    mpc = dmpc.MPC(cascade(), 8, observer=observer, offset_free=True)
    run = dmpc.simulate(mpc, [2.5, 3.5], 60, plant=cascade(leak=0.36), y_ref=4)
    assert_allclose([run.states[1, -1], run.inputs[0, -1]], [4, 0.72], atol=2e-3)


def test_a_plant_at_rest_is_not_kicked():
    mpc = dmpc.MPC(cascade(), 8, tol=1e-6, observer=True, offset_free=True)
    assert_allclose([mpc.step(4, y_ref=4, u_prev=0.7)[0] for _ in range(3)], 0.7, atol=1e-3)
    plan = dmpc.MPC(cascade(), 8, observer=True).solve(4, y_ref=4, u_prev=0.6)
    assert_allclose(plan.states[:, 0], [2.25, 4], atol=1e-5)


def test_a_noisy_sensor_does_not_push_the_estimate_below_an_empty_tank():
    plan = dmpc.MPC(cascade(), 1, observer=dmpc.Observer(x0=[4, 1])).solve(-1.5, y_ref=1)
    assert 0 <= plan.states[1, 0] < 1


def test_an_undetectable_network_is_named():
    net = single(f=pendulum, states=2, inputs=1, C=[1, 0])
    net.add("drift", A=1, C=np.zeros((0, 1)))
    with pytest.raises(ValueError, match=r"not detectable.*'drift'"):
        dmpc.MPC(net, 3, observer=True)


def test_steady_states_from_an_operating_point_without_a_derivative():
    x, u = dmpc.steady_state(cascade(), [[4, 0.01, 25]])
    assert_allclose(u, [[0.6, 0.03, 1.5]], rtol=1e-6)
    assert_allclose(x[0], (u[0] / 0.4) ** 2, rtol=1e-6)
    with pytest.raises(ValueError, match=r"u\[0\] = 3, and u_max is 2"):
        dmpc.steady_state(cascade(), 100)


def test_the_sampled_tanks_rest_at_their_steady_state():
    net = nonlinear_tank()
    x, u = dmpc.steady_state(net, [7, 6])
    assert_allclose(plants.quadruple_tank_plant().dynamics(0, x, u), 0, atol=1e-8)
    mpc = dmpc.MPC(net, 5, observer=True, offset_free=True)
    assert_allclose(mpc.step([7, 6], y_ref=[7, 6], u_prev=1.1 * u), 1.1 * u, atol=1e-2)


def test_spare_inputs_of_a_nonlinear_network_keep_their_limits():
    def mixer(x, u, d):
        return 0.5 * x + u[0] ** 3 + u[1] + d

    net = single(f=mixer, states=1, inputs=2, disturbances=1, u_min=0, u_max=[3, 0.2])
    x, u = dmpc.steady_state(net, 6, d=1)
    assert_allclose(mixer(x, u, 1), 6)
    assert -1e-9 <= u[1] <= 0.2 + 1e-9


def test_an_output_that_no_steady_state_has():
    net = single(f=lambda x, u, d: 0.5 * x + np.tanh(u), states=1, inputs=1)
    with pytest.raises(ValueError, match="no steady state"):
        dmpc.steady_state(net, 3)
    with pytest.raises(ValueError, match="design_terminal does not work on a nonlinear network"):
        dmpc.design_terminal(net)
