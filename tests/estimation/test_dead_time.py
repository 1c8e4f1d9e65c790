"""Observers, offset-free control and steady states with dead time and feedthrough."""

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dmpc
from tests.support.control_cases import single, with_dead_time

z = control.tf("z")


def late_lag(delay, **fields):
    return single(A=control.tf(0.2 / (z**delay * (z - 0.9)), dt=1), Qy=1, **fields)


def test_an_input_twenty_samples_from_the_output():
    net = late_lag(20)
    assert dmpc.MPC(net, 40, observer=True).step(0, y_ref=1) == pytest.approx(0.833461, abs=1e-4)
    assert dmpc.steady_state(net, 1)[1] == pytest.approx(0.5)
    assert dmpc.design_terminal(net).decrease > 1


def chain(kind, n):
    """A, B and C of a plant whose input is n states away from its output."""
    eye, shift = np.eye(n), np.eye(n, k=-1)
    A = {
        "pole first": shift + 0.9 * np.diag(eye[0]),
        "unstable pole last": shift + 1.02 * np.diag(eye[-1]),
        "lags": 0.95 * eye + 0.05 * shift,
        "rod": 0.6 * eye + 0.2 * (shift + shift.T),
    }[kind]
    return A, 0.2 * eye[0], eye[-1]


@pytest.mark.parametrize("kind", ["pole first", "unstable pole last", "lags", "rod"])
@pytest.mark.parametrize("n", [21, 70])
def test_no_distance_is_too_far_in_any_units(kind, n):
    A, B, C = chain(kind, n)
    steady_u = 1 / (C @ np.linalg.solve(np.eye(n) - A, B))
    x, u, y = 10 ** np.random.default_rng(n).uniform(-4, 4, n), 1e4, 1e-4
    net = single(A=x[:, None] * A / x, B=x * B / u, C=y * C / x, Qy=y**-2, R=u**-2)
    assert dmpc.steady_state(net, y)[1] / u == pytest.approx(steady_u)
    mpc = dmpc.MPC(net, 2, observer=True, offset_free=True, method="newton")
    assert mpc.step(y, y_ref=y, u_prev=steady_u * u) / u == pytest.approx(steady_u, rel=1e-3)


@pytest.mark.parametrize("seed", range(2))
def test_a_right_first_estimate_gives_state_feedback(seed):
    net = with_dead_time(seed)
    x, d = np.ones(net.n_x), np.ones(net.n_d)
    runs = [
        dmpc.simulate(dmpc.MPC(net, 4, tol=1e-7, observer=observer), x, 22, d=d)
        for observer in (None, dmpc.Observer(x0=x))
    ]
    assert_allclose(runs[1].inputs, runs[0].inputs, atol=1e-5)


@pytest.mark.parametrize(("seed", "observer"), [(0, True), (2, None)])
def test_no_offset_under_mismatch(seed, observer):
    net = with_dead_time(seed, longest=4)
    plant = net.copy()
    for name in net.names:
        plant.update(name, B=1.05 * net[name]["B"])
    y_ref = np.random.default_rng(seed).standard_normal(net.n_y)
    mpc = dmpc.MPC(net, 10, observer=observer, offset_free=True)
    run = dmpc.simulate(mpc, np.zeros(net.n_x), 120, plant=plant, y_ref=y_ref)
    assert_allclose(run.inputs[:, -1], dmpc.steady_state(plant, y_ref)[1], rtol=2e-3, atol=1e-3)


def test_steady_states_count_feedthrough_and_ignore_dead_time():
    net = single(A=0.5, B=[[1, 1]], C=1, D=[[0.5, 0]], R=[1, 3])
    x, u = dmpc.steady_state(net, 4)
    assert_allclose([x[0], x[0] + 0.5 * u[0]], [2 * u.sum(), 4])
    net.update("cart", delay=[40, 3])
    assert_allclose(np.concatenate(dmpc.steady_state(net, 4)), np.r_[x, u], atol=1e-5)


def test_feedthrough_does_not_move_a_state_reference():
    mpc = dmpc.MPC(single(A=0.5, B=1, D=3), 5, offset_free=True)
    x = 0.0
    for _ in range(50):
        x = 0.5 * x + mpc.step(x, x_ref=2)[0] + 0.3
    assert x == pytest.approx(2, abs=1e-3)


def test_an_integrator_that_shows_only_through_a_delayed_coupling():
    net = single(A=1, C=np.zeros((0, 1)))
    net.add("gauge", A=0.5, B=1)
    net.couple(source="cart", target="gauge", A=0.3, delay=20)
    run = dmpc.simulate(dmpc.MPC(net, 3, observer=True), [2, 0], 80)
    assert_allclose(run.estimates[:, -1], run.states[:, -1], atol=1e-4)


@pytest.mark.filterwarnings("ignore:.*no effect within the horizon")
def test_inputs_under_way_are_not_estimated(monkeypatch):
    sizes, eig = [], np.linalg.eig
    monkeypatch.setattr(np.linalg, "eig", lambda A: sizes.append(len(A)) or eig(A))
    dmpc.MPC(single(A=1.01, B=1, delay=200), 2, observer=True, offset_free=True)
    assert sizes == [1]


def test_an_update_keeps_what_is_under_way():
    net, inputs = single(A=0.9, B=1, C=2, D=0.5, delay=18), []
    for observer in (None, dmpc.Observer(x0=3)):
        mpc, x, sent = dmpc.MPC(net, 25, tol=1e-7, observer=observer), 3.0, [0.0] * 19
        for step in range(25):
            if step == 10:
                changed = mpc.network
                changed.update("cart", R=3)
                mpc.update(changed)
            sent.append(mpc.step(2 * x + 0.5 * sent[-19] if observer else x, x_ref=1)[0])
            x = 0.9 * x + sent[-19]
        inputs.append(sent)
    assert_allclose(*inputs, atol=1e-5)
