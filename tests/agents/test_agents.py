"""`Agents` in one process: against independent solvers, under loss, and in any units."""

import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dmpc
import plants
from tests.agents.support import chain, pair
from tests.support.oracle import judge
from tests.support.random_cases import in_other_units, random_case
from tests.support.scheduled_cases import scheduled_case

pytestmark = pytest.mark.filterwarnings("ignore:.*no effect")


def step(case, **options):
    agents = dmpc.Agents(case.network(), case.horizon, terminal=case.terminal, **options)
    return agents.step(case.x, **case.given), agents.plan


def check(case, **options):
    """The plan is solved, and has the promised input and the cost of an independent solver's."""
    answer = judge(case)
    assert answer.status == "solved"
    u, plan = step(case, rounds=1500, **options)
    assert plan.status == "solved"
    assert (np.abs(u - answer.inputs[:, 0]) <= case.promise(answer.inputs)).all()
    assert plan.cost == pytest.approx(answer.cost, rel=1e-4, abs=1e-6)
    assert plan.disagreement < 1e-4


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 4, 5, 11, 14, 18, 19, 21, 24])
def test_random_networks_get_the_optimal_inputs(seed):
    check(random_case(seed, most=4))


@pytest.mark.parametrize("seed", [0, 2, 3, 4, 5, 14, 18, 19])
def test_so_do_those_with_prices_meters_and_schedules(seed):
    check(scheduled_case(seed, ("prices", "meters", "limits", "rows", "weights"), chance=0.6))


@pytest.mark.parametrize("seed", [0, 14, 18, 24])
def test_so_do_groups_on_poor_links(seed):
    links = dmpc.Links(loss=0.3, delay=(0, 2), seed=seed)
    check(random_case(seed, most=4), links=links, groups={"both": ["s2", "s0"]})


@pytest.mark.parametrize("seed", [0, 14, 18, 24])
def test_ten_rounds_under_loss_give_the_same_inputs_in_any_units(seed):
    case, links = random_case(seed, most=4), dmpc.Links(loss=0.3)
    other, factors = in_other_units(case, seed)
    (u, plan), (scaled, twin) = (step(each, links=links) for each in (case, other))
    assert plan.status == "max_iter"
    assert_allclose(scaled / factors, u, atol=1e-4)
    assert twin.disagreement == pytest.approx(plan.disagreement, rel=1e-2)


@pytest.mark.parametrize(
    "plant", [plants.mass_grid(16, 2), plants.platoon(12, 2)], ids=["grid", "platoon"]
)
def test_ten_rounds_with_30_percent_loss_are_near_the_central_loop(plant):
    central, run = (
        dmpc.simulate(controller, plants.start(plant, 2), 16)
        for controller in (
            dmpc.MPC(plant, 20),
            dmpc.Agents(plant, 20, links=dmpc.Links(loss=0.3, seed=2)),
        )
    )
    limits = np.concatenate([plant[name]["x_max"] for name in plant.names])
    assert run.cost == pytest.approx(central.cost, rel=0.005)
    assert (1.01 * limits >= np.abs(run.states).T).all()
    assert run.disagreement.min() > 0


def test_ten_rounds_keep_a_building_near_its_shared_limit_and_the_central_cost():
    net = plants.building(4)
    central, run = (
        dmpc.simulate(controller, plants.start(net), 20, **plants.schedules(net, 20, 48))
        for controller in (dmpc.MPC(net, 48), dmpc.Agents(net, 48, links=dmpc.Links(loss=0.3)))
    )
    assert run.cost == pytest.approx(central.cost, rel=0.01)
    assert max(flow.max() for flow in run.flows.values()) < 1.03 * 3


def test_traffic_does_not_grow_with_the_network():
    plans = []
    for size in (4, 40):
        net = plants.mass_chain(size)
        agents = dmpc.Agents(net, 5, rounds=3)
        agents.step(plants.start(net))
        plans.append((agents.plan.rounds, agents.plan.messages, agents.plan.bytes))
    assert plans == [(3, 6, 6 * (80 + 8 * 2 * 13))] * 2


