"""The closed loop: its timing, references, noise, failures and misuse."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dmpc
from tests.support.loops import carts, exact, scalar

X0 = [1, 0, -2, 0]


def close(actual, expected):
    assert_allclose(actual, expected, atol=1e-6)


def test_halves_the_state_at_each_step():
    run = dmpc.simulate(exact(scalar(dt=0.5)), 8, 3)
    close(run.time, [0, 0.5, 1, 1.5])
    close(run.states, [[8, 4, 2, 1]])
    close(run.inputs, [[-4, -2, -1]])
    close(run.stage_cost, [16, 4, 1])
    assert run.solved and list(run.status) == ["solved"] * 3
    assert run.solve_time.shape == run.iterations.shape == run.method.shape == (3,)


def test_without_preview_the_controller_sees_the_present_column():
    close(dmpc.simulate(exact(scalar()), 0, 4, x_ref=[0, 0, 8]).states, [[0, 0, 0, 4, 6]])


def test_with_preview_it_tracks_the_next_column():
    run = dmpc.simulate(exact(scalar()), 0, 4, x_ref=[0, 0, 8], preview=True)
    close(run.states, [[0, 0, 4, 6, 7]])


def test_preview_of_a_disturbance_starts_at_the_present_column():
    run = dmpc.simulate(exact(scalar(E=1), 2), 0, 2, d=[0, 1], preview=True)
    close(run.inputs[0, 0], -0.2)
    close(np.diff(run.states) - run.inputs, [[0, 1]])


@pytest.mark.parametrize("preview", [False, True])
def test_equals_a_loop_written_by_hand(preview):
    rng = np.random.default_rng(0)
    net, N = carts(C=[1, 0], E=[0, 1], Qy=2, S=0.3), 4
    given = {name: rng.normal(size=(n, 20)) for name, n in (("x_ref", 4), ("y_ref", 2))}
    given |= {name: 0.2 * rng.normal(size=(2, 20)) for name in ("u_ref", "d")}
    run = dmpc.simulate(exact(net, N), X0, 8, preview=preview, u_prev=[0.5, 0], **given)

    model, mpc, x, u = net.to_statespace(), exact(net, N), np.array(X0), [0.5, 0]
    for k in range(8):
        ahead = {"x_ref": k + 1, "y_ref": k + 1, "u_ref": k, "d": k}
        seen = {n: v[:, ahead[n] : ahead[n] + N] if preview else v[:, k] for n, v in given.items()}
        u = mpc.step(x, u_prev=u, **seen)
        x = model.A @ x + model.B @ np.r_[u, given["d"][:, k]]
        close(run.inputs[:, k], u)
        close(run.states[:, k + 1], x)
        close(run.outputs[:, k + 1], x[::2])


def test_operating_points_are_honoured():
    net = scalar(A=0.5, C=2, Q=1, E=1, x_op=10, u_op=3, y_op=7, d_op=4)
    run = dmpc.simulate(exact(net), 14, 2)
    close(run.states, [[14, 11, 10.25]])
    close(run.inputs, [[2, 2.75]])
    close(run.outputs, [[15, 9, 7.5]])
    close(run.stage_cost, [1, 0.0625])


def test_equal_calls_give_equal_runs():
    mpc = dmpc.MPC(carts(S=1), 5)
    first, second = (dmpc.simulate(mpc, X0, 6, process_noise=0.1) for _ in range(2))
    assert_array_equal(first.states, second.states)
    for seed in (1, None):
        other = dmpc.simulate(mpc, X0, 6, process_noise=0.1, seed=seed)
        assert not np.allclose(first.states, other.states)


def test_a_run_continues_where_another_ended():
    mpc, reference = exact(carts(S=1), 5), {"left": [np.arange(10), np.zeros(10)]}
    whole = dmpc.simulate(mpc, X0, 8, x_ref=reference)
    head = dmpc.simulate(mpc, X0, 3, x_ref=reference)
    tail = dmpc.simulate(mpc, head.states[:, -1], 5, x_ref=reference, reset=False, start=3)
    close(tail.time, whole.time[3:])
    close(tail.states, whole.states[:, 3:])
    close(head.cost + tail.cost, whole.cost)


def test_each_noise_acts_in_its_place_with_its_deviation():
    mpc, steps = exact(scalar()), 1000
    for name in ("input_noise", "process_noise", "measurement_noise"):
        run = dmpc.simulate(mpc, 0, steps, **{name: 0.3})
        on_plant = np.diff(run.states) - run.inputs
        on_sensor = -2 * run.inputs - run.states[:, :-1]
        noisy, clean = (on_sensor, on_plant) if name[0] == "m" else (on_plant, on_sensor)
        assert noisy.std() == pytest.approx(0.3, rel=0.1)
        close(clean, 0)


def test_noise_left_out_of_a_dict_is_zero_whatever_the_operating_point():
    net = scalar(x_op=5)
    net.add("t", 1, 1)
    run = dmpc.simulate(exact(net), [5, 0], 5, process_noise={"t": 1})
    close(run["s"].states, 5)
    assert run["t"].states.std() > 0.1


def test_a_failed_solve_keeps_the_run_so_far():
    mpc = exact(scalar(u_min=-1, u_max=1, x_max=5))
    with pytest.raises(dmpc.SolveError) as caught:
        dmpc.simulate(mpc, 1, 9, plant=lambda x, u, t: x + u + 7 * (t == 1))
    run = caught.value.run
    close(run.states, [[1, 0.5, 7.25]])
    close(run.violation, [0, 2.25])
    assert not run.solved and "step 2" in run.failure and "Ended early" in repr(run)


def test_held_steps_are_recorded_as_failed():
    mpc = exact(scalar(u_min=-1, u_max=1, x_max=5), 3, on_failure="hold")
    with pytest.warns(dmpc.SolveWarning):
        run = dmpc.simulate(mpc, 1.3, 3, plant=lambda x, u, t: [7 if t == 0 else 0])
    assert list(run.status) == ["solved", "infeasible", "solved"] and not run.solved
    close(run.inputs, [[-0.8, -0.3, 0]])


@pytest.mark.parametrize("trouble", [KeyboardInterrupt(), OSError("no sensor"), np.nan, np.inf])
def test_trouble_in_the_plant_keeps_the_run_so_far(trouble):
    raises = isinstance(trouble, BaseException)

    def plant(x, u, t):
        if t == 2 and raises:
            raise trouble
        return x + u + (trouble if t == 2 else 0)

    with pytest.raises(type(trouble) if raises else ValueError, match="step 2") as caught:
        dmpc.simulate(exact(scalar()), 8, 5, plant=plant)
    close(caught.value.run.states, [[8, 4, 2]])
    close(caught.value.run.cost, 20)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"mpc": carts()}, TypeError, "mpc must be a controller"),
        ({"x0": [1, 2]}, ValueError, "x0 must have length 4"),
        ({"x0": [0, 0, np.nan, 0]}, ValueError, "'right': x0"),
        ({"steps": 0}, ValueError, "steps"),
        ({"steps": 2.5}, TypeError, "steps"),
        ({"steps": 10**12}, ValueError, "steps must be at most"),
        ({"x_ref": np.zeros((3, 4))}, ValueError, "x_ref"),
        ({"u_ref": {"lift": 1}}, ValueError, "did you mean 'left'"),
        ({"d": 1}, ValueError, "through E"),
        ({"u_prev": [1]}, ValueError, "u_prev"),
        ({"input_noise": -1}, ValueError, "input_noise is a standard deviation"),
        ({"process_noise": np.ones((4, 3))}, ValueError, "process_noise is a standard deviation"),
        ({"seed": "one"}, TypeError, "seed"),
        ({"preview": 5}, TypeError, "preview"),
        ({"start": -1}, ValueError, "start"),
        ({"plant": "tank"}, TypeError, "plant must be"),
    ],
)
def test_misuse_is_named_and_leaves_the_controller_alone(change, error, message):
    mpc = dmpc.MPC(carts(), 3)
    mpc.step(X0)
    plan = mpc.plan
    with pytest.raises(error, match=message):
        dmpc.simulate(**{"mpc": mpc, "x0": X0, "steps": 3} | change)
    assert mpc.plan is plan


def test_a_run_too_large_for_memory_is_refused():
    net = dmpc.Network(1)
    for k in range(1000):
        net.add(f"s{k}", 1, 1)
    with pytest.raises(ValueError, match=r"about 2,404\.0 GB"):
        dmpc.simulate(dmpc.MPC(net, 1), np.zeros(1000), 10**8)


def test_progress_shows_only_when_asked_for(capsys):
    mpc = exact(scalar())
    dmpc.simulate(mpc, 1, 7)
    assert capsys.readouterr() == ("", "")
    dmpc.simulate(mpc, 1, 7, progress=True)
    assert "/7" in capsys.readouterr().err
