"""Prices, meters, schedules and held moves on random networks, judged by other solvers."""

import copy
import pickle

import numpy as np
import pytest

import dmpc
from tests.support.oracle import evaluate, judge
from tests.support.scheduled_cases import DELAYS, FEATURES, advance, reschedule, scheduled_case

pytestmark = pytest.mark.filterwarnings("ignore:.*no effect")


def check(plan, case):
    """Whether the judges could tell. Where they could, the plan must agree with them."""
    answer = judge(case, unique=False)
    if answer.status == "unsure":
        return False
    assert plan.status == answer.status
    if plan.status != "solved":
        assert plan.conflicts
        return True
    cost, violation, flows = evaluate(case, plan.inputs, plan.states)
    assert violation < 1e-3
    assert plan.cost == pytest.approx(answer.cost, rel=1e-3, abs=1e-4)
    assert cost == pytest.approx(plan.cost, rel=1e-3, abs=1e-4)
    assert plan.flows.keys() == flows.keys()
    for name, flow in flows.items():
        assert plan.flows[name] == pytest.approx(flow, abs=1e-9)
    strict = all(np.all(part.get("R", 1)) for part in case.subsystems.values())
    if strict and (answer := judge(case)).status == "solved":
        assert (np.abs(plan.inputs - answer.inputs)[:, 0] <= case.promise(answer.inputs)).all()
    return True


def first_call(seed, method="auto"):
    case = scheduled_case(seed)
    return check(case.controller(method=method).solve(case.x, **case.given), case)


def later_calls(seed):
    """Each call schedules other fields, so the pattern grows and earlier values must not stay."""
    case, judged = scheduled_case(seed), 0
    mpc = case.controller()
    for call in range(3):
        judged += check(mpc.solve(case.x, **case.given), case)
        reschedule(case, seed + 1000 * call)
    return judged == 3


def stacked(seed):
    case = scheduled_case(seed)
    answer = judge(case, unique=False)
    if answer.status == "unsure":
        return False
    result = dmpc.solve(case.controller().problem(case.x, **case.given))
    assert result.status == answer.status
    if result.status == "solved":
        assert result.objective == pytest.approx(answer.cost, rel=1e-5, abs=1e-5)
    return True


def updated(seed):
    old, case = scheduled_case(seed + 500), scheduled_case(seed)
    case.horizon, case.terminal, case.moves = old.horizon, old.terminal, old.moves
    mpc = old.controller()
    mpc.solve(old.x, **old.given)
    mpc.update(case.network())
    return check(mpc.solve(case.x, **case.given), case)


def closed_loop(seed):
    """The controller remembers inputs under way and peaks, also through a copy and an update."""
    case = scheduled_case(seed, (*FEATURES, *DELAYS), most=3, chance=0.6)
    mpc, given, paid = case.controller(), case.given, case.given.get("paid", {})
    for k in range(4):
        plan = mpc.solve(case.x, **given)
        if not check(plan, case) or plan.status != "solved":
            return k > 0 or plan.status == "infeasible"
        u = mpc.step(case.x, **given)
        flows = mpc.plan.flows
        paid = {name: max(paid.get(name, 0), flows[name][0]) for name in flows}
        case = advance(case, u, mpc.plan.states[:, 1] + 1e-3)
        given = {key: value for key, value in case.given.items() if key != "u_prev"}
        case.given["paid"] = paid
        if k == 1:
            mpc = pickle.loads(pickle.dumps(mpc))
        if k == 2:
            mpc.update(case.network())
    return True


@pytest.mark.parametrize(
    ("trial", "count"),
    [(first_call, 30), (later_calls, 10), (stacked, 10), (updated, 10), (closed_loop, 15)],
)
def test_plans_agree_with_the_judges(trial, count):
    assert sum(map(trial, range(count))) >= 0.7 * count


def test_a_copy_continues_with_the_same_inputs():
    compared = 0
    for seed in range(12):
        case = scheduled_case(seed, chance=0.6)
        mpc = case.controller()
        if mpc.solve(case.x, **case.given).status != "solved":
            continue
        mpc.step(case.x, **case.given)
        twin, x = pickle.loads(pickle.dumps(mpc)), mpc.plan.states[:, 1]
        given = {key: value for key, value in case.given.items() if key not in ("paid", "u_prev")}
        plan, other = mpc.solve(x, **given), twin.solve(x, **given)
        assert other.status == plan.status
        if plan.status == "solved":
            assert other.inputs[:, 0] == pytest.approx(plan.inputs[:, 0], abs=1e-9)
            compared += 1
    assert compared >= 5


def test_shadow_prices_are_the_slopes_of_the_judges_cost():
    nonzero = 0
    for seed in range(25):
        case = scheduled_case(seed, ("meters", "rows"), chance=1)
        plan = case.controller(tol=1e-7).solve(case.x, **case.given)
        if plan.status != "solved":
            continue
        for name, prices in plan.shadow_prices.items():
            fields = (case.constraints | case.meters)[name]
            row, step = np.unravel_index(np.abs(prices).argmax(), prices.shape)
            if abs(prices[row, step]) < 1e-3 or fields.get("terminal"):
                continue
            costs = [
                judge(raised(case, name, row, step, by), False).cost for by in (-1e-4, 0, 1e-4)
            ]
            if None not in costs:  # the cost is convex, so any multiplier lies between its slopes
                left, right = -np.diff(costs) / 1e-4
                assert right - 1e-3 <= prices[row, step] <= left + 1e-3
                nonzero += 1
    assert nonzero >= 10


def raised(case, name, row, step, by):
    """The case with both limits of one row raised at one step."""
    case, fields = copy.deepcopy(case), (case.constraints | case.meters)[name]
    rows = len(next(iter((fields.get("u") or fields["x"]).values())))
    for side, none in (("lower", -np.inf), ("upper", np.inf)):
        own = np.broadcast_to(fields.get(side, none), rows)[:, None]
        limit = case.given.setdefault(side, {}).get(name, own)
        limit = limit[:, np.minimum(np.arange(case.horizon), limit.shape[1] - 1)].astype(float)
        limit[row, step] += by
        case.given[side][name] = limit
    return case
