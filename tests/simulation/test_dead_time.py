"""Dead time, feedthrough, missing readings and the start, judged by python-control."""

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dmpc
from tests.support.loops import carts, exact, scalar


def late(*lags):
    """A python-control system that delays each of its inputs."""
    return ct.append(*(ct.ss(ct.tf(1, [1] + [0] * lag, 1)) for lag in lags))


def delayed_pair(seed):
    """A network, and its map from u to y built from python-control's own blocks."""
    rng, net = np.random.default_rng(seed), dmpc.Network(1)
    lags, lag = rng.integers(0, [4, 30]).tolist(), int(rng.integers(0, 6))
    A, B, C, D, link = rng.normal(size=(5, 2, 2))
    A *= 0.8 / max(abs(np.linalg.eigvals(A)))
    units = 10.0 ** rng.integers(-2, 3, 2)
    C, D = units[:, None] * C, units[:, None] * D
    net.add("a", A, B, C=C, D=D, delay=lags, Qy=units**-2)
    net.add("b", 0.7, 1)
    net.couple(source="a", target="b", A=link[:1], delay=lag)
    a = ct.ss(A, B, np.eye(2), 0, 1) * late(*lags)
    y_a = C * a + D * late(*(n + 1 for n in lags))
    b = ct.ss(0.7, [[1, 1]], 1, 0, 1) * ct.append(late(lag) * link[:1] * a, late(0))
    return net, y_a, b, units


@pytest.mark.parametrize("seed", range(6))
def test_the_plant_and_the_block_follow_python_control(seed):
    net, y_a, b, units = delayed_pair(seed)
    mpc = exact(net, 4 + int(net["a"]["delay"].max()), observer=seed % 2 == 1)
    run = dmpc.simulate(mpc, np.zeros(3), 36, y_ref={"a": units}, u_ref=[1, -1, 0.5])
    assert run.states.shape == (3, 37) and run.solved
    u = run.to_response().inputs
    assert_allclose(run.outputs[:2], ct.forced_response(y_a, run.time, u[:2]).outputs, atol=1e-7)
    assert_allclose(run.states[2:], ct.forced_response(b, run.time, u).outputs, atol=1e-7)

    mpc.reset()
    block = mpc.to_iosystem(y_ref={"a": units}, u_ref=[1, -1, 0.5], full_state=seed % 2 == 0)
    plant = net.to_statespace(full_state=True)
    loop = ct.interconnect([plant, block], outputs=block.output_labels, check_unused=False)
    response = ct.input_output_response(loop, run.time[:8])
    assert_allclose(response.outputs, run.inputs[:, :8], atol=1e-5)


def test_an_integrator_with_two_steps_of_delay():
    run = dmpc.simulate(exact(scalar(delay=2), 3), 1, 4)
    assert_allclose(run.inputs[0, :2], [-0.5, -0.25], atol=1e-6)
    assert_allclose(run.states, [[1, 1, 1, 0.5, 0.25]], atol=1e-6)


@pytest.mark.parametrize("plant", [None, lambda x, u: 0.5 * x + u])
def test_an_output_is_read_just_before_the_new_input_acts(plant):
    net = dmpc.Network(1)
    net.add("s", ct.ss(0.5, 1, 1, 0.2, 1), Qy=1)
    mpc = exact(net)
    run = dmpc.simulate(mpc, 0, 3, plant=plant, y_ref=1, u_prev=2)
    assert_allclose(run.inputs[0, 0], 0.491803, atol=1e-6)
    assert_allclose(run.outputs, run.states + 0.2 * np.c_[2, run.inputs])
    assert_allclose(mpc.plan.plot(signals="y")[0].lines[0].get_ydata()[1], run.outputs[0, -1])


def test_a_continuous_plant_holds_a_fraction_of_a_period_exactly():
    plant = scalar(dt=0, A=-1, delay=1.25)
    run = dmpc.simulate(exact(plant.sample(0.5), 6), 0, 8, plant=plant, x_ref=1)
    fine = np.r_[np.zeros(5), run.inputs[0].repeat(2)][:17]
    expected = ct.forced_response(ct.ss(-1, 1, 1, 0).sample(0.25), U=fine).outputs
    assert_allclose(run.states[0], expected[::2], atol=1e-9)
    assert run.states[0, 3] > 0.01


