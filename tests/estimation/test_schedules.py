"""Observers and offset-free control with schedules, prices, meters and names."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_are

import dmpc
from tests.support.control_cases import dense, single


def settle(net, load, steps=60, **schedules):
    """The last state and input of one scalar state under a load."""
    mpc, x, part = dmpc.MPC(net, 6, tol=1e-6, observer=True, offset_free=True), 0.0, net["cart"]
    A, B = (np.ravel(schedules.get(key, {"cart": part[key]})["cart"]) for key in "AB")
    for _ in range(steps):
        u = mpc.step(x, **schedules)
        x = A[0] * x + B @ u + load
    return x, u


def test_scheduled_matrices_give_the_time_varying_kalman_filter():
    rng, A, C = np.random.default_rng(0), np.array([[0.9, 0.2], [0, 0.8]]), np.array([[1.0, 0]])
    As, Bs = A[..., None] + 0.3 * rng.standard_normal((2, 2, 14)), rng.standard_normal((2, 1, 14))
    observer = dmpc.Observer(x0=[1, 1], process_noise=0.1, sensor_noise=0.2)
    net = single(A=A, B=[0, 1], C=C)
    mpc, W = dmpc.MPC(net, 4, observer=observer), 0.01 * np.eye(2)
    x, P = np.ones(2), solve_discrete_are(A.T, C.T, W, 0.04)
    for k in range(10):
        y, K = rng.standard_normal(1), P @ C.T / (C @ P @ C.T + 0.04)
        x, P = x + K @ (y - C @ x), P - K @ C @ P
        u = mpc.step(y, A={"cart": As[..., k:]}, B={"cart": Bs[..., k:]})
        assert_allclose(mpc.plan.states[:, 0], x, atol=1e-8)
        x, P = As[..., k] @ x + Bs[..., k] @ u, As[..., k] @ P @ As[..., k].T + W


def test_the_target_follows_scheduled_matrices():
    net = single(A=0.5, B=1, Qy=1)
    x, u = settle(net, 0.4, y_ref=2, A={"cart": [[0.8]]}, B={"cart": [[2.0]]})
    assert_allclose([x, u[0]], [2, 0], atol=1e-4)
    A, B = np.array([[[0.5, 0.7, 0.9]]]), np.array([[[1, 2, 4.0]]])
    given = {"y_ref": 1, "A": {"cart": A}, "B": {"cart": B}}
    plan = dmpc.MPC(net, 3, offset_free=True).solve(1, **given)
    assert_allclose(plan.inputs, ((1 - A) / B)[0], atol=1e-4)


@pytest.mark.parametrize(
    ("limits", "inputs"),
    [
        ({"u_max": [0, 9]}, [0, 0.6]),
        ({"u_min": [0, 0.4], "u_max": [0.1, 1]}, [0.1, 0.5]),
    ],
)
@pytest.mark.parametrize("scheduled", [False, True])
def test_a_spare_input_takes_over_from_one_at_its_limit(limits, inputs, scheduled):
    net = single(A=0.5, B=[[1, 1]], Qy=1, **({} if scheduled else limits))
    x, u = settle(net, 0.4, y_ref=2, **(limits if scheduled else {}))
    assert_allclose([x, *u], [2, *inputs], atol=1e-4)


@pytest.mark.parametrize("seed", [*range(12), 57, 72, 147])
def test_a_plant_on_its_reference_stays_there_whenever_the_input_limits_allow(seed):
    rng, net, inputs = np.random.default_rng(seed), dmpc.Network(dt=1), []
    for k in range(rng.integers(1, 8)):
        n_u = rng.integers(1, 4)
        u, (below, above) = rng.uniform(-1, 1, n_u), rng.choice([0, 0.05, 1], (2, n_u))
        B, A, R = (
            rng.standard_normal((1, n_u)),
            rng.uniform(0.3, 0.8),
            10 ** rng.uniform(-2, 1, n_u),
        )
        net.add(f"s{k}", A=A, B=B, Qy=1, R=R, u_min=u - below, u_max=u + above)
        if k:
            B = 0.3 * rng.standard_normal((1, len(inputs[-1])))
            net.couple(source=f"s{k - 1}", target=f"s{k}", A=0.1, B=B)
        inputs.append(u)
    A, B, *_ = dense(net)
    x = np.linalg.solve(np.eye(net.n_x) - A, B @ np.concatenate(inputs))
    u = dmpc.MPC(net, 3, tol=1e-6, offset_free=True, method="newton").step(x, y_ref=x)
    assert_allclose(A @ x + B @ u, x, atol=1e-4)


def test_scheduled_weights_decide_between_references():
    net = single(A=0.5, B=1, C=[[1], [1]], Qy=[1, 1])
    mpc, x = dmpc.MPC(net, 5, observer=True, offset_free=True), 0.0
    for _ in range(60):
        x = 0.5 * x + mpc.step([x, x], y_ref=[0, 4], Qy=[3, 1])[0] + 2
    assert x == pytest.approx(1, abs=1e-3)


def test_an_economic_controller_learns_the_load_and_keeps_its_limit():
    net = single(A=0.9, B=1, Q=0, R=0, u_min=0, u_max=9)
    net.meter("site", u={"cart": 1}, buy=1)
    x, u = settle(net, -0.5, x_min=5)
    assert_allclose([x, u[0]], [5, 1], atol=1e-3)


def test_tuning_is_read_by_its_labels():
    pandas = pytest.importorskip("pandas")
    net = single(A=[[0.9, 0.1], [0, 0.8]], B=[0, 1], states=["air", "wall"])
    by_name = {"cart": {"wall": 0.5, "air": 0.01}}
    gain = pandas.DataFrame([[0.1, 0.5], [0.2, 0]], ["wall", "air"], ["air", "wall"])
    plain = {"process_noise": [0.01, 0.5], "sensor_noise": [0.01, 0.5], "x0": [0.01, 0.5]}
    for labelled, stacked in (
        (dict.fromkeys(plain, by_name), plain),
        (dict.fromkeys(plain, pandas.Series({"cart.wall": 0.5, "cart.air": 0.01})), plain),
        ({"gain": gain, "x0": 0}, {"gain": [[0.2, 0], [0.1, 0.5]], "x0": 0}),
    ):
        plans = [
            dmpc.MPC(net, 2, observer=dmpc.Observer(**t)).solve([1, 2]) for t in (labelled, stacked)
        ]
        assert_allclose(*(plan.states for plan in plans))


def test_steady_states_keep_a_meter_and_name_signals():
    net = single(A=0.5, B=[[1, 1]], inputs=["gas", "grid"], u_max=[1.5, None], u_price=[9, 0])
    net.meter("site", u={"cart": [0, 1]}, base=1, upper=1.6)
    assert_allclose(dmpc.steady_state(net, 4)[1], [1.4, 0.6], atol=1e-6)
    with pytest.raises(ValueError, match=r"flow of meter 'site' is 2\.25"):
        dmpc.steady_state(net, 5)
    net.remove("site")
    net.update("cart", u_max=1.5)
    with pytest.raises(ValueError, match=r"has u\['(gas|grid)'\] = 2,"):
        dmpc.steady_state(net, 8)
