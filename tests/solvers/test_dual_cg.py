"""Dual CG on a controller's problem: its stop rule, schedules, updates, threads and log."""

import re
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dmpc
import plants
from dmpc.solvers.budget import Budget
from dmpc.solvers.dual_cg import stopping
from dmpc.solvers.dual_cg.kernels.preconditioner import FIRST_FACTOR, ROWS
from dmpc.solvers.dual_cg.staged import DualCG
from dmpc.solvers.dual_cg.storage import Storage
from dmpc.solvers.settings import Settings
from tests.support.oracle import judge
from tests.support.scheduled_cases import reschedule, scheduled_case
from tests.support.separable_cases import by_piqp
from tests.support.systems import integrators


def solver_of(mpc):
    return mpc._planner.solver.dual_cg


@pytest.fixture(scope="module")
def platoon_loop():
    """The states of a closed loop on active limits, and PIQP's optimal inputs there."""
    net = plants.platoon(16)
    mpc, x, loop = dmpc.MPC(net, 20, method="dual-cg"), plants.start(net), []
    for _ in range(36):
        problem = mpc.problem(x)
        z = by_piqp(**problem.to_qp())[0]
        loop.append((x, np.array([z[problem.variables(name)[0]] for name in net.names])))
        mpc.step(x)
        x = mpc.plan.states[:, 1]
    return net, loop


def worst_error(net, loop, tol):
    """Of warm-started steps, in units of the promise."""
    mpc = dmpc.MPC(net, 20, method="dual-cg", tol=tol)
    span = np.concatenate([net[name]["u_max"] - net[name]["u_min"] for name in net.names])
    return max((np.abs(mpc.step(x) - optimal) / (tol * span)).max() for x, optimal in loop)


@pytest.mark.parametrize("tol", [1e-3, 1e-4])
def test_warm_starts_keep_the_promise_on_active_limits(platoon_loop, tol):
    assert worst_error(*platoon_loop, tol) < 1


def test_they_break_it_without_the_safety_factors(platoon_loop, monkeypatch):
    monkeypatch.setattr(stopping, "STATE_LIMIT_SAFETY", 1.0)
    monkeypatch.setattr(stopping, "INPUT_ROW_SAFETY", 1.0)
    assert worst_error(*platoon_loop, 1e-3) > 1


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_whatever_varies_along_the_horizon_solved_means_solved():
    solved = feasible = 0
    for seed in range(30):
        case = scheduled_case(seed)
        linear = any("u_price" in p and np.all(p["R"] == 0) for p in case.subsystems.values())
        mpc = case.controller(method="dual-cg", max_iter=5000)
        for _ in range(2):  # the second time warm, with other schedules
            plan = mpc.solve(case.x, **case.given)
            answer = judge(case, unique=not linear)
            feasible += answer.status == "solved"
            if plan.status == "solved":
                solved += 1
                assert answer.status == "solved" and plan.violation < 1e-4, seed
                assert plan.cost == pytest.approx(answer.cost, rel=1e-4 if linear else 1e-3), seed
                errors = np.abs(plan.inputs - answer.inputs)[:, 0]
                assert linear or (errors <= case.promise(answer.inputs)).all(), seed
            reschedule(case, seed)
    assert solved > 0.7 * feasible > 25  # the others are for the interior-point method


@pytest.mark.parametrize("unit", [1e-12, 1e-9, 1e-3, 1, 1e3])
def test_a_price_counts_however_small_it_is(unit):
    net = integrators(Q=0, R=0, u_min=0, u_max=1)
    mpc = dmpc.MPC(net, 3, method="dual-cg", max_iter=3000)
    plan = mpc.solve(0, u_price=unit * np.array([[3, 1, 2]]), x_min=[[0, 0, 1.5]])
    assert plan.status == "solved" or unit < 1e-3
    if plan.status == "solved":
        assert_allclose(plan.inputs, [[0, 1, 0.5]], atol=1e-4)