def test_a_linear_program_with_a_peak_has_the_central_bill():
    net = dmpc.Network(dt=1)
    for name in "ab":
        net.add(name, A=1, B=1, Q=0, R=0, u_min=0, u_max=3)
    net.meter("site", u={"a": 1, "b": 1}, peak=1)
    given = {"x_min": [[0, 0, 1], [0, 0, 2]], "base": {"site": [0, 1, 0]}}
    agents = dmpc.Agents(net, 3, rounds=500)
    agents.step([0, 0], **given)
    assert_allclose(agents.plan.flows["site"], 4 / 3, atol=1e-3)
    assert agents.plan.cost == pytest.approx(4 / 3, abs=1e-3)
    assert agents._paid["site"] == pytest.approx(4 / 3, abs=1e-3)
    agents.step([0, 0], paid={"site": 2}, buy={"site": [0.3, 0.2, 0.1]}, **given)
    assert_allclose(agents.plan.flows["site"], [0, 2, 2], atol=1e-3)


def test_the_shadow_price_of_a_shared_row():
    net = dmpc.Network(dt=1)
    for name in "ab":
        net.add(name, A=1, B=1)
    net.constrain("supply", u={"a": 1, "b": 1}, upper=1)
    agents = dmpc.Agents(net, 1, rounds=300)
    agents.step([-3, -4])
    assert_allclose(agents.plan.shadow_prices["supply"], [[2.5]], atol=1e-3)


def test_a_silent_neighbour_is_reported_and_taken_to_follow_its_last_plan():
    net = chain("ab")
    agents = dmpc.Agents(net, 6, rounds=100, links=dmpc.Links(down={("b", "a"): [1]}))
    agents.step([3, -1])
    planned = agents.plan.states
    assert (agents.plan.status, agents.plan.silent) == ("solved", ())
    u = agents.step([planned[0, 1], 1.0])  # b is knocked off its plan, and knows that alone
    assert (agents.plan.status, agents.plan.silent) == ("max_iter", ("a", "b"))
    own = agents.plan.states[1]
    effect = own[1:] - 0.7 * own[:-1] - agents.plan.inputs[1]
    assert_allclose(effect, 0.25 * planned[0, [1, 2, 3, 4, 5, 5]], atol=1e-3)
    assert agents.plan.disagreement > 0.1 and np.abs(u).max() <= 1
    assert_allclose(agents.step([1, 2]), dmpc.MPC(net, 6).step([1, 2]), atol=2e-4)


def test_an_agent_that_never_hears_controls_its_own_subsystem():
    alone = dmpc.MPC(chain("a"), 5)
    agents = dmpc.Agents(chain("ab"), 5, links=dmpc.Links(loss=1))
    for x in (1.0, -0.5, 2.0):
        assert_allclose(agents.step([x, 0])[0], alone.step(x), atol=2e-3)


def test_a_shared_limit_holds_through_an_outage_while_the_plans_do():
    links = dmpc.Links(down={("a", "b"): range(1, 4)})
    run = dmpc.simulate(dmpc.Agents(pair(), 8, rounds=100, links=links), [-6, -6], 5)
    assert_allclose(run.inputs.sum(axis=0), 0.6, atol=5e-3)


def test_a_member_may_take_less_than_its_silent_host_allotted():
    agents = dmpc.Agents(pair(), 8, rounds=100, links=dmpc.Links(down={("a", "b"): [1]}))
    agents.step([-6, -6])
    assert agents.step([-6, 12])[1] == pytest.approx(-1, abs=1e-3)


def test_a_signal_without_limits_shows_no_disagreement_at_rest():
    run = dmpc.simulate(dmpc.Agents(chain(), 5, rounds=3), [2, -1, 1], 25)
    assert run.disagreement[-1] < 1e-4 < run.disagreement[0]


def test_late_messages_are_dropped_and_seeds_repeat():
    def run(seed):
        agents = dmpc.Agents(chain(), 4, links=dmpc.Links(loss=0.3, delay=(0, 2), seed=seed))
        first, second = (dmpc.simulate(agents, [2, -1, 1], 3).inputs for _ in range(2))
        assert_array_equal(first, second)
        assert set(agents.dropped) == {"out of date"}
        return first

    assert (run(1) != run(2)).any()


def test_an_agent_whose_own_limits_conflict_says_so_and_does_its_best():
    net = chain("ab")
    net.add("c", A=1, B=1, R=100, u_min=-1, u_max=1, x_max=5)
    net.couple(source="c", target="b", A=0.1)
    agents = dmpc.Agents(net, 3)
    with pytest.warns(dmpc.SolveWarning, match="'c'.*x_max"):
        u = agents.step([0, 0, 7])
    assert agents.plan.status == "infeasible" and -1 <= u[2] < -0.95
    agents.step([0, 0, 5])
    assert not agents.plan.conflicts


