"""What a nonlinear controller says when it has no plan, and what it remembers then."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dmpc
import plants
from dmpc.nonlinear.transition import Transition
from tests.nonlinear import cases


def scalar(f, horizon=4, options=None, **fields):
    net = dmpc.Network(dt=1)
    net.add("plant", f=f, states=1, inputs=1, **fields)
    return dmpc.MPC(net, horizon, **options or {})


@pytest.mark.parametrize("real_time", [False, True])
def test_an_infeasible_linearisation_is_recovered_from(real_time):
    options = {"real_time": real_time}
    plan = scalar(lambda x, u, d: x + u**3, 1, options, x_min=1, u_min=-2, u_max=2).solve(0.0)
    assert plan.status == "solved" and plan.states[0, 1] >= 1 - 1e-6
    assert real_time or abs(plan.inputs[0, 0] - 1) < 4e-4


@pytest.mark.parametrize("real_time", [False, True])
def test_local_infeasibility_says_that_it_proves_nothing(real_time):
    mpc = scalar(
        lambda x, u, d: x + np.sin(u), 2, {"real_time": real_time}, x_min=1.5, u_min=-1, u_max=1
    )
    with pytest.raises(dmpc.SolveError, match=r"locally infeasible.*does not prove") as raised:
        mpc.step(0.0)
    plan = raised.value.plan
    assert plan.status == "infeasible" and plan.conflicts[0].limit == "x_min"
    assert_allclose(plan.conflicts[0].shortfall, 1.5 - np.sin(1), rtol=1e-3)
    assert mpc.solve(1.0).status == "solved"


@pytest.mark.parametrize(("upper", "status"), [(2.5, "solved"), (1.5, "infeasible")])
def test_restoration_with_a_meter_moves_and_a_schedule(upper, status):
    net = dmpc.Network(dt=1)
    for name in "ab":
        net.add(name, f=lambda x, u, d: x + u**3, states=1, inputs=1, u_min=-2, u_max=2, S=0.1)
    net.meter("site", u={"a": 1, "b": 1}, upper=upper, buy=0.2, sell=0.1, peak=0.1)
    plan = dmpc.MPC(net, 3, moves=1).solve([0, 0], x_min=[[-1, 2, 2]] * 2)
    assert plan.status == status
    assert status != "solved" or np.allclose(plan.inputs, 1, atol=4e-4)


def test_a_least_violation_that_is_not_unique_is_found_soon():
    case = cases.congested_grid(0.2, slowest=-0.2)  # IPOPT finds it infeasible too
    plan = dmpc.MPC(case.discrete, case.horizon).solve(case.x)
    assert plan.status == "infeasible" and plan.linearizations < 60


def test_a_limit_beyond_the_peak_of_f_is_infeasible():
    plan = scalar(lambda x, u, d: x + np.sin(u), 1, x_min=1.2, u_min=-3, u_max=3).solve(0.0)
    assert plan.status == "infeasible" and "does not prove" in plan.note


def test_a_conflict_of_input_limits_is_proved():
    net = plants.van_der_pol(2)
    net.constrain("total", u=dict.fromkeys(net.names, 1), lower=3)
    plan = dmpc.MPC(net, 3).solve(plants.start(net))
    assert (plan.status, plan.linearizations) == ("infeasible", 1) and "proved" in plan.note


def test_a_cost_without_a_lower_bound():
    plan = scalar(lambda x, u, d: 0.5 * x + u + np.tanh(u), 2, Q=0, R=0, x_price=1).solve(0.0)
    assert plan.status == "unbounded" and plan.unbounded


@pytest.mark.parametrize(
    "root", [np.sqrt, math.sqrt, lambda x: float(x) ** 0.5 if x >= 0 else np.nan]
)
@pytest.mark.parametrize("real_time", [False, True])
def test_a_trial_point_outside_the_domain_shortens_the_step(root, real_time):
    def f(x, u, d):
        return [x[0] + u[0] - 0.5 * root(x[0])]

    mpc = scalar(f, 8, {"real_time": real_time}, R=0.01, u_min=-5, u_max=5)
    plan = mpc.solve(4.0, x_ref=0.05)
    assert plan.status == "solved" and plan.states[0, :-1].min() >= 0 and plan.violation < 1


def test_a_state_outside_the_domain_is_named_and_the_last_plan_is_held():
    mpc = scalar(lambda x, u, d: np.sqrt(x) + u, options={"on_failure": "hold"})
    mpc.step(4.0, x_ref=2.0)
    planned = mpc.plan.inputs[:, 1]
    with pytest.warns(dmpc.SolveWarning, match=r"'plant': at x = \[-1\].*not finite"):
        assert_allclose(mpc.step(-1.0, x_ref=2.0), planned)
    assert mpc.plan.status == "numerical"


@pytest.mark.parametrize("fault", ["flag", "range"])
def test_a_function_that_raises_leaves_the_controller_as_it_was(fault):
    broken = []

    def f(x, u, d):
        if broken if fault == "flag" else x[0] > 5:
            raise RuntimeError("no data")
        return np.sin(x) + u

    mpc, twin = (scalar(f, S=1, options={"real_time": True}) for _ in range(2))
    assert mpc.step(1.0) == twin.step(1.0)
    before = mpc.plan
    broken.append(True)
    with pytest.raises(ValueError, match=r"'plant': at x = \[.*f raised RuntimeError: no data"):
        mpc.step(7.0, x_ref=3.0)
    broken.clear()
    assert mpc.plan is before
    assert_allclose(mpc.step(0.5), twin.step(0.5), atol=1e-9)


@pytest.mark.parametrize(
    ("limit", "status"), [({"max_iter": 12}, "max_iter"), ({"time_limit": 1e-9}, "time_limit")]
)
def test_the_budget_holds_over_all_linearisations(limit, status):
    case = cases.pendulum()
    plan = dmpc.MPC(case.discrete, case.horizon, **limit).solve(case.x)
    assert plan.status == status and plan.iterations <= 12 and abs(plan.inputs).max() <= 5


def test_real_time_reports_the_defect_of_the_true_dynamics():
    case = cases.oscillators()
    plan = dmpc.MPC(case.discrete, case.horizon, real_time=True).solve(case.x)
    defects = Transition(case.discrete)(plan.states[:, :-1], plan.inputs) - plan.states[:, 1:]
    assert (plan.status, plan.linearizations) == ("solved", 1) and plan.violation > 1e-3
    assert_allclose(plan.violation, abs(defects).max(), atol=1e-5)


def test_what_cannot_work_is_refused_by_name():
    net = plants.van_der_pol(2)
    with pytest.raises(ValueError, match=r"dual-cg.*nonlinear"):
        dmpc.MPC(net, 3, method="dual-cg")
    with pytest.raises(ValueError, match=r"problem\(\)"):
        dmpc.MPC(net, 3).problem(np.zeros(4))
    with pytest.raises(ValueError, match=r"nonlinear|\bf\b"):
        dmpc.Agents(net, 3)


def test_the_log_shows_the_steps_and_why_a_function_is_slow(capsys):
    scalar(lambda x, u, d: [math.erf(x[0]) + u[0]], options={"verbose": True}).step(1.0)
    log = capsys.readouterr().out
    assert "'plant': f is called point by point, because it needs a signal as a plain" in log
    assert "sqp" in log and "solved after" in log