@pytest.mark.parametrize("plant", [None, scalar(A=0.9, delay=5)])
def test_a_continued_run_keeps_what_is_under_way(plant):
    mpc = exact(scalar(A=0.9, delay=3), 6)
    whole = dmpc.simulate(mpc, 4, 12, plant=plant)
    head = dmpc.simulate(mpc, 4, 5, plant=plant)
    tail = dmpc.simulate(mpc, head.states[:, -1], 7, plant=plant, reset=False, start=5)
    assert_allclose(tail.states, whole.states[:, 5:], atol=1e-6)


def test_a_run_goes_on_from_steps_by_hand():
    mpc = exact(scalar(A=0.9, delay=3), 6)
    whole = dmpc.simulate(mpc, 4, 9)
    mpc.reset()
    for x in whole.states[0, :2]:
        mpc.step(x)
    tail = dmpc.simulate(mpc, whole.states[:, 2], 7, reset=False, start=2)
    assert_allclose(tail.states, whole.states[:, 2:], atol=1e-6)


@pytest.mark.parametrize("form", ["delay", "transfer function"])
def test_switching_on_does_not_move_a_plant_at_rest(form):
    net, weights = dmpc.Network(1), {"Qy": 1, "R": 0, "S": 1}
    if form == "delay":
        net.add("s", 0.9, 0.2, C=1, delay=5, **weights)
    else:
        net.add("s", ct.tf(0.2, [1, -0.9, 0, 0, 0, 0, 0], 1), **weights)
    mpc = exact(net, 25, observer=True, offset_free=True)
    run = dmpc.simulate(mpc, dmpc.steady_state(net, 1)[0], 12, y_ref=1, u_prev=0.5)
    assert_allclose(run.inputs, 0.5, atol=1e-5)
    assert_allclose(run.outputs, 1, atol=1e-5)
    mpc.reset()
    block = mpc.to_iosystem(y_ref=1, u_prev=0.5)
    assert_allclose(ct.input_output_response(block, np.arange(4), 1).outputs, 0.5, atol=1e-5)


def test_a_sensor_drops_out_by_a_schedule_by_chance_or_in_the_plant():
    net, x0 = carts(C=[1, 0]), [1, 0.5, -1, 0]
    mpc = exact(net, 4, observer=dmpc.Observer(missing="skip"))
    model, out = net.to_statespace(), [0, 1, 1, 0, 1, 0]
    run = dmpc.simulate(mpc, x0, 6, dropout={"right": out})
    assert np.isfinite(run.outputs).all()
    assert not np.allclose(run.inputs, dmpc.simulate(mpc, x0, 6).inputs, atol=1e-3)

    flaky = ct.nlsys(
        lambda t, x, u, p: model.A @ x + model.B @ u,
        lambda t, x, u, p: [x[0], np.nan if [*out, 0][round(2 * t)] else x[2]],
        states=4,
        inputs=2,
        outputs=2,
        dt=0.5,
    )
    same = dmpc.simulate(mpc, x0, 6, plant=flaky)
    assert_allclose(same.inputs, run.inputs, atol=1e-6)
    assert same.cost == pytest.approx(run.cost)
    assert_array_equal(np.isnan(same.outputs[1, :-1]), out)

    first, again, other = (dmpc.simulate(mpc, x0, 6, dropout=0.5, seed=s) for s in (1, 1, 2))
    assert_array_equal(first.inputs, again.inputs)
    assert not np.allclose(first.inputs, other.inputs)
    with pytest.raises(ValueError, match="from 0 to 1"):
        dmpc.simulate(mpc, x0, 6, dropout=30)
    strict = exact(net, 4, observer=True)
    with pytest.raises(ValueError, match="missing='skip'"):
        dmpc.simulate(strict, x0, 6, dropout=0.1)
    with pytest.raises(ValueError, match="output is NaN"):
        dmpc.simulate(strict, x0, 6, plant=flaky)
