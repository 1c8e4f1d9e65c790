"""Plans for networks with dead time and D, against least squares on their impulse responses."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dmpc
from dmpc.model.layout import Layout
from tests.model.delayed import STEPS, by_the_equations, random_network

PAST = 6


@pytest.mark.parametrize("seed", range(6))
def test_a_plan_accounts_for_what_is_under_way(seed):
    rng = np.random.default_rng(seed)
    net = random_network(rng, 1, lambda shape: rng.integers(1, 20 if seed % 2 else 4, shape))
    for name in net.names:
        net.update(name, Qy=1, Q=0.5, u_price=0.3)
    point = {kind: Layout(kind, net._subsystems).operating_point[:, None] for kind in "xudy"}
    horizon = STEPS - PAST
    u, d = np.zeros((net.n_u, STEPS)), rng.standard_normal((net.n_d, STEPS))
    u[:, :PAST], goal = rng.standard_normal((net.n_u, PAST)), rng.standard_normal((net.n_y, 1))
    x, _ = by_the_equations(net, u, d)

    mpc = dmpc.MPC(net, horizon, tol=1e-7)
    for t in range(PAST + 1):
        applied = None if t == 0 else point["u"][:, 0] + u[:, t - 1]
        given = {"d": point["d"] + d[:, t:], "y_ref": point["y"] + goal, "u_prev": applied}
        mpc.step(point["x"][:, 0] + x[:, t], **given)

    def errors(plan):
        x, y = by_the_equations(net, np.hstack([u[:, :PAST], plan.reshape(-1, horizon)]), d)
        return np.append(0.5**0.5 * x[:, PAST + 1 :], y[:, PAST + 1 :] - goal)

    free = errors(np.zeros(net.n_u * horizon))
    pulses = [errors(pulse) - free for pulse in np.eye(net.n_u * horizon)[::horizon]]
    G = np.transpose(
        [
            np.pad(pulse.reshape(-1, horizon), ((0, 0), (t, 0)))[:, :horizon].ravel()
            for pulse in pulses
            for t in range(horizon)
        ]
    )
    best = np.linalg.solve(G.T @ G + np.eye(G.shape[1]), -G.T @ free - 0.3)
    assert_allclose((mpc.plan.inputs - point["u"])[:, 0], best[::horizon], atol=1e-5)