def test_limits_that_conflict_across_agents_are_never_solved():
    agents = dmpc.Agents(pair(upper=-2.01), 2, rounds=300)
    assert np.abs(agents.step([0, 0])).max() <= 1
    assert agents.plan.status == "max_iter"
    assert agents.plan.violation > 0.0099


def test_an_unbounded_agent_raises():
    net = pair()
    net.add("c", A=0, B=1, Q=0, R=0, u_price=-1)
    with pytest.raises(dmpc.SolveError, match=r"(?s)agent 'c'.*can rise without end"):
        dmpc.Agents(net, 2).step([0, 0, 0])


def test_a_subsystem_joins_and_leaves_and_a_copy_continues():
    agents = dmpc.Agents(chain("ab"), 5, rounds=100)
    agents.step([1, 2])
    for net, x in ((chain(), [1, 2, -1]), (chain("bc"), [2, -1])):
        agents.update(net)
        assert_allclose(agents.step(x), dmpc.MPC(net, 5).step(x), atol=2e-4)
    assert agents.neighbours == {"b": ("c",), "c": ("b",)}
    twins = pickle.loads(pickle.dumps(agents)), copy.deepcopy(agents)
    u = agents.step([1, 1])
    for twin in twins:
        assert_allclose(twin.step([1, 1]), u, atol=1e-5)


def test_a_refused_call_changes_nothing():
    agents, twin = dmpc.Agents(pair(), 3), dmpc.Agents(pair(), 3)
    for keywords, text in (
        ({"x_ref": [np.nan, 0]}, "finite"),
        ({"A": {("a", "b"): 0.3}}, "schedule of A on a coupling"),
        ({"u_min": 2}, "above"),
    ):
        with pytest.raises(ValueError, match=text):
            agents.step([1, 1], **keywords)
    with pytest.raises(ValueError, match="whole network"):
        agents.update(pair().neighbourhood("a"))
    assert_array_equal(agents.step([1, 1]), twin.step([1, 1]))


@pytest.mark.parametrize(
    ("fields", "text"),
    [
        ({"A": 1, "B": 1, "delay": 2}, "dead time.*'c'"),
        ({"A": 1, "B": 1, "C": 1, "D": 1}, "feedthrough.*'c'"),
        ({"f": lambda x, u, d: x + u, "states": 1, "inputs": 1}, "nonlinear.*'c'"),
    ],
)
def test_what_agents_do_not_cover_is_refused_by_name(fields, text):
    net = pair()
    net.add("c", **fields)
    with pytest.raises(ValueError, match=text):
        dmpc.Agents(net, 3)


@pytest.mark.parametrize(
    ("options", "text"),
    [
        (lambda: {"rounds": 0}, "rounds"),
        (lambda: {"observer": True}, "observer"),
        (lambda: {"moves": 2}, "moves"),
        (lambda: {"links": 0.3}, "dmpc.Links"),
        (lambda: {"groups": {"g": ["a", "z"]}}, "'z'"),
        (lambda: {"groups": {"g": "ab"}}, "list of subsystems"),
        (lambda: {"groups": {"g": ["a"], "h": ["a"]}}, "both 'g' and 'h'"),
        (lambda: {"groups": {"a": ["b"]}}, "both a group and a subsystem"),
        (lambda: {"links": dmpc.Links(loss=30)}, "probability"),
        (lambda: {"links": dmpc.Links(delay=(2, 1))}, "least, most"),
        (lambda: {"links": dmpc.Links(delay=0.5)}, "whole number"),
        (lambda: {"links": dmpc.Links(down={("a", "b"): 3})}, "must be steps"),
        (lambda: {"links": dmpc.Links(down={("a", "z"): [3]})}, "'z'"),
        (lambda: {"links": dmpc.Links(down={("a", "c"): [3]})}, "exchange no messages"),
    ],
)
def test_a_bad_argument_is_named(options, text):
    with pytest.raises((TypeError, ValueError), match=text):
        dmpc.Agents(chain(), 3, **options())


def test_a_message_past_the_size_limit_is_refused():
    with pytest.raises(ValueError, match="a message may have 1,048,576"):
        dmpc.Agents(chain(), 10**7)
