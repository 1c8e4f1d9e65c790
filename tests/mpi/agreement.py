"""The ranks find what one process finds, and what independent solvers find."""

import sys
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dmpc
import plants
from dmpc.model.matrices import stack
from tests.mpi.shares import WORLD, Spread, deal, same_everywhere
from tests.support.control_cases import random_network
from tests.support.oracle import judge
from tests.support.random_cases import random_case


def both_ways(net, horizon, seed=0, **options):
    return [Spread(net, horizon, rank_of, **options) for rank_of in (None, deal(net, seed))]


def random_mixes(seeds):
    """Dealing parts out at random leaves ranks empty, without inputs and without neighbours."""
    judged = 0
    for seed in seeds:
        case = random_case(seed)
        answer = WORLD.bcast(judge(case) if WORLD.rank == 0 else None)
        if answer.status == "unsure":
            continue
        judged += 1
        options = {"terminal": case.terminal, "method": "newton" if seed % 3 == 0 else "auto"}
        for spread in both_ways(case.network(), case.horizon, seed, **options):
            plan = spread.call("solve", case.x, **case.given)
            assert plan.status == answer.status, seed
            same_everywhere((plan.iterations, plan.method, plan.cost, repr(plan.conflicts)))
            if answer.status == "solved":
                error = abs(plan.inputs - spread.own("u", answer.inputs))[:, 0]
                assert (error <= spread.own("u", case.promise(answer.inputs))).all(), seed
                assert_allclose(plan.states, spread.own("x", answer.states), atol=0.02)
                assert plan.cost == pytest.approx(answer.cost, rel=1e-2), seed
    assert judged >= 0.7 * len(seeds)


def same_iterates():
    for seed, method in ((1, "dg"), (2, "dg"), (3, "dg-central")):
        case = random_case(seed, ["constraints", "moves", "references", "state limits"])
        for max_iter in (1, 30):
            options = {"method": method, "max_iter": max_iter}
            alone = case.controller(**options).solve(case.x, **case.given)
            for spread in both_ways(case.network(), case.horizon, seed, **options):
                plan = spread.call("solve", case.x, **case.given)
                assert (plan.status, plan.iterations) == ("max_iter", max_iter)
                assert_allclose(plan.inputs, spread.own("u", alone.inputs), atol=1e-9)
                assert_allclose(plan.states, spread.own("x", alone.states), atol=1e-9)


def follow(alone, spreads, x, steps, atol, **given):
    """A closed loop, in which each controller must give the inputs of the lone one."""
    model = stack(alone.network)
    for _ in range(steps):
        measured = model.C @ x if alone.observer else x
        u = alone.step(measured, **given)
        for spread in spreads:
            assert_allclose(spread.call("step", measured, **given), spread.own("u", u), atol=atol)
        x = model.A @ x + model.B @ u + 0.01
    return x


def closed_loops():
    """Every method, with warm starts and a constraint that spans the network."""
    net = dmpc.Network(dt=1)
    for k in range(5):
        net.add(f"s{k}", A=0.5, B=1, u_min=-0.5, u_max=0.5)
        if k:
            net.couple(source=f"s{k - 1}", target=f"s{k}", A=0.1)
    net.constrain("supply", u=dict.fromkeys(net.names, 1), lower=-0.6)
    x = np.arange(5.0)
    assert dmpc.MPC(net, 3).step(x).sum() == pytest.approx(-0.6, abs=1e-3)
    for method in ("dg-fast", "newton", "dg", "dg-central"):
        follow(dmpc.MPC(net, 3, tol=1e-8), both_ways(net, 3, method=method), x, 2, 1e-4)


def warm_starts():
    net = plants.mass_chain(6)
    for spread in both_ways(net, 10):
        cold, warm = (spread.call("solve", plants.start(net)).iterations for _ in range(2))
        assert warm < cold / 2


def output_feedback():
    net, *_ = random_network(3, size=4)
    options = {"tol": 1e-7, "observer": True, "offset_free": True}
    spreads = both_ways(net, 4, **options)
    follow(dmpc.MPC(net, 4, **options), spreads, np.ones(net.n_x), 2, 1e-4, y_ref=np.ones(net.n_y))


def references_on_one_rank():
    net = plants.mass_chain(4)
    rank_of = {name: k % WORLD.size for k, name in enumerate(net.names)}
    spread, alone, x = Spread(net, 5, rank_of), dmpc.MPC(net, 5, tol=1e-8), plants.start(net)
    for x_ref in ({"mass1": [[0, 1, 2], [0, 0, 0]]}, {"mass1": [1, 0]}, None):
        u = spread.mpc.step(spread.own("x", x), x_ref=None if WORLD.rank else x_ref)
        assert_allclose(u, spread.own("u", alone.step(x, x_ref=x_ref)), atol=1e-4)


def conflicts_and_holding():
    net = dmpc.Network(dt=1)
    for name in "abc":
        net.add(name, A=0.9, B=1, u_min=-1, u_max=1, du_min=-2, du_max=2, x_max=2)
    net.couple(source="a", target="c", B=0.5)
    good, bad = np.ones(3), np.array([0, 0, 5.0])
    for rank_of in (None, {name: k % WORLD.size for k, name in enumerate("abc")}):
        spread = Spread(net, 2, rank_of, on_failure="hold")
        alone = dmpc.MPC(net, 2, on_failure="hold")
        follow(alone, [spread], good, 1, 2e-4)
        with pytest.warns(dmpc.SolveWarning):
            follow(alone, [spread], bad, 1, 1e-3)
        with pytest.raises(dmpc.SolveError, match="run out") as caught:
            spread.call("step", bad)
        found, expected = caught.value.plan.conflicts, alone.plan.conflicts
        assert len(expected) == 3 and sorted(map(str, found)) == sorted(map(str, expected))

        follow(alone, [spread], good, 1, 2e-4)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore" if WORLD.rank else "error")
            if WORLD.rank:
                spread.call("step", bad)
            else:
                with pytest.raises(dmpc.SolveWarning):
                    spread.call("step", bad)
        follow(alone, [spread], good, 1, 2e-4)


def plug_and_play():
    """Area 5 joins, area 4 leaves and returns, and a weight changes on one rank alone."""
    nets = [plants.power_network(scenario) for scenario in (1, 2, 3)]
    nets += [nets[0], nets[0].copy()]
    nets[-1].update("area1", R=1, S=1)
    rank_of = {f"area{k + 1}": k % WORLD.size for k in range(5)}
    alone, spreads = (
        dmpc.MPC(nets[0], 5, tol=1e-8),
        [Spread(nets[0], 5, r) for r in (None, rank_of)],
    )
    for net in nets:
        for controller in (alone, *spreads):
            controller.update(net)
        follow(alone, spreads, plants.start(net), 2, 2e-4)
    for spread in spreads:
        spread.call("solve", plants.start(net))
        spread.update(net)
        assert spread.call("solve", plants.start(net)).iterations <= 3, "multipliers are kept"


if __name__ == "__main__":
    warnings.simplefilter("error")
    warnings.filterwarnings("ignore", ".*no effect")
    random_mixes(range(*map(int, sys.argv[1:])))
    same_iterates()
    closed_loops()
    warm_starts()
    output_feedback()
    references_on_one_rank()
    conflicts_and_holding()
    plug_and_play()
    print("agreed")
