"""Small problems with known answers, of the kinds that break MPC tools."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dmpc
import plants
from tests.support.systems import double_integrator, integrators

METHODS = ["auto", "dg-fast", "newton", "dg", "dg-central"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("horizon", "expected"), [(1, -0.5), (2, -0.6), (3, -8 / 13)])
def test_the_horizon_counts_inputs(method, horizon, expected):
    mpc = dmpc.MPC(integrators(), horizon, method=method)
    assert_allclose(mpc.step(1), [expected], rtol=1e-4)
    assert mpc.plan.inputs.shape == (1, horizon)
    assert mpc.plan.states.shape == (1, horizon + 1)
    assert mpc.plan.states[0, 0] == 1
    assert mpc.plan.method == ("dg-fast" if method == "auto" else method)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_size_of_the_weights_does_not_matter(method, scale):
    mpc = dmpc.MPC(integrators(Q=scale, R=scale), 2, method=method)
    assert_allclose(mpc.step(1), [-0.6], rtol=1e-4)
    assert mpc.plan.cost == pytest.approx(0.3 * scale, rel=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_a_shared_input_budget(method):
    net = integrators("a", "b")
    net.constrain("budget", u={"a": 1, "b": 1}, upper=1)
    assert_allclose(dmpc.MPC(net, 1, method=method).step([-3, -4]), [0.25, 0.75], rtol=1e-4)


def speed_limited(**options):
    net = double_integrator(u_min=-1, u_max=1, x_min=[None, -1.5], x_max=[None, 1.5])
    return dmpc.MPC(net, 10, **options)


@pytest.mark.parametrize("method", ["auto", "dg-fast", "newton"])
def test_an_active_state_limit(method):
    plan = speed_limited(method=method).solve([10, 0])
    assert plan.status == "solved"
    assert_allclose(plan.inputs[0, :3], [-1, -0.5, 0], atol=2e-4)


@pytest.mark.parametrize("method", METHODS)
def test_too_few_iterations_give_a_safe_input_and_the_violation(method):
    plan = speed_limited(method=method, max_iter=3).solve([10, 0])
    assert (plan.status, plan.iterations) == ("max_iter", 3)
    assert np.abs(plan.inputs).max() <= 1
    x, u = plan.states, plan.inputs
    residual = x[:, 1:] - np.array([[1, 1], [0, 1]]) @ x[:, :-1] - np.outer([0.5, 1], u)
    assert plan.violation == pytest.approx(np.abs(residual).max())
    assert plan.violation > 1e-6


@pytest.mark.parametrize("method", ["auto", "dg-fast", "newton"])
def test_a_semidefinite_weight_is_not_regularised(method):
    plan = dmpc.MPC(double_integrator(Q=[1, 0]), 2, method=method).solve([1, 0])
    assert_allclose(plan.inputs[0], [-34 / 61, -4 / 61], atol=2e-5)


@pytest.mark.parametrize("method", ["auto", "dg-fast", "newton"])
def test_a_free_input_is_not_regularised(method):
    assert_allclose(dmpc.MPC(integrators(R=0), 3, method=method).step(2), [-2], rtol=1e-4)


@pytest.mark.parametrize("horizon", [50, 120])
def test_a_runaway_plant_is_not_called_infeasible(horizon):
    plan = dmpc.MPC(integrators(A=1.5, u_min=-1, u_max=1), horizon).solve(3)
    assert plan.status in ("solved", "numerical")
    if plan.status == "solved":
        assert plan.inputs[0, 0] == pytest.approx(-1, abs=2e-4)


@pytest.mark.parametrize("method", ["auto", "dg-fast", "newton"])
def test_empty_rows_repeated_equalities_and_fixed_inputs(method):
    net = integrators("a", "b", "c")
    net.update("c", u_min=0.25, u_max=0.25)
    net.constrain("empty", x={"a": 0}, upper=-1e-17)
    for name in ("once", "twice"):
        net.constrain(name, u={"a": 1, "b": 1}, lower=1, upper=1)
    u = dmpc.MPC(net, 1, method=method).step([-3, -4, 9])
    assert_allclose(u, [0.25, 0.75, 0.25], rtol=1e-4)


def test_rest_after_motion_is_rest():
    mpc = dmpc.MPC(plants.mass_chain(20), 10)
    mpc.step(np.ones(40))
    assert not mpc.step(np.zeros(40)).any()


def test_a_huge_state_leaves_no_rounding_errors_behind():
    net = plants.mass_chain(20)
    for name in net.names:
        net.update(name, x_min=None, x_max=None, u_min=None, u_max=None)
    mpc, x = dmpc.MPC(net, 10), plants.start(net)
    best = dmpc.MPC(net, 10, method="newton", tol=1e-8).solve(x).inputs
    mpc.step(1e14 * x[::-1])
    assert (np.abs(mpc.step(x) - best[:, 0]) <= 1e-4 * np.abs(best).max(axis=1)).all()


def test_a_network_without_inputs_is_predicted():
    net = dmpc.Network(dt=1)
    net.add("decay", A=0.5)
    mpc = dmpc.MPC(net, 3)
    assert mpc.step(8).shape == (0,)
    assert_allclose(mpc.plan.states, [[8, 4, 2, 1]], rtol=1e-6)


def test_auto_hands_over_and_comes_back():
    net = plants.platoon(16)
    run = dmpc.simulate(dmpc.MPC(net, 20), plants.start(net), 60)
    assert run.solved
    assert "newton" in run.method
    assert run.method[-1] == "dg-fast"


def test_the_warm_start_saves_iterations():
    net = plants.mass_grid(36)
    warm, cold = (
        dmpc.simulate(dmpc.MPC(net, 20, warm_start=flag), plants.start(net), 20)
        for flag in (True, False)
    )
    assert warm.iterations.sum() < 0.9 * cold.iterations.sum()
    assert_allclose(warm.inputs, cold.inputs, atol=3e-4)


def test_the_problem_is_stacked_as_in_the_paper():
    net = dmpc.Network(dt=1)
    net.add("a", A=2, B=3, Q=4, R=5, P=6, u_max=7)
    net.add("b", A=0.5, B=1)
    net.couple(source="a", target="b", A=0.1, B=0.2)
    qp = dmpc.MPC(net, 2).problem([1, 10]).to_qp()
    assert_allclose(qp["Q"].toarray(), np.diag([5, 4, 5, 6, 1, 1, 1, 1]))
    rows = [
        [-3, 1, 0, 0, 0, 0, 0, 0],
        [0, -2, -3, 1, 0, 0, 0, 0],
        [-0.2, 0, 0, 0, -1, 1, 0, 0],
        [0, -0.1, -0.2, 0, 0, -0.5, -1, 1],
    ]
    assert_allclose(qp["A"].toarray(), rows)
    assert_allclose(qp["b"], [2, 0, 5.1, 0])
    assert_allclose(qp["C"].toarray(), np.eye(8)[[0, 2]])
    assert_allclose(qp["c"], [7, 7])


def test_a_faint_multiplier_does_not_hide_a_violation_of_the_other_side():
    mpc = dmpc.MPC(integrators(du_min=-0.1, du_max=0.1), 1, method="dg-fast")
    mpc.solve(-0.2 - 1e-10, u_prev=0)  # the upper limit is barely active
    assert_allclose(mpc.solve(4, u_prev=0).inputs, [[-0.1]], atol=1e-5)
    assert mpc.plan.violation < 1e-6
    assert mpc.plan.states[0, 1] == pytest.approx(3.9, abs=1e-5)


def test_a_tight_tolerance_is_reached_among_degenerate_limits():
    net = plants.mixed_network(256)
    mpc = dmpc.MPC(net, 20, method="dg-fast", tol=1e-7, max_iter=2000, threads=1)
    run = dmpc.simulate(mpc, plants.start(net), 4, input_noise=0.05)
    assert run.solved


@pytest.mark.parametrize("outlier", [1e9, 1e11, 1e13])
def test_dg_fast_recovers_from_a_warm_start_that_is_far_off(outlier):
    net = plants.mass_chain(30)
    for name in net.names:
        net.update(name, x_min=None, x_max=None)
    mpc, x = dmpc.MPC(net, 10, method="dg-fast"), np.random.default_rng(0).uniform(-1, 1, net.n_x)
    mpc.solve(outlier * x)
    assert_allclose(mpc.step(x), dmpc.MPC(net, 10, tol=1e-7).step(x), atol=1e-4)