def test_weights_and_matrices_that_vary_keep_the_preconditioner_exact():
    rng, net = np.random.default_rng(0), dmpc.Network(dt=1)
    net.add("s", A=np.eye(3), B=np.ones((3, 2)))
    given = {"A": {"s": rng.normal(size=(3, 3, 9))}, "B": {"s": rng.normal(size=(3, 2, 9))}}
    given |= {"Q": rng.uniform(0.1, 9, (3, 9)), "R": rng.uniform(0.1, 9, (2, 9))}
    plan = dmpc.MPC(net, 9, method="dual-cg").solve(np.ones(3), **given)
    other = dmpc.MPC(net, 9, method="interior-point").solve(np.ones(3), **given)
    assert plan.iterations <= 2
    assert_allclose(plan.inputs, other.inputs, atol=1e-4)


@pytest.mark.parametrize("horizon", [1, 2, 7, 8, 23, 24, 39, 50])
def test_horizons_that_fill_the_vector_registers_in_any_way(horizon):
    net, x = supplied_chain(12)
    mpc, judged = (dmpc.MPC(net, horizon, method=m) for m in ("dual-cg", "interior-point"))
    for given in ({}, {"Q": np.linspace([1] * 24, [3] * 24, horizon).T}):
        assert_allclose(mpc.step(x, **given), judged.step(x, **given), atol=2e-4)
        assert mpc.plan.cost == pytest.approx(judged.plan.cost, rel=1e-4)


def supplied_chain(size):
    net = plants.mass_chain(size)
    net.constrain("supply", u=dict.fromkeys(net.names[:3], 1), lower=-0.3, upper=0.3)
    return net, plants.start(net)


def test_new_schedules_need_no_set_up_and_keep_the_warm_start(monkeypatch):
    (net, x), rng = supplied_chain(30), np.random.default_rng(0)
    mpc, judged = (dmpc.MPC(net, 10, method=m) for m in ("dual-cg", "interior-point"))
    monkeypatch.delattr(Storage, "set_matrices")
    for columns in (10, 1, 10, 10):
        upper = rng.choice([0.1, 0.2, np.inf], (1, columns))
        given = {
            "u_price": 0.1 * rng.normal(size=(30, columns)),
            "u_max": rng.choice([0.0, 0.4, np.inf], (30, columns)),
            "upper": {"supply": upper},
            "lower": {"supply": np.where(upper == 0.1, -0.1, -np.inf)},
        }
        assert_allclose(mpc.step(x, **given), judged.step(x, **given), atol=2e-4)
        assert_allclose(mpc.plan.inputs, judged.plan.inputs, atol=2e-3)
    mpc.solve(x, **given)
    assert mpc.solve(x, **given | {"u_price": given["u_price"] + 1e-9}).iterations <= 5


def test_a_row_may_become_an_equality_or_lose_its_limits():
    net, x = supplied_chain(100)
    mpc, judged = (dmpc.MPC(net, 10, method=m) for m in ("dual-cg", "interior-point"))
    solver, iterate = solver_of(mpc), solver_of(mpc).iterate
    at_first = [[0.2] + [np.inf] * 9]
    for lower, upper in [(0.2, 0.2), (-np.inf, np.inf), (0.1, 0.1), (0.2, at_first), (-1, -0.9)]:
        given = {"lower": {"supply": lower}, "upper": {"supply": upper}}
        assert_allclose(mpc.step(x, **given), judged.step(x, **given), atol=2e-4)
        assert solver_of(mpc) is solver and solver.iterate is iterate and solver.factorised <= 1


def test_a_cost_row_that_is_folded_into_a_weight_has_its_multiplier():
    mpc = dmpc.MPC(integrators(Q=0, C=2, Qy=3), 4, method="dual-cg")
    plan, solver = mpc.solve(0, y_ref=1), solver_of(mpc)
    (row,) = solver._hessian.folded
    coefficient = solver.qp.value[solver.qp.row_start[row], 0]
    gradient = 2 * 3 * (2 * plan.states[0, 1:] - 1)
    assert_allclose(coefficient * solver.iterate.multipliers[row], gradient, atol=1e-9)


def test_with_prices_a_good_warm_start_may_have_a_negative_dual_value():
    mpc = dmpc.MPC(integrators(u_price=5), 5, method="dual-cg")
    assert mpc.solve(0).cost < 0
    solver, past = solver_of(mpc), np.zeros(2)
    good = solver.iterate.copy()
    assert solver.is_promising(past, good, False)
    assert_array_equal(solver.iterate.multipliers, good.multipliers)
    assert not solver.is_promising(past, type(good)(good.z, -9 * good.multipliers), False)


