"""Seeded economic problems against an independent formulation, solved by HiGHS or Clarabel."""

from collections import Counter

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dmpc
from tests.economic import cases
from tests.economic.formulation import formulate

TOL = 1e-4  # the controller's default


class Loop:
    """A case in closed loop. Its signals are kept in the case's first units."""

    def __init__(self, case, **options):
        self.case, self.k = case, 0
        self.mpc = dmpc.MPC(cases.network(case), case.horizon, **options)
        self.x = {name: part.x[:, 0] for name, part in case.parts.items()}
        self.u_prev = {name: part.u[:, 0] for name, part in case.parts.items()}
        self.paid = {name: row.paid for name, row in case.rows.items() if row.is_meter}

    def judge(self, **changes):
        return formulate(self.case, self.k, self.x, self.u_prev, self.paid, **changes)

    def step(self):
        """Take one step and check it. Return its status, or None where the judges have none."""
        case, parts = self.case, self.case.parts
        given = cases.keywords(case, self.k)
        if self.k == 0:  # later, the controller must remember both
            given["u_prev"] = {j: u * parts[j].u_unit for j, u in self.u_prev.items()}
            paid = {j: value * case.rows[j].unit for j, value in self.paid.items() if value}
            given["paid"] = paid or None
        try:
            self.mpc.step({j: x * parts[j].x_unit for j, x in self.x.items()}, **given)
        except dmpc.SolveError as error:
            assert error.plan.status != "solved"
        plan, (program, u, _) = self.mpc.plan, self.judge()
        violation = program.least_violation()
        if -1e-9 < violation < TOL:  # at the edge, either verdict is right
            assert plan.status in ("solved", "infeasible", "unbounded")
            return None
        status, cost, point = ("infeasible", None, None) if violation > 0 else program.solve()
        if status is None:
            return None
        assert plan.status == status
        assert bool(plan.conflicts) == (status == "infeasible")
        if status == "solved":
            self._check_and_apply(plan, cost, {j: np.array(own) @ point for j, own in u.items()})
        return status

    def _check_and_apply(self, plan, cost, best):
        case, parts = self.case, self.case.parts
        edges = np.cumsum([part.B.shape[1] for part in parts.values()])[:-1]
        pieces = zip(parts.items(), np.split(plan.inputs, edges), strict=True)
        inputs = {name: own / part.u_unit[:, None] for (name, part), own in pieces}
        program, _, flows = self.judge(inputs=inputs)
        violation = max(program.least_violation(), 0)
        _, achieved, point = program.solve(widened=violation + 1e-6)
        if case.kind == "quadratic":  # the promise is on the first input
            for name, part in parts.items():
                span = (part.u_max - part.u_min)[:, self.k]
                span = np.where(np.isfinite(span), span, np.abs(best[name]).max(axis=0) + 1)
                assert (abs(inputs[name][:, 0] - best[name][0]) <= 1.2 * TOL * span).all()
        slack = 10 if case.kind == "quadratic" else 1
        assert violation <= slack * 2 * TOL
        assert achieved == pytest.approx(cost, rel=slack * TOL, abs=slack * TOL)
        assert plan.cost / case.money == pytest.approx(cost, rel=slack * TOL, abs=slack * TOL)
        for name, flow in flows.items():
            assert_allclose(plan.flows[name] / case.rows[name].unit, flow @ point, atol=20 * TOL)
            self.paid[name] = max(self.paid[name], (flow @ point)[0])
        self.u_prev = {name: own[:, 0] for name, own in inputs.items()}
        self.x, self.k = cases.advance(case, self.x, self.u_prev, self.k), self.k + 1


def closed_loop(seed, fault=None, **options):
    loop, statuses = Loop(cases.draw(seed, fault), **options), []
    while len(statuses) < cases.STEPS and statuses[-1:] in ([], ["solved"]):
        statuses.append(loop.step())
    return statuses


def shadow_prices(seed):
    """The cost is convex in the limits, so it must lie above the plane that the prices give."""
    loop = Loop(cases.draw(seed), tol=1e-7)
    case, rng = loop.case, np.random.default_rng(seed)
    before = vars(loop) | {"paid": dict(loop.paid)}
    if loop.step() != "solved" or not case.rows:
        return 0
    plan = loop.mpc.plan
    vars(loop).update(before)
    prices = {j: plan.shadow_prices[j][0] * row.unit / case.money for j, row in case.rows.items()}
    cost = loop.judge()[0].solve()[1]
    for _ in range(2):
        direction = {name: rng.normal(0, 2e-3, case.horizon) for name in case.rows}
        for sign in (-1, 1):
            raised = {name: sign * step for name, step in direction.items()}
            predicted = cost - sum(prices[name] @ raised[name] for name in raised)
            assert loop.judge(raised=raised)[0].solve()[1] >= predicted - 1e-6 * (
                1 + abs(cost) / 10
            )
    return sum(np.count_nonzero(abs(own) > 1e-2) for own in prices.values())


@pytest.mark.parametrize("seed", range(30))
def test_a_closed_loop_agrees_at_every_step(seed):
    assert closed_loop(seed)[0] == "solved"


@pytest.mark.parametrize("seed", range(100, 106))
def test_so_does_the_interior_point_method_alone(seed):
    assert closed_loop(seed, method="interior-point")[0] == "solved"


@pytest.mark.parametrize("fault", ["infeasible", "unbounded"])
def test_problems_without_a_solution_are_told_apart(fault):
    statuses = Counter(Loop(cases.draw(seed, fault)).step() for seed in range(200, 214))
    assert statuses[fault] >= 3 and statuses["solved"] >= 1


def test_shadow_prices_are_subgradients_of_the_cost():
    assert sum(map(shadow_prices, range(300, 316))) >= 10
