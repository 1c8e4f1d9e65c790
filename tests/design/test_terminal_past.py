"""Terminal ingredients that depend on past signals or penalties, judged in closed loop."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_are

import dmpc
import plants
from tests.support.control_cases import random_network, single, updated


def cart(**fields):
    return single(A=[[1, 0.5], [0, 1]], B=[0.125, 0.5], u_min=-1, u_max=1, **fields)


def pair(delay=None, **fields):
    net = dmpc.Network(dt=1)
    for name in "ab":
        net.add(name, **({"A": 0.95, "B": 1, "u_min": -1, "u_max": 1} | fields))
    net.couple(source="a", target="b", A=0.05, B=0.1, delay=delay)
    net.couple(source="b", target="a", A=0.05)
    return net


def with_penalty(net, **fields):
    net.penalize("gap", x={"a": 1, "b": -1}, weight=3, **fields)
    return net


def random_with_moves(seed):
    net = random_network(seed, size=3, coupling=0.02, radius=1.0)[0]
    return updated(net, S=2, du_min=-0.3, du_max=0.4, u_min=-1, u_max=1)


CASES = {
    "move cost": lambda: cart(S=5, R=0),
    "rate limit": lambda: cart(du_min=-0.1, du_max=0.2),
    "tanks": lambda: updated(plants.quadruple_tank(), du_min=-0.5, du_max=0.5),
    "chain": lambda: updated(plants.mass_chain(3), S=1, du_min=-0.2, du_max=0.2),
    "random": lambda: random_with_moves(0),
    "dead time": lambda: single(A=1.02, B=1, u_min=-1, u_max=1, S=1, delay=24),
    "delayed coupling": lambda: pair(delay=3, du_max=0.2),
    "feedthrough": lambda: single(A=1, B=1, C=1, D=2, Qy=1, y_max=1, y_min=-1),
    "terminal penalty": lambda: with_penalty(pair(S=1), terminal=True),
}


def closed_loop(net, x, horizon, steps):
    """The plans' costs, and the last plan."""
    mpc, costs = dmpc.MPC(net, horizon, tol=1e-8), []
    for _ in range(steps):
        mpc.step(x)
        x = mpc.plan.states[:, 1]
        costs.append(mpc.plan.cost)
    return np.array(costs), mpc.plan


@pytest.mark.filterwarnings("ignore:.*no effect within the horizon")
@pytest.mark.parametrize("case", CASES)
def test_the_cost_falls_from_the_edge_of_the_feasible_set(case):
    net = CASES[case]()
    design = dmpc.design_terminal(net)
    assert design.contraction < 1 < design.decrease
    assert design.network.n_x == net.n_x == len(design.reach)
    assert design.gain.shape == (net.n_u, net.n_x + len(design.past))
    mpc, centre = dmpc.MPC(design.network, 2), design.steady_state[0]
    step = 8 * np.minimum(design.reach, 9) * np.random.default_rng(0).uniform(-1, 1, net.n_x)
    assert mpc.solve(centre + 99 * step).status == "infeasible"
    while mpc.solve(centre + step).status != "solved":
        step *= 0.7
    costs = closed_loop(design.network, centre + step, 2, 15)[0]
    assert (np.diff(costs) < 1e-7 * costs[0]).all()


def test_a_free_input_with_a_move_cost_gets_the_riccati_law():
    design = dmpc.design_terminal(single(A=1, B=1, S=2))
    A, B, N = np.diag([1.0, 0]), np.ones((2, 1)), np.array([[0], [-2.0]])
    P = solve_discrete_are(A, B, np.diag([1.0, 2]), 3, s=N)
    assert design.past == (("cart", "u", 0, 1),)
    assert_allclose(design.gain.toarray(), -(B.T @ P @ A + N.T) / (3 + B.T @ P @ B), rtol=1e-4)
    assert_allclose(design.network["cart terminal cost"]["weight"], P, rtol=0.02)


@pytest.mark.parametrize("terminal", [False, True])
def test_a_penalty_that_is_not_zero_moves_the_steady_state(terminal):
    net = with_penalty(pair(S=1), target=1, terminal=terminal)
    net.penalize("duty", u={"a": 1}, target=0.1)
    design = dmpc.design_terminal(net)
    # A long plan without terminal ingredients spends its middle at the best steady state.
    turnpike = dmpc.MPC(net, 120, tol=1e-8).solve([0, 0])
    assert_allclose(design.steady_state[0], turnpike.states[:, 60], atol=1e-5)
    plan = closed_loop(design.network, design.steady_state[0] + 0.05, 2, 60)[1]
    assert_allclose(plan.states[:, -1], design.steady_state[0], atol=1e-4)


def test_a_design_replaces_an_earlier_one():
    net = pair(S=1, delay=2)
    first = dmpc.design_terminal(net)
    second = dmpc.design_terminal(first.network)
    assert first.past == second.past
    assert_allclose(first.reach, second.reach)


def test_a_meter_counts_by_its_limits_and_is_refused_with_a_price():
    net = pair()
    net.meter("site", u={"a": 1, "b": 1}, base=1, upper=1.01)
    assert (dmpc.design_terminal(net).reach < 0.2 * dmpc.design_terminal(pair()).reach).all()
    net.update("site", peak=1)
    with pytest.raises(ValueError, match="prices, and meter 'site'"):
        dmpc.design_terminal(net)
