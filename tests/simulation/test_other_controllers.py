"""Closed loops of nonlinear networks, and of agents."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import dmpc
from dmpc.agents.ensemble import Agents
from tests.support.loops import carts, exact, site


def pendulums():
    """Two pendulums on a stiffening spring, in continuous time."""

    def swing(x, u, d):
        return np.array([x[1], u[0] + d[0] - np.sin(x[0])])

    def spring(x, x_source, u_source):
        return np.array([0 * x[0], (x_source[0] - x[0]) ** 3])

    net = dmpc.Network(0)
    for name in "ab":
        net.add(name, f=swing, states=["angle", "rate"], inputs=1, disturbances=1)
    for source, target in ("ab", "ba"):
        net.couple(source=source, target=target, f=spring)
    return net


def test_a_continuous_nonlinear_network_moves_as_one_coupled_system():
    def right_side(t, x, v):
        force = (x[2] - x[0]) ** 3
        return [x[1], v[0] - np.sin(x[0]) + force, x[3], v[1] - np.sin(x[2]) - force]

    plant, x0, d = pendulums(), [1, 0, -0.5, 0], np.array([[0, 0.3, 0.1], [0.2, 0, 0]])
    mpc = dmpc.MPC(plant.sample(0.2), 4)
    run = dmpc.simulate(mpc, x0, 3, plant=plant, d=d)
    for k in range(3):
        v = run.inputs[:, k] + d[:, k]
        true = solve_ivp(right_side, (0, 0.2), run.states[:, k], args=(v,), rtol=1e-11, atol=1e-12)
        assert_allclose(run.states[:, k + 1], true.y[:, -1], atol=1e-6)

    own = dmpc.simulate(mpc, x0, 1, d=d)
    assert_allclose(own.states[:, 1], mpc.plan.states[:, 1], atol=1e-4)
    assert abs(own.states[:, 1] - run.states[:, 1]).max() > 1e-3, "the model holds its neighbours"


def test_a_sweep_takes_a_nonlinear_network_and_real_time():
    plant = pendulums()
    study = {"plant": plant, "real_time": True, "u_max": [[1, 0.2], [1, 1]], "progress": False}
    sweep = dmpc.tune_horizon(plant.sample(0.2), [1, 0, -0.5, 0], 20, [1, 6], **study)
    assert sweep.recommended == 6 and sweep.runs[6].inputs[0, 1:].max() <= 0.2 + 1e-6


def test_agents_run_like_the_central_controller():
    net, study = carts(S=1), {"x_ref": {"left": [[0, 0, 1], [0, 0, 0]]}, "u_prev": [0.5, 0]}
    central = dmpc.simulate(exact(net, 4), [1, 0, -2, 0], 5, **study)
    run = dmpc.simulate(Agents(net, 4, rounds=200), [1, 0, -2, 0], 5, **study)
    assert_allclose(run.inputs, central.inputs, atol=2e-3)
    assert run.cost == pytest.approx(central.cost, rel=1e-3) and central.disagreement is None


def test_agents_that_run_out_of_rounds_have_not_failed():
    run = dmpc.simulate(Agents(carts(), 4, rounds=2), [1, 0, -2, 0], 3)
    assert run.failure is None and not run.solved and run.disagreement.min() > 0
    assert "Disagreement" in repr(run) and "disagreement" in run.to_pandas()
    assert not run.plot()[0].collections


def test_agents_get_schedules_and_a_bill():
    study = {"x_min": [0, 0, 0, 3], "buy": {"site": [0.3, 0.2, 0.1]}, "paid": {"site": 2}}
    run = dmpc.simulate(Agents(site(peak=1), 3, rounds=200), 0, 3, **study)
    assert run.bills["site"] == pytest.approx(2.4, abs=1e-2)
