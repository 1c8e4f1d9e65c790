"""What the controller does when there is no answer, or the input is wrong."""

import _thread
import pickle
import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dmpc
import plants
from tests.support.systems import integrators


def capped(**options):
    return dmpc.MPC(integrators(u_min=-1, u_max=1, x_max=5), 3, **options)


def named(plan):
    return {(c.name, c.limit, c.step) for c in plan.conflicts}


def test_a_start_outside_the_limits_is_no_fault():
    assert_allclose(capped().step(5.5), [-1], atol=2e-4)


def test_infeasibility_names_the_limits_and_the_shortfall():
    with pytest.raises(dmpc.SolveError, match=r"(?s)infeasible.*x_max.*step 1.*soft=") as caught:
        capped().step(7)
    plan = caught.value.plan
    assert plan.status == "infeasible"
    assert named(plan) == {("s", "x_max", 1), ("s", "u_min", 0)}
    assert_allclose([c.shortfall for c in plan.conflicts], 1, rtol=1e-6)
    assert str(plan.conflicts[0]) == (
        "subsystem 's': the state limit x_max[0] = 5 at step 1 is short by 1"
    )
    assert pickle.loads(pickle.dumps(caught.value)).plan.conflicts == plan.conflicts


def test_a_conflict_across_subsystems_names_all():
    net = integrators("a", "b", x_min=0.8)
    net.constrain("budget", u={"a": 1, "b": 1}, upper=1)
    plan = dmpc.MPC(net, 1).solve([0, 0])
    assert named(plan) == {("a", "x_min", 1), ("b", "x_min", 1), ("budget", "upper", 0)}
    assert_allclose([c.shortfall for c in plan.conflicts], 0.6, rtol=1e-6)


def test_a_limit_that_takes_part_at_many_steps_is_named_once():
    plan = dmpc.MPC(integrators(u_min=-1), 4, terminal="equality").solve(6)
    found = {c.limit: c for c in plan.conflicts}
    assert found["u_min"].steps == (0, 1, 2, 3)
    assert found["u_min"].shortfall == pytest.approx(0.5)
    assert found["terminal"].shortfall == pytest.approx(2)


def test_one_fault_in_a_large_network_is_found():
    net = plants.mass_chain(200)
    x = plants.start(net)
    x[2 * 137] = 6
    plan = dmpc.MPC(net, 10).solve(x)
    assert plan.status == "infeasible"
    assert named(plan) == {(net.names[137], "x_max", 1), (net.names[137], "u_min", 0)}


def test_an_empty_row_that_cannot_hold_is_infeasible():
    net = integrators()
    net.constrain("never", x={"s": 0}, upper=-0.5)
    assert {c.name for c in dmpc.MPC(net, 2).solve(1).conflicts} == {"never"}


@pytest.mark.parametrize("options", [{}, {"method": "dg-fast", "max_iter": 300}])
def test_a_failure_does_not_poison_the_next_step(options):
    mpc = capped(**options)
    for _ in range(2):
        with pytest.raises(dmpc.SolveError):
            mpc.step(7)
    assert_allclose(mpc.step(1.3), [-0.8], atol=2e-4)
    assert mpc.plan.iterations == capped(**options).solve(1.3).iterations


def test_hold_follows_the_last_good_plan_until_it_runs_out():
    mpc = capped(on_failure="hold")
    with pytest.raises(dmpc.SolveError, match="no earlier good plan"):
        mpc.step(7)
    assert_allclose(mpc.step(1.3), [-0.8], atol=2e-4)
    for expected in (-0.3, -0.1):
        with pytest.warns(dmpc.SolveWarning, match="last good plan"):
            assert_allclose(mpc.step(7), [expected], atol=2e-4)
    with pytest.raises(dmpc.SolveError, match="run out"):
        mpc.step(7)


def test_unfinished_solves_continue_where_they_stopped():
    net = plants.mass_chain(30)
    mpc, x = dmpc.MPC(net, 10, max_iter=8), plants.start(net)
    statuses = [mpc.solve(x).status for _ in range(12)]
    assert (statuses[0], statuses[-1]) == ("max_iter", "solved")


@pytest.mark.parametrize("method", ["auto", "dg-fast", "newton", "dg"])
def test_a_time_limit_gives_an_input_within_its_limits(method):
    net = plants.platoon(32)
    plan = dmpc.MPC(net, 20, method=method, time_limit=1e-6).solve(plants.start(net))
    assert plan.status == "time_limit"
    assert np.abs(plan.inputs).max() <= 2
    assert plan.violation > 0


