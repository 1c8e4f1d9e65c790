"""With schedules, meters, held moves and dead time, the ranks find what one process finds."""

import sys
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dmpc
from tests.mpi.shares import WORLD, Spread, deal, same_everywhere
from tests.support.scheduled_cases import DELAYS, FEATURES, reschedule, scheduled_case

_UNIQUE = [feature for feature in (*FEATURES, *DELAYS) if feature != "linear"]


def random_loops(seeds):
    """Other schedules at each step, so that the pattern grows on some ranks and not on others."""
    solved = 0
    for seed in seeds:
        case = scheduled_case(seed, _UNIQUE, chance=0.5)
        net, x, options = case.network(), case.x, {"terminal": case.terminal, "moves": case.moves}
        alone = case.controller(tol=1e-6)
        spreads = [
            Spread(net, case.horizon, r, tol=1e-6, **options) for r in (None, deal(net, seed))
        ]
        for k in range(3):
            expected = alone.solve(x, **case.given)
            for spread in spreads:
                compare(spread.call("solve", x, **case.given), expected, spread, seed)
            if expected.status != "solved":
                break
            solved += 1
            u = alone.step(x, **case.given)
            for spread in spreads:
                assert_allclose(spread.call("step", x, **case.given), spread.own("u", u), atol=1e-4)
                if k == 1:
                    spread.update(net)
            x = expected.states[:, 1]
            reschedule(case, seed + 1000 * k)
    assert solved >= len(seeds)


def compare(plan, expected, spread, seed):
    assert plan.status == expected.status, seed
    same_everywhere((plan.cost, repr(plan.conflicts)))
    if plan.status != "solved":
        return
    assert plan.cost == pytest.approx(expected.cost, rel=1e-3, abs=1e-4), seed
    assert_allclose(plan.states, spread.own("x", expected.states), atol=0.02)
    assert plan.flows.keys() == spread.own_parts(expected.flows).keys()
    for name, flow in plan.flows.items():
        assert_allclose(flow, expected.flows[name], atol=0.02)


def fleet():
    """A meter across the ranks: its prices, a conflict on another rank, and an unlimited input."""
    net = dmpc.Network(dt=1)
    for name in "ab":
        net.add(name, A=1, B=1, Q=0, R=0, u_min=0, u_max=3)
    net.meter("site", u={"a": 1, "b": 1}, upper=2)
    given = {"buy": {"site": [3, 1, 2]}, "x_min": np.array([[0, 0, 1], [0, 0, 2.0]])}
    for rank_of in (None, {"a": 0, "b": WORLD.size - 1, "site": 0}):
        spread = Spread(net, 3, rank_of)
        plan = spread.call("solve", [0, 0], **given)
        assert plan.cost == pytest.approx(4, rel=1e-4)
        for prices in plan.shadow_prices.values():
            assert_allclose(prices, [[0, 1, 0]], atol=1e-3)
        assert list(plan.shadow_prices) == list(spread.own_parts({"site": None}))
        plan = spread.call("solve", [0, 0], **given, u_max={"b": 0.5})
        assert "'b': the state limit x_min[0] = 2 at step 3 is short by 0.5" in str(plan.conflicts)
        free = {"u_max": {"b": np.inf}, "upper": {"site": np.inf}, "u_price": {"b": [1, -1, 1]}}
        (reason,) = spread.call("solve", [0, 0], **free).unbounded
        assert "'b'" in reason


def dead_time_across_a_border():
    """Feedthrough makes a neighbour grow, whose disturbance the other rank does not know of."""
    net = dmpc.Network(dt=1)
    net.add("a", A=0.5, B=1, E=1, C=1, D=0.3, Qy=1, delay=1)
    net.add("b", A=0.6, B=1, C=1, Qy=1)
    net.couple(source="a", target="b", A=0.2, B=0.1, delay=2)
    net.couple(source="b", target="a", A=0.1)
    rank_of = {"a": 0, "b": WORLD.size - 1}
    for options in ({}, {"offset_free": True}, {"observer": True}):
        alone = dmpc.MPC(net, 5, tol=1e-7, **options)
        spreads = [Spread(net, 5, ranks, tol=1e-7, **options) for ranks in (None, rank_of)]
        for k in range(4):
            x, given = np.array([1.0, -1.0]) * 0.8**k, {"d": np.array([0.1 * k])}
            u = alone.step(x, **given)
            for spread in spreads:
                assert_allclose(spread.call("step", x, **given), spread.own("u", u), atol=1e-4)


if __name__ == "__main__":
    warnings.simplefilter("error")
    warnings.filterwarnings("ignore", ".*no effect")
    fleet()
    dead_time_across_a_border()
    random_loops(range(*map(int, sys.argv[1:])))
    print("agreed")
