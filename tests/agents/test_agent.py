"""`Agent` on real sockets, each in a thread of this process."""

import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np
import psutil
import pytest
from numpy.testing import assert_allclose

import dmpc
from dmpc.agents import message as wire
from dmpc.agents.keys import write_keys
from dmpc.agents.termination import Termination
from scenarios.agent_process import loopback_addresses
from tests.agents.support import chain, pair

pytest.importorskip("zmq")


@pytest.fixture
def start(tmp_path):
    """Builds agents that are closed after the test. By default, time never runs out."""
    write_keys(tmp_path, "abc")
    with ExitStack() as stack:

        def build(net, name, horizon=4, **options):
            usual = {"addresses": build.addresses, "keys": tmp_path, "time_limit": 120}
            return stack.enter_context(dmpc.Agent(net, name, horizon, **usual | options))

        build.addresses = loopback_addresses("abc")
        yield build


def together(agents, states, *keywords):
    """Each agent's input or exception."""
    with ThreadPoolExecutor(len(agents)) as pool:
        calls = zip(agents, states, keywords or [{}] * len(agents), strict=True)
        futures = [pool.submit(agent.step, x, **given) for agent, x, given in calls]
    return [future.exception() or future.result() for future in futures]


@pytest.mark.parametrize("rounds", [1, 6])
def test_real_agents_compute_what_simulated_ones_do(start, rounds):
    net = chain()
    net.constrain("supply", u={"a": 1, "b": 1, "c": 1}, upper=0.3)
    simulated = dmpc.Agents(net, 4, rounds=rounds)
    agents = [start(net.neighbourhood(name), name, rounds=rounds) for name in "abc"]
    for x in ([-2, -1, 1], [-1, -2, 0], [0, -3, -1]):
        assert_allclose(np.concatenate(together(agents, x)), simulated.step(x), atol=1e-12)
        assert [(a.plan.status, a.plan.silent) for a in agents] == [("max_iter", ())] * 3
    assert [agent.current_step for agent in agents] == [2, 2, 2]
    assert not any(agent.dropped for agent in agents)


def test_all_find_out_that_the_plan_is_solved(start):
    net, x = chain(), [2, -1, 1]
    groups = {"a": ["a", "b"]}
    agents = [start(net, name, rounds=500, groups=groups) for name in "ac"]
    u = together(agents, [x[:2], x[2]], {"x_ref": {"b": 1}}, {"u_min": -0.1})
    central = dmpc.MPC(net, 4, tol=1e-7).step(x, x_ref={"b": 1}, u_min={"c": -0.1})
    assert_allclose(np.concatenate(u), central, atol=2e-4)
    assert all(agent.plan.status == "solved" and agent.plan.rounds < 200 for agent in agents)


@pytest.mark.parametrize("seed", range(20))
def test_no_verdict_is_reached_before_the_last_agent_converges(seed):
    rng = np.random.default_rng(seed)
    edges = [(k, int(rng.integers(k))) for k in range(1, 12)] + [(0, 11), (3, 8)]
    edges = sorted({pair for edge in edges for pair in (edge, edge[::-1])})
    agents = [
        Termination(identity, [b for a, b in edges if a == k])
        for k, identity in enumerate(rng.permutation(12))
    ]
    slowest = rng.integers(12)
    for round_ in range(200):
        sent = [(a, b, agents[a].root, agents[a].flags(b)) for a, b in edges if rng.random() > 0.3]
        for a, b, root, flags in sent:
            agents[b].hear(a, root, flags)
        for k, agent in enumerate(agents):
            agent.conclude(k != slowest or round_ >= 100)
        assert round_ >= 100 or not any(agent.solved for agent in agents)
    assert all(agent.solved for agent in agents)


def test_a_subsystem_is_plugged_in(start):
    agents = [start(chain("ab"), name, rounds=60) for name in "ab"]
    for _ in range(3):
        together(agents, [1, 2])
    agents[1].update(chain())
    agents.append(start(chain(), "c", rounds=60))
    u = np.concatenate(together(agents, [1, 2, -2]))
    assert [agent.current_step for agent in agents] == [3, 3, 3]
    assert_allclose(u, dmpc.MPC(chain(), 4).step([1, 2, -2]), atol=2e-3)