def test_ctrl_c_stops_a_solve_that_would_not_end():
    mpc = capped(method="dg-fast", max_iter=10**13)
    threading.Timer(0.05, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        while True:
            mpc.solve(7)
    assert_allclose(mpc.step(1.3), [-0.8], atol=2e-4)


@pytest.mark.parametrize("size", [1e200, 1e308])
def test_overflow_is_a_status_and_never_a_wrong_input(size):
    plan = dmpc.MPC(integrators(A=100, u_min=-1, u_max=1), 5).solve(size)
    assert plan.status == "numerical" or plan.inputs[0, 0] == pytest.approx(-1, abs=2e-4)
    assert np.abs(plan.inputs[0, 0]) <= 1


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"x": np.nan}, ValueError, r"'s': x\[0\].*NaN"),
        ({"x": np.array([np.inf])}, ValueError, r"'s': x\[0\]"),
        ({"x": [1, 2]}, ValueError, "x must"),
        ({"x": None}, TypeError, "x"),
        ({"x": "1"}, TypeError, "x must hold real numbers"),
        ({"x": 1j}, TypeError, "x must hold real numbers"),
        ({"x": {"z": 1}}, ValueError, "unknown subsystem 'z'"),
        ({"x": {}}, ValueError, "no entry for subsystem 's'"),
        ({"x": {"s": None}}, TypeError, "'s': x"),
        ({"x": 1, "x_ref": [[1], [2]]}, ValueError, "x_ref must have"),
        ({"x": 1, "u_ref": [0, np.nan]}, ValueError, "u_ref"),
        ({"x": 1, "u_prev": np.nan}, ValueError, "u_prev"),
        ({"x": 1, "d": 1}, ValueError, "through E"),
        ({"x": 1, "y_ref": 1}, ValueError, "Qy"),
        ({"x": 1, "xref": 1}, TypeError, "xref"),
    ],
)
def test_a_bad_argument_is_named_and_changes_nothing(arguments, error, message):
    mpc = dmpc.MPC(integrators(), 2)
    with pytest.raises(error, match=message):
        mpc.step(**arguments)
    assert mpc.plan is None
    assert_allclose(mpc.step(1), [-0.6], rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"horizon": 0}, ValueError),
        ({"horizon": 2.5}, TypeError),
        ({"horizon": True}, TypeError),
        ({"method": "fast"}, ValueError),
        ({"tol": 0}, ValueError),
        ({"tol": np.nan}, ValueError),
        ({"max_iter": -1}, ValueError),
        ({"time_limit": "1"}, TypeError),
        ({"terminal": "set"}, ValueError),
        ({"on_failure": "ignore"}, ValueError),
        ({"warm_start": "no"}, TypeError),
        ({"threads": 0}, ValueError),
        ({"local": True}, ValueError),
    ],
)
def test_a_bad_option_is_named(options, error):
    with pytest.raises(error, match=next(iter(options))):
        dmpc.MPC(integrators(), **{"horizon": 2} | options)


def test_a_continuous_or_empty_network_is_refused():
    net = dmpc.Network(dt=0)
    net.add("s", A=0, B=1)
    with pytest.raises(ValueError, match=r"net\.sample"):
        dmpc.MPC(net, 2)
    with pytest.raises(ValueError, match="no subsystem"):
        dmpc.MPC(dmpc.Network(dt=1), 2)


@pytest.mark.parametrize("horizon", [10**9, 1e9, 10**30])
def test_a_horizon_too_large_for_memory_is_refused_with_its_size(horizon):
    with pytest.raises(ValueError, match=r"variables, which need about [\d,.]+ GB"):
        dmpc.MPC(plants.mass_chain(4), horizon)


def test_the_papers_method_names_the_subsystem_without_a_definite_weight():
    net = integrators("a", "b")
    net.update("b", Q=0)
    with pytest.raises(ValueError, match=r"'b' is only semidefinite"):
        dmpc.MPC(net, 2, method="dg")


@pytest.mark.parametrize("options", [{"observer": True}, {"offset_free": True}])
def test_an_outlier_does_not_poison_the_estimate(options):
    disturbed, calm = capped(**options), capped(**options)
    for mpc in (disturbed, calm):
        mpc.step(1.3)
    with pytest.raises(dmpc.SolveError):
        disturbed.step(70)
    assert_allclose(disturbed.step(0.5), calm.step(0.5), atol=2e-4)
