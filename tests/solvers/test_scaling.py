"""Controllers whose parts differ vastly in size: none may hide another's error or conflict."""

import numpy as np
import pytest
from scipy.linalg import expm

import dmpc

DOUBLE = {"A": [[1, 1], [0, 1]], "B": [0.5, 1]}
UNIT = {"u_min": -1, "u_max": 1}


def network(**parts):
    net = dmpc.Network(dt=1)
    for name, part in parts.items():
        net.add(name, **part)
    return net


def sampled(A, dt):
    """The plant whose one input drives the last state."""
    n = len(A)
    both = expm(dt * np.block([[np.array(A), np.eye(n)[:, -1:]], [np.zeros((1, n + 1))]]))
    return {"A": both[:n, :n], "B": both[:n, n:]}


def free_input(A, B, Q, R, x, horizon):
    """The first input where no limit binds, by Riccati's recursion."""
    A, B, Q = np.atleast_2d(A), np.reshape(B, (-1, 1)), np.diag(np.atleast_1d(Q))
    P = Q
    for _ in range(horizon):
        gain = B.T @ P @ A / (R + B.T @ P @ B)
        P = Q + A.T @ P @ (A - B @ gain)
    return -(gain @ x).item()


@pytest.mark.parametrize("limits", [UNIT, {"u_min": -1}, {}], ids=["box", "one side", "free"])
@pytest.mark.parametrize(
    ("heavy", "far"),
    [
        ({"x_max": [5, 1.5], "soft": 1e9}, 100),
        ({"x_max": [5, 1.5], "soft": 1e6}, 1e4),
        ({"Q": 1e8}, 100),
        ({"Q": 1e12}, 100),
    ],
)
def test_a_light_subsystem_beside_a_heavy_one(heavy, far, limits):
    light = {"A": 1, "B": 0.01, "R": 0.01}
    net = network(light=light | limits, heavy=DOUBLE | UNIT | heavy | {"x_min": [None, -1.5]})
    plan = dmpc.MPC(net, 20, method="newton").solve([0.01, far, 0])
    right = free_input(Q=1, x=[0.01], horizon=20, **light)
    assert plan.status == "solved"
    assert plan.inputs[0, 0] == pytest.approx(right, abs=2e-4 if limits is UNIT else 1e-5)


def test_a_mode_that_dies_within_a_step_does_not_spoil_the_units():
    A = [[5e-4, 5e-5, 0.5], [0, 4e-40, 0.44], [0, 0, 0.44]]
    light = {"A": A, "B": [0.5, 0.55, 0.56], "Q": [1, 0, 0], "R": 0.1}
    net = network(light=light, heavy=DOUBLE | UNIT | {"Q": 1e10, "R": 1e10})
    plan = dmpc.MPC(net, 40, method="newton").solve([1.4, 0, 0, 3, 0])
    right = free_input(x=[1.4, 0, 0], horizon=40, **light)
    assert (plan.status, plan.inputs[0, 0]) == ("solved", pytest.approx(right, rel=1e-4))


@pytest.mark.parametrize(("point", "short"), [(0, 1e-5), (1e5, 1e-3), (-1e6, 1e-2), (1e8, 1)])
def test_an_operating_point_hides_no_conflict(point, short):
    net = network(s={"A": 1, "B": 1, "x_op": point, "x_max": point + 5} | UNIT)
    mpc = dmpc.MPC(net, 3, method="newton")
    assert mpc.solve(point + 6 + short).status == "infeasible"
    plan = mpc.solve(point + 6)
    assert (plan.status, plan.inputs[0, 0]) == ("solved", pytest.approx(-1, abs=2e-4))
    assert plan.states[0, 1] == pytest.approx(point + 5, abs=2e-4)


@pytest.mark.parametrize("limit", [5, 0])
@pytest.mark.parametrize(
    ("weight", "other", "short"), [(1, 1e8, 0.01), (1e10, 1e6, 1e-3), (1e10, 1e8, 0.1)]
)
def test_a_large_neighbour_hides_no_conflict(weight, other, short, limit):
    net = network(s={"A": 1, "B": 1, "x_max": limit} | UNIT, other={"A": 1, "B": 1, "Q": weight})
    mpc = dmpc.MPC(net, 3, method="newton")
    assert mpc.solve([limit + 1 + short, other]).status == "infeasible"
    assert mpc.solve([limit + 1 - short, other]).status == "solved"


@pytest.mark.parametrize("terminal", [None, "equality"])
@pytest.mark.parametrize("point", [0, 1, 1e6])
def test_a_loop_settles_on_a_limit_that_the_input_cannot_reach_at_once(point, terminal):
    A, B, rest = np.array([[1, 0.5], [0, 1]]), np.array([0, 0.5]), np.array([point, 0])
    part = {"A": A, "B": B, "Q": [1, 0], "R": 0.01, "x_op": rest, "x_max": [point, 0.5]}
    mpc = dmpc.MPC(network(s=part | UNIT), 12, method="newton", terminal=terminal)
    x = rest - [1.3, 0]
    for _ in range(40):
        x = A @ x + B * mpc.step(x)
    assert x == pytest.approx(rest, abs=1e-3)


@pytest.mark.parametrize("method", ["newton", "dg"])
@pytest.mark.parametrize("wide", [1e6, 1e12])
def test_wide_input_limits_excuse_no_error(method, wide):
    net = network(s=DOUBLE | {"x_min": [None, -0.5], "u_min": -wide, "u_max": wide})
    plan = dmpc.MPC(net, 10, method=method).solve([10, 0])
    assert (plan.status, plan.inputs[0, 0]) == ("solved", pytest.approx(-0.5, abs=1e-3))


def test_a_wide_limit_leaves_no_barrier_in_the_answer():
    limits = {"u_min": -0.3, "u_max": 1e12, "x_max": [None, None, None, 0.05]}
    part = sampled(np.eye(4, k=1), 1e-3) | {"Q": [4, 0, 0, 0], "R": 0.2}
    plan = dmpc.MPC(network(s=part | limits), 20, method="newton").solve([-4, 0, 0, 0])
    right = free_input(x=[-4, 0, 0, 0], horizon=20, **part)
    assert (plan.status, plan.inputs[0, 0]) == ("solved", pytest.approx(right, abs=1e-5))


@pytest.mark.parametrize("coupling", [1e-3, 1e-6, -1e-6, 1e-10, 1e-13, 1e-20])
def test_a_weak_coupling_hides_no_conflict(coupling):
    chain = sampled(np.eye(4, k=1), 0.01) | {"R": 0.1, "du_min": -0.006, "du_max": 0.006}
    spring = sampled([[0, 1], [-7.5, -0.03]], 0.01) | {"Q": [1, 0], "x_min": [None, -0.7]}
    net = network(chain=chain | UNIT, spring=spring | UNIT | {"x_max": [None, 0.7]})
    net.couple(source="chain", target="spring", A=[[0, 0, 0, 0], [coupling, 0, 0, 0]])
    mpc = dmpc.MPC(net, 20, method="newton")
    assert mpc.solve([0.008, 0, 0, 0, -0.75, 0]).status == "infeasible"
    assert mpc.solve([0.008, 0, 0, 0, -0.25, 0]).status == "solved"
