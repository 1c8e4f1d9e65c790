"""Seeded random networks, judged by other solvers on an independent formulation."""

import dataclasses

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import dmpc
from tests.support.oracle import judge
from tests.support.random_cases import in_other_units, random_case

pytestmark = pytest.mark.filterwarnings("ignore:.*no effect")
seeds = st.integers(0, 10**6)


def sample(count):
    return settings(max_examples=count, deadline=None, derandomize=True, database=None)


def judged(case):
    answer = judge(case)
    assume(answer.status != "unsure")
    return answer


def check(plan, case, answer, unit=1.0):
    assert plan.status == answer.status
    if plan.status == "solved":
        error = np.abs(plan.inputs[:, 0] / unit - answer.inputs[:, 0])
        assert (error <= case.promise(answer.inputs)).all()
    else:
        assert plan.conflicts


@sample(150)
@given(seeds, st.sampled_from(["auto", "auto", "newton"]))
def test_status_input_and_cost_agree(seed, method):
    case = random_case(seed)
    answer, plan = judged(case), case.controller(method=method).solve(case.x, **case.given)
    check(plan, case, answer)
    if plan.status == "solved":
        assert plan.cost == pytest.approx(answer.cost, rel=1e-3)


@sample(100)
@given(seeds)
def test_units_change_neither_status_nor_answer(seed):
    case = random_case(seed)
    scaled, unit = in_other_units(case, seed)
    check(scaled.controller().solve(scaled.x, **scaled.given), case, judged(case), unit)


@sample(25)
@given(seeds)
def test_warm_starts_keep_the_accuracy(seed):
    case, rng = random_case(seed, most=12), np.random.default_rng(seed)
    mpc = case.controller()
    for _ in range(3):
        answer = judged(case)
        assume(answer.status == "solved")
        u = mpc.step(case.x, **case.given)
        check(mpc.plan, case, answer)
        x = answer.states[:, 1] + 1e-3 * rng.normal(size=len(case.x))
        case = dataclasses.replace(case, x=x, given=case.given | {"u_prev": u})


@sample(40)
@given(seeds)
def test_the_stacked_problem_has_the_same_optimum(seed):
    case = random_case(seed)
    answer = judged(case)
    result = dmpc.solve(case.controller().problem(case.x, **case.given))
    assert result.status == answer.status
    if result.status == "solved":
        assert result.objective == pytest.approx(answer.cost, rel=1e-5)


@sample(40)
@given(seeds, seeds)
def test_an_update_to_any_network_equals_a_new_controller(first, second):
    old, case = random_case(first), random_case(second)
    case = dataclasses.replace(case, horizon=old.horizon, terminal=old.terminal)
    mpc = old.controller()
    mpc.solve(old.x, **old.given)
    mpc.update(case.network())
    check(mpc.solve(case.x, **case.given), case, judged(case))


@sample(40)
@given(seeds)
def test_unplugging_equals_a_new_controller(seed):
    case = random_case(seed, most=14)
    net = case.network()
    assume(len(net) > 1)
    mpc = dmpc.MPC(net, case.horizon)
    mpc.solve(case.x)
    net.remove(net.names[seed % len(net)])
    mpc.update(net)
    x = case.x[: net.n_x]
    plan, fresh = mpc.solve(x), dmpc.MPC(net, case.horizon, tol=1e-6).solve(x)
    assert plan.status == fresh.status
    if plan.status == "solved":
        assert plan.cost == pytest.approx(fresh.cost, rel=1e-3)
        assert plan.inputs[:, 0] == pytest.approx(fresh.inputs[:, 0], abs=5e-4)
