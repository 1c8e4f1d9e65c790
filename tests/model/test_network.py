"""Describing a network."""

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dmpc

A, B = [[1, 1], [0, 1]], [[0.5], [1]]


@pytest.fixture
def net():
    net = dmpc.Network(dt=0.5)
    for name in ("left", "right"):
        net.add(name, A, B, u_min=-1, u_max=1)
    net.couple(source="left", target="right", A=0.1 * np.eye(2))
    net.constrain("supply", u={"left": 1, "right": 1}, upper=0.5)
    return net


def planned(net):
    return dmpc.MPC(net, 3).solve(-np.ones(net.n_x)).inputs


BAD_CALLS = [
    (lambda n: n.add("new", A, [[0.5, 1]]), ValueError, "'new': B .*transposed"),
    (lambda n: n.add("new", [[1, 2]]), ValueError, "'new': A must be square"),
    (lambda n: n.add("new", [[1, 2], [3]]), ValueError, "'new': A has rows of unequal"),
    (lambda n: n.add("new", np.nan), ValueError, "'new': A must be finite"),
    (lambda n: n.add("new", None), TypeError, "'new': A"),
    (lambda n: n.add("new", A, B, Q=[[1, 2], [2, 1]]), ValueError, "'new': Q .*semidefinite"),
    (lambda n: n.add("new", A, B, Q=[[1e12, 2], [2, 1e-12]]), ValueError, "Q .*semidefinite"),
    (lambda n: n.add("new", A, B, Q=[[0, 1e-3], [1e-3, 1]]), ValueError, "Q .*semidefinite"),
    (lambda n: n.add("new", A, B, P=[[1, 1], [0, 1]]), ValueError, "'new': P must be symmetric"),
    (lambda n: n.add("new", A, B, R=-1), ValueError, "'new': R .*semidefinite"),
    (lambda n: n.add("new", A, B, Q=[1, 2, 3]), ValueError, "'new': Q must be a scalar"),
    (lambda n: n.add("new", A, B, x_min=[0, 2], x_max=1), ValueError, r"x_min\[1\].*x_max\[1\]"),
    (lambda n: n.add("new", A, B, u_max=np.nan), ValueError, "'new': u_max"),
    (lambda n: n.add("new", A, B, u_min=np.inf), ValueError, "'new': u_min"),
    (lambda n: n.add("new", A, u_max=1), ValueError, "'new': u_max .*no input"),
    (lambda n: n.add("new", A, B, soft=-1), ValueError, "'new': soft"),
    (lambda n: n.add("new", A, B, soft=True), TypeError, "'new': soft"),
    (lambda n: n.add("new", A, B, umax=1), TypeError, "umax"),
    (lambda n: n.add("left", A, B), ValueError, "'left' is taken"),
    (lambda n: n.add(3, A, B), TypeError, "name"),
    (lambda n: n.add("new", control.ss(1, 1, 1, 0, dt=0.1)), ValueError, "'new'.*period"),
    (lambda n: n.add("new", control.ss(1, 1, 1, 0)), ValueError, "'new'.*continuous"),
    (lambda n: n.add("new", control.ss(1, 1, 1, 0, dt=None)), ValueError, "'new'.*dt=None"),
    (lambda n: n.couple(source="lefft", target="right", A=A), ValueError, "did you mean 'left'"),
    (lambda n: n.couple(source="left", target="left", A=A), ValueError, "own A"),
    (lambda n: n.couple(source="left", target="right"), ValueError, "give"),
    (lambda n: n.couple(source="left", target="right", A=A, B=A), ValueError, "B must have shape"),
    (lambda n: n.constrain("c", u={"middle": 1}, upper=1), ValueError, "'c'.*'middle'"),
    (lambda n: n.constrain("c", x={"left": [1, 2, 3]}, upper=1), ValueError, r"x\['left'\]"),
    (lambda n: n.constrain("c", u={"left": 1}), ValueError, "lower, upper"),
    (lambda n: n.constrain("c", u=[1, 1], upper=1), TypeError, "dict"),
    (lambda n: n.constrain("c", u={"left": 1}, upper=1, terminal=True), ValueError, "terminal"),
    (lambda n: n.penalize("c", u={"left": 1}, weight=-1), ValueError, "'c': weight"),
    (lambda n: n.update("left", u_min=2), ValueError, "'left': u_min"),
    (lambda n: n.update("left", umax=2), TypeError, "did you mean 'u_max'"),
    (lambda n: n.update("left", B=A), ValueError, "'left'"),
    (lambda n: n.update("supply", lower=3), ValueError, "'supply': lower"),
    (lambda n: n.remove("middle"), ValueError, "'middle'"),
]


@pytest.mark.parametrize(("call", "error", "message"), BAD_CALLS)
def test_a_bad_call_is_named_and_changes_nothing(net, call, error, message):
    before = planned(net)
    with pytest.raises(error, match=message):
        call(net)
    assert "new" not in net
    assert_array_equal(planned(net), before)


@pytest.mark.parametrize("dt", [None, -1, np.nan, "1"])
def test_a_bad_period_says_what_to_give(dt):
    with pytest.raises((ValueError, TypeError), match="give the sample period"):
        dmpc.Network(dt)


def test_the_network_keeps_its_own_numbers():
    matrix, limit = np.array([[1.0]]), np.array([5.0])
    net = dmpc.Network(dt=1)
    net.add("s", matrix, matrix, Q=matrix, u_max=limit)
    matrix[:], limit[:] = 7, -3
    assert_allclose(dmpc.MPC(net, 1).step(1), [-0.5])
    with pytest.raises(ValueError, match="read-only"):
        net["s"]["A"][0, 0] = 2


def test_a_copy_is_independent(net):
    before, twin = planned(net), net.copy()
    twin.couple(source="left", target="right", A=np.eye(2))
    twin.couple(source="right", target="left", B=B)
    twin.remove("supply")
    assert_array_equal(planned(net), before)


def test_the_terminal_weight_follows_an_updated_q(net):
    net.update("left", Q=[3, 4])
    twin = net.copy()
    twin.update("left", P=[3, 4])
    assert_allclose(planned(net), planned(twin), atol=1e-4)


def test_a_removed_subsystem_takes_its_couplings_and_terms_along(net):
    net.penalize("gap", x={"left": [1, 0], "right": [-1, 0]})
    net.remove("left")
    alone = dmpc.Network(dt=0.5)
    alone.add("right", A, B, u_min=-1, u_max=0.5)
    assert "gap" not in net
    assert_allclose(planned(net), planned(alone), atol=1e-4)


def test_a_row_without_an_input_holds_from_step_one():
    net = dmpc.Network(dt=1)
    net.add("s", A=1, B=1)
    net.constrain("both", x={"s": [1, 0]}, u={"s": [0, 1]}, upper=[0.2, 9])
    assert_allclose(dmpc.MPC(net, 1).step(1), [-0.8], rtol=1e-4)


def test_a_row_that_loses_all_its_terms_is_lifted(net):
    net.constrain("least", u={"left": [1, 0], "right": [0, 1]}, lower=0.48)
    net.remove("left")
    assert planned(net).min() == pytest.approx(0.48, abs=2e-4)


@pytest.mark.parametrize("far", [1e20, [1.7e308], 10**30])
def test_a_far_limit_is_none(net, far):
    net.update("left", u_min=np.negative(far), u_max=far)
    assert (net["left"]["u_min"], net["left"]["u_max"]) == (-np.inf, np.inf)
