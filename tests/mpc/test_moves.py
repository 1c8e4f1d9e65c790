"""A control horizon, and move blocking."""

import numpy as np
import pytest

import dmpc


def lag(**fields):
    net = dmpc.Network(dt=1)
    net.add("a", A=0.9, B=1, **fields)
    return net


def test_inputs_are_held_after_the_control_horizon():
    plan = dmpc.MPC(lag(), 10, moves=2).solve(5)
    assert plan.inputs[0] == pytest.approx([-3.216417] + [-0.143812] * 9, abs=3e-4)


def test_blocks_are_constant_and_the_last_runs_to_the_end():
    inputs = dmpc.MPC(lag(), 8, moves=np.array([1, 2, 3])).solve(5).inputs[0]
    assert np.flatnonzero(np.abs(np.diff(inputs)) > 1e-3).tolist() == [0, 2]


def test_the_first_input_may_always_change():
    mpc = dmpc.MPC(lag(), 4, moves=1)
    assert mpc.step(5) == pytest.approx(-mpc.step(-5), rel=1e-3) != 0


def test_a_conflict_names_the_held_moves():
    with pytest.raises(
        dmpc.SolveError, match=r"moves= puts on input u\[0\] at step 2(.|\n)*more moves"
    ):
        dmpc.MPC(lag(), 3, moves=2).step(0, u_min=[0, 1, 0], u_max=[1, 1, 0])


@pytest.mark.parametrize("moves", [0, -1, 1.5, True, "2", [], [1, 0], [[1]], {1: 2}])
def test_bad_moves_are_refused(moves):
    with pytest.raises((ValueError, TypeError), match="moves"):
        dmpc.MPC(lag(), 4, moves=moves)


@pytest.mark.parametrize("moves", [5, [1, 1, 1, 1, 2]])
def test_moves_beyond_the_horizon_get_a_warning(moves):
    with pytest.warns(UserWarning, match="beyond the horizon"):
        mpc = dmpc.MPC(lag(), 4, moves=moves)
    assert mpc.step(1) == dmpc.MPC(lag(), 4).step(1)