def test_a_long_shift_register_gets_short_blocks():
    net, first = dmpc.Network(dt=1), np.eye(101)[0]
    net.add("s", A=np.eye(101, k=1) + 0.9 * np.diag(first), B=first[::-1], Q=first)
    assert solver_of(dmpc.MPC(net, 3, method="dual-cg"))._dual.batches[:, ROWS].max() <= 8


def test_the_size_check_counts_what_a_long_horizon_takes(monkeypatch):
    counted = []
    monkeypatch.setattr("dmpc.solvers.dual_cg.storage.check_memory", lambda _, n: counted.append(n))
    mpc = dmpc.MPC(integrators(), 100_000, method="dual-cg")
    assert_allclose(mpc.step(1), [(1 - 5**0.5) / 2], rtol=1e-4)
    arrays = [a for a in vars(solver_of(mpc)._dual).values() if isinstance(a, np.ndarray)]
    assert 0.5 < counted[0] / sum(a.nbytes for a in arrays) < 2 and counted[0] < 3e8


@pytest.mark.parametrize("change", ["plug", "unplug", "weight"])
def test_a_local_change_refactors_its_neighbourhood_and_keeps_the_multipliers(change):
    net = plants.mass_chain(200)
    mpc, x = dmpc.MPC(net, 20), plants.start(net)
    mpc.solve(x)
    before = solver_of(mpc).iterate.multipliers
    if change == "plug":
        net.add("new", **net[net.names[0]])
        net.couple(source="new", target=net.names[99], A=0.1 * np.eye(2))
        x = np.append(x, [0, 0])
    elif change == "unplug":
        net.remove(net.names[99])
        x = np.delete(x, [198, 199])
    else:
        net.update(net.names[99], Q=3)
    mpc.update(net)
    updated, fresh = solver_of(mpc), dmpc.MPC(net, 20)
    assert updated.factorised <= 2 < solver_of(fresh).factorised
    factors = solver_of(fresh)._dual.factors[: updated._dual.batches[-1, FIRST_FACTOR]]
    in_use = factors < 1e29  # the spare lanes of a batch hold an empty block
    assert_array_equal(updated._dual.factors[: len(factors)][in_use], factors[in_use])
    assert_array_equal(updated.iterate.multipliers[:198], before[:198])
    assert_allclose(mpc.step(x), fresh.step(x), atol=2e-4)
    assert mpc.plan.iterations < fresh.plan.iterations


@pytest.mark.parametrize("threads", [2, 3])
def test_threads_agree_with_one_and_to_the_last_bit_with_their_serial_run(threads):
    qp = solver_of(dmpc.MPC(plants.mixed_network(250), 20, method="dual-cg", threads=1)).qp
    rng = np.random.default_rng(0)
    qp, past = replace(qp, price=0.01 * rng.normal(size=(qp.owned, 20))), rng.normal(size=qp.owned)

    def plan(threads, way=None):
        solver = DualCG(qp, Settings("dual-cg", 1e-4), threads, None, None)
        assert solver.threads == threads
        if way:
            solver._storage.run = getattr(solver._storage.pool, way)
        solution = solver.solve(0.03 * past, None, False, Budget(None, np.inf, qp.halo.link))
        assert solution.status == "solved"
        return solution.iterate.z, solver._storage.duals[-1].progress

    (z, in_parallel), (same, serially) = (
        plan(threads, "run_in_parallel"),
        plan(threads, "run_serially"),
    )
    assert in_parallel > serially == 0
    assert_array_equal(z, same)
    assert_allclose(z, plan(1)[0], atol=3e-4)


def test_the_log_shows_iterations_and_the_hand_over_and_changes_nothing(capsys):
    net = plants.platoon(16)
    quiet = dmpc.MPC(net, 20).solve(plants.start(net))
    assert capsys.readouterr().out == ""
    plan, log = dmpc.MPC(net, 20, verbose=True).solve(plants.start(net)), capsys.readouterr().out
    assert re.findall(r"^ +(\d+) ", log, re.M)[:6] == ["0", "1", "2", "5", "10", "20"]
    assert re.search(r"hand-over to the interior-point method at iteration \d+: .*dual CG", log)
    assert f"solved after {quiet.iterations} iterations" in log
    assert_array_equal(plan.inputs, quiet.inputs)
