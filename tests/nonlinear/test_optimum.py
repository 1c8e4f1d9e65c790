"""Plans against IPOPT's, on a formulation of its own."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dmpc
from tests.nonlinear import cases
from tests.nonlinear.test_functions import untraceable

NLP = pytest.importorskip("benchmarks.nlp", exc_type=ImportError).NLP
TOL = 1e-4
# These have several local optima, so IPOPT starts from the plan that it is to judge.
NOT_CONVEX = {"pendulum", "cart_pole", "unicycle", "cube", "square", "root", "logarithm"}
NOT_CONVEX |= {"far_reference"}


def judge(case, steps, from_plan):
    mpc, x = dmpc.MPC(case.discrete, case.horizon), case.x
    ipopt = NLP(case.net, case.horizon, case.dt, substeps=4)
    for _ in range(steps):
        u, plan = mpc.step(x, **case.keywords), mpc.plan
        if from_plan:
            ipopt.start_at(plan.states, plan.inputs)
        expected = ipopt.step(x, **case.keywords)
        assert ipopt.solved
        assert abs((u - expected) / case.ranges).max() <= TOL
        assert_allclose(plan.cost, ipopt.cost, rtol=1e-4, atol=1e-6)
        x = plan.states[:, 1]


@pytest.mark.parametrize("name", cases.NAMED)
def test_named_problems(name):
    judge(cases.NAMED[name](), 1 if name == "bioreactor" else 2, name in NOT_CONVEX)


@pytest.mark.parametrize("seed", range(10))
def test_random_networks(seed):
    judge(cases.random_case(seed), 2, from_plan=True)


def test_a_stationary_point_that_is_no_minimum_is_left_also_from_a_warm_start():
    case = cases.square()
    mpc = dmpc.MPC(case.net, case.horizon)
    assert abs(mpc.step(0.0, x_ref=-1.0)) < 1e-3
    assert abs(mpc.step(0.0, x_ref=1.0)) > 0.9


def test_a_local_optimum_that_vanishes_in_closed_loop_is_left_for_a_better_one():
    case = cases.pendulum()
    run = dmpc.simulate(dmpc.MPC(case.discrete, case.horizon), [3.0, 0], 14)
    assert run.inputs[0, 0] < -4.99 and run.inputs.max() > 4.99  # it has begun to swing


def test_an_optimum_that_is_not_unique_has_the_least_cost():
    """Only the total of u[0] costs, and u[1] moves a state that nothing reads."""

    def f(x, u, d):
        return np.array([x[0] + u[0], np.sin(x[1] + u[1]) + x[0] ** 2])

    fields = {"Q": 0, "R": 0, "u_price": [1, 0], "u_min": 0, "u_max": 1, "x_max": [None, 3]}
    net = cases.single(f, [0, 0], None, 6, 2, **fields).net
    plan = dmpc.MPC(net, 6).solve([0, 0], x_min=[[0, 0, 0, 0, 0, 2.5], [-9] * 6])
    assert plan.status == "solved" and plan.violation < 1e-4
    assert_allclose(plan.cost, 2.5, rtol=TOL)


TABLE = [0, 1, 2, 3], [0, 1, 1.5, 1.6]


@pytest.mark.parametrize("form", [lambda f: f, untraceable])
@pytest.mark.parametrize("reads", ["input", "state"])
def test_an_optimum_on_a_breakpoint_of_a_table(reads, form):
    """The table is concave and more is better, so its lines as limits make an equivalent QP."""

    def f(x, u, d):
        return np.array([u[0], 0.5 * x[1] + np.interp(u[0] if reads == "input" else x[0], *TABLE)])

    case = cases.single(form(f), [0, 0], None, 6, Q=[0, 1], R=0.1, u_min=0, u_max=3)
    lines = dmpc.Network(dt=1)
    limits = {"u_min": [0, None], "u_max": [3, None]}
    lines.add("plant", A=[[0, 0], [0, 0.5]], B=np.eye(2), Q=[0, 1], R=[0.1, 0], **limits)
    minus = -np.array([[1, 0], [0.5, 0], [0.1, 0]])
    on_x, on_u = (0 * minus, minus) if reads == "input" else (minus, 0 * minus)
    lines.constrain(
        "table", x={"plant": on_x}, u={"plant": on_u + np.array([0, 1])}, upper=[0, 0.5, 1.3]
    )
    mpc, exact, x = dmpc.MPC(case.net, 6), dmpc.MPC(lines, 6, tol=1e-7), case.x
    for _ in range(2):
        plan, expected = (c.solve(x, x_ref=[0, 4]) for c in (mpc, exact))
        assert plan.status == "solved" and (abs(expected.inputs[0] - 2) < 1e-6).any()
        assert_allclose(plan.inputs[0], expected.inputs[0], atol=3 * TOL)
        x = plan.states[:, 1]


def test_an_optimum_on_a_kink_in_two_variables_is_right_or_not_called_solved():
    def f(x, u, d):
        return 0.5 * x + np.minimum(u[0] + u[1], 1.0)

    case = cases.single(f, [0], None, 1, 2, R=[0.1, 0.4], u_min=-3, u_max=3)
    plan = dmpc.MPC(case.net, 1, max_iter=150).solve(0.0, x_ref=5.0)
    assert plan.status != "solved" or np.allclose(plan.inputs[:, 0], [0.8, 0.2], atol=6 * TOL)


@pytest.mark.parametrize("name", ["grid", "oscillators", "tanks", "reactor"])
def test_real_time_costs_within_a_hundredth(name):
    case = cases.NAMED[name]()
    plant, ipopt = case.discrete, NLP(case.net, case.horizon, case.dt, tol=1e-6, substeps=2)
    mpc = dmpc.MPC(plant, case.horizon, real_time=True)
    run = dmpc.simulate(mpc, case.x, 15)
    assert mpc.plan.linearizations == 1
    x, cost = case.x, 0.0
    parts = [case.net._subsystems[name] for name in case.net.names]
    Q, R = (
        np.concatenate([getattr(p, key) for p in parts]) for key in ("state_weight", "input_weight")
    )
    x_op, u_op = (np.concatenate([p.operating_point(kind) for p in parts]) for kind in "xu")
    for _ in range(15):
        u, x = ipopt.step(x), ipopt.states[:, 1]
        cost += (Q @ (x - x_op) ** 2 + R @ (u - u_op) ** 2) / 2
    assert_allclose(run.cost, cost, rtol=0.01)


@pytest.mark.parametrize("form", [lambda f: f, untraceable])
@pytest.mark.parametrize("seed", range(2))
def test_the_plan_is_the_same_in_any_units(seed, form):
    def plan(x_unit, u_unit, cost_unit):
        def f(x, u, d):
            angle, speed = x / x_unit
            return np.array([speed, np.sin(angle) - 0.1 * speed + u[0] / u_unit]) * x_unit

        weights = {"Q": cost_unit / x_unit**2, "R": 0.1 * cost_unit / u_unit**2}
        limits = {"u_min": -2 * u_unit, "u_max": 2 * u_unit, "x_min": [None, -0.7 * x_unit[1]]}
        case = cases.single(form(f), [1.5, 0] * x_unit, 0.2, 6, **weights, **limits)
        return dmpc.MPC(case.discrete, 6).solve(case.x).inputs / u_unit

    units = 10 ** np.random.default_rng(seed).uniform(-6, 6, 4)
    assert_allclose(plan(units[:2], *units[2:]), plan(np.ones(2), 1.0, 1.0), atol=4 * TOL)
