"""The bumpless start, and sensors that drop out."""

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_are

import dmpc
from tests.support.control_cases import dense, random_network, single, with_dead_time

z = control.tf("z")


def test_a_transfer_function_at_rest_is_not_kicked():
    net = single(A=control.tf(0.2 / (z**5 * (z - 0.9)), dt=1), Qy=1, R=0, S=1)
    mpc = dmpc.MPC(net, 25, observer=True, offset_free=True)
    inputs = [mpc.step(1, y_ref=1, u_prev=0.5)[0] for _ in range(8)]
    assert_allclose(inputs, 0.5, atol=1e-4)


def test_an_integrator_at_rest_needs_no_last_input():
    A = [[1, 0, 0], [1, 0, 0], [0, 1, 0]]
    plan = dmpc.MPC(single(A=A, B=[1, 0, 0], C=[0, 0, 1], Qy=1), 8, observer=True).solve(3, y_ref=3)
    assert_allclose(plan.states, 3, atol=1e-4)


@pytest.mark.parametrize("make", [lambda seed: random_network(seed, spread=3)[0], with_dead_time])
@pytest.mark.parametrize("seed", range(3))
def test_the_estimate_starts_at_the_steady_state(make, seed):
    net = make(seed)
    y, d = dense(net)[2] @ dense(net)[3] @ np.ones(net.n_d), np.arange(1.0, 1 + net.n_d)
    x, u = dmpc.steady_state(net, y, d=d)
    plan = dmpc.MPC(net, 4, observer=True).solve(y, u_prev=u, d=d)
    assert_allclose(plan.states[:, 0], x, rtol=1e-6)


@pytest.mark.parametrize("make", [lambda seed: random_network(seed)[0], with_dead_time])
@pytest.mark.parametrize("seed", range(3))
def test_offset_free_control_holds_any_rest_whatever_the_model_says(make, seed):
    net, rng = make(seed), np.random.default_rng(seed)
    y, u = rng.standard_normal(net.n_y), rng.standard_normal(net.n_u)
    mpc = dmpc.MPC(net, 10, tol=1e-7, observer=dmpc.Observer(missing="skip"), offset_free=True)
    for step in range(5):
        measured = np.where(rng.random(net.n_y) < 0.4 * (step > 0), np.nan, y)
        assert_allclose(mpc.step(measured, y_ref=y, u_prev=u), u, atol=1e-4)


def test_a_measured_state_at_rest_under_a_load():
    mpc = dmpc.MPC(single(A=0.5, B=1, delay=2), 6, offset_free=True)
    assert mpc.step(4, x_ref=4, u_prev=1.5) == pytest.approx(1.5, abs=1e-4)


A, B, C = np.array([[1, 0.1], [0, 0.95]]), np.array([0, 0.1]), np.array([[1, 0], [1, 0.5], [0, 1]])


def test_dropouts_give_the_time_varying_kalman_filter():
    rng, W, V = np.random.default_rng(0), np.diag([0.1, 0.2]) ** 2, np.diag([0.3, 0.1, 0.5]) ** 2
    levels = {"process_noise": [0.1, 0.2], "sensor_noise": [0.3, 0.1, 0.5]}
    mpc = dmpc.MPC(single(A=A, B=B, C=C), 3, observer=dmpc.Observer(x0=0, missing="skip", **levels))
    x, P = np.zeros(2), solve_discrete_are(A.T, C.T, W, V)
    for step in range(120):
        y, used = rng.standard_normal(3), rng.random(3) > 0.6 * (3 < step < 20)
        K = P @ C[used].T @ np.linalg.inv(C[used] @ P @ C[used].T + V[np.ix_(used, used)])
        x, P = x + K @ (y - C @ x)[used], P - K @ C[used] @ P
        u = mpc.step(np.where(used, y, np.nan))
        assert_allclose(mpc.plan.states[:, 0], x, atol=1e-6)
        x, P = A @ x + B * u, A @ P @ A.T + W


def test_a_gain_of_your_own_loses_the_column():
    K = np.array([[0.3, 0.2, 0], [0, 0.1, 0.4]])
    mpc = dmpc.MPC(single(A=A, B=B, C=C), 3, observer=dmpc.Observer(gain=K, x0=0, missing="skip"))
    assert_allclose(mpc.solve([1, np.nan, 2]).states[:, 0], K @ [1, 0, 2])


def test_a_sensor_that_is_out_at_the_start_sets_the_estimate_when_it_comes():
    net = single(A=1, B=1, u_min=0, u_max=0)
    net.add("other", A=0.5, B=1, C=[[1], [1]])
    observer = dmpc.Observer(missing="skip", process_noise=1e-3, sensor_noise=1)
    mpc = dmpc.MPC(net, 3, observer=observer)
    mpc.step({"cart": np.nan, "other": [np.nan, 4]})
    assert_allclose(mpc.plan.states[:, 0], [0, 4], atol=1e-9)
    mpc.step({"cart": 7, "other": [np.nan, np.nan]})
    assert mpc.plan.states[0, 0] == pytest.approx(7)


def test_an_unstable_state_survives_a_long_outage():
    mpc = dmpc.MPC(single(A=30, B=1), 2, observer=dmpc.Observer(missing="skip"))
    for y in [0, *[np.nan] * 120]:
        mpc.step(y)
    assert mpc.solve(1).states[0, 0] == pytest.approx(1)


@pytest.mark.parametrize(("missing", "y"), [("raise", np.nan), ("skip", np.inf)])
def test_other_measurements_must_be_finite(missing, y):
    with pytest.raises(ValueError, match=r"'cart'.*must be finite"):
        dmpc.MPC(single(A=1, B=1), 3, observer=dmpc.Observer(missing=missing)).step(y)