@pytest.mark.parametrize(
    ("net", "horizon", "text"),
    [
        (pair(), 5, "horizon of [45], not [45]"),
        (pair(gain=0.2001), 4, "couplings"),
        (pair(upper=0.7), 4, "constraints"),
    ],
)
def test_neighbours_that_do_not_match_both_get_an_error(start, net, horizon, text):
    agents = start(pair(), "a"), start(net, "b", horizon)
    for error in together(agents, [1, 1]):
        with pytest.raises(dmpc.CommunicationError, match=text):
            raise error
        assert abs(error.plan.inputs[0, 0]) <= 1


def test_rounding_is_no_mismatch(start):
    agents = start(pair(), "a"), start(pair(gain=0.2 * (1 + 1e-13)), "b")
    together(agents, [1, 1])
    assert [agent.plan.silent for agent in agents] == [(), ()]


def test_a_neighbour_cannot_speak_in_the_name_of_another(start):
    agents = [start(chain(), name, rounds=2) for name in "abc"]
    together(agents, [1, 1, 1])
    own = wire.decode(agents[0]._node.messages()["b"])
    forged = own._replace(sender=wire.digest("c"), step=50)
    agents[0]._transport.send({"b": wire.encode(forged)})
    together(agents, [1, 1, 1])
    assert agents[1].dropped == {"wrong name": 1}
    assert agents[1].current_step == 1


def test_without_time_there_is_still_an_input_within_the_limits(start):
    net = pair()
    net.update("a", u_min=0.25, du_max=0.1)
    agent = start(net, "a", time_limit=1e-9)
    assert 0.25 <= agent.step(-9, u_prev=0.5) <= 0.6
    assert (agent.plan.status, agent.plan.silent) == ("time_limit", ("b",))


def test_a_row_is_scheduled_at_its_host(start):
    agent = start(pair(), "b", time_limit=1e-9)
    with pytest.warns(UserWarning, match="upper of 'supply' has no effect.*host, 'a'"):
        agent.step(0, upper={"supply": 1})


def test_it_binds_its_own_address_alone_and_gives_it_back(start):
    def listening():
        found = psutil.Process().net_connections("inet")
        return {f"tcp://{c.laddr.ip}:{c.laddr.port}" for c in found if c.status == "LISTEN"}

    before = listening()
    with start(pair(), "a") as agent:
        assert listening() - before == {start.addresses["a"]}
        with pytest.raises(OSError, match="'a' cannot bind"):
            start(pair(), "a")
    assert listening() == before
    with pytest.raises(ValueError, match="closed"):
        agent.step(0)


def test_a_bad_argument_is_named(start, tmp_path):
    own, other = start.addresses["a"], start.addresses["b"]
    for name, options, text in (
        ("z", {}, "agent.*'z'"),
        ("a", {"groups": {"g": ["a"]}}, "belongs to the agent 'g'"),
        ("a", {"addresses": {"a": own}}, "no entry for agent 'b'"),
        ("a", {"addresses": {"a": own, "b": own}}, "same address"),
        ("a", {"addresses": {"a": own, "b": other.removeprefix("tcp://")}}, "tcp://HOST:PORT"),
        ("a", {"keys": tmp_path / "none"}, "no secret key of agent 'a'"),
        ("a", {"time_limit": 0}, "time_limit"),
    ):
        with pytest.raises(ValueError, match=text):
            start(pair(), name, **options)
    with pytest.raises(ValueError, match="does not describe 'b'"):
        start(pair().neighbourhood("a"), "b")


def test_without_pyzmq_the_error_names_the_extra(start, monkeypatch):
    monkeypatch.setitem(sys.modules, "zmq", None)
    with pytest.raises(ImportError, match=r"dmpc\[agents\]"):
        start(pair(), "a")
