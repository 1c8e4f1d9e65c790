"""Dead time and feedthrough, against python-control's simulations and the equations themselves."""

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dmpc import Network
from dmpc.model.delay_lines import BLOCK_SLOTS
from dmpc.model.delays import expand
from dmpc.model.layout import Layout
from dmpc.model.matrices import stack
from dmpc.model.reader import ScheduleReader
from tests.model.delayed import STEPS, by_the_equations, random_network


@pytest.mark.parametrize("apart", [False, True])
@pytest.mark.parametrize("seed", range(15))
def test_hidden_states_follow_the_delayed_equations(seed, apart):
    rng = np.random.default_rng(seed)
    longest = 25 if seed % 3 == 0 else 4
    net = random_network(rng, 1, lambda shape: rng.integers(1, longest, shape))
    net.update("a", delay=2)
    u, d = rng.standard_normal((net.n_u, STEPS)), rng.standard_normal((net.n_d, STEPS))
    x, y = by_the_equations(net, u, d)

    e = expand(net, apart)
    A, B, C, E = stack(e.network)
    user, whole = (
        {k: Layout(k, n._subsystems).operating_point for k in "xudy"} for n in (net, e.network)
    )
    assert not e.network._delayed
    assert_allclose(whole["y"], user["y"])
    in_transit = e.start()
    z = e.join(user["x"], in_transit)
    for t in range(STEPS):
        in_transit = e.advance(in_transit, z[e.states], user["u"] + u[:, t], user["d"] + d[:, t])
        z = whole["x"] + A @ (z - whole["x"]) + B @ u[:, t] + E @ d[:, t]
        assert_allclose(z, e.join(user["x"] + x[:, t + 1], in_transit), atol=1e-10)
        assert_allclose(C @ (z - whole["x"]), y[:, t + 1], atol=1e-10)


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("seed", range(10))
def test_a_fraction_of_a_period_is_held_exactly(seed, sparse):
    """At a fifth of the period, all dead times are whole, and python-control can sample."""
    rng = np.random.default_rng(seed)
    net = random_network(rng, 0, lambda shape: 0.1 * rng.integers(1, 18, shape), False)
    for sources in net._incoming.values() if sparse else ():
        sources.update({name: link._replace(A=None) for name, link in sources.items()})
    u, d = rng.standard_normal((net.n_u, STEPS)), rng.standard_normal((net.n_d, STEPS))
    at = {kind: Layout(kind, net._subsystems).slices for kind in "xudy"}

    def fine(signal, delay):
        lags = np.broadcast_to(np.rint(10 * np.asarray(delay)).astype(int), len(signal))
        return np.array(
            [
                np.pad(row.repeat(5), (lag, 1))[: 5 * STEPS + 1]
                for row, lag in zip(signal, lags, strict=True)
            ]
        )

    drive, through = np.zeros((net.n_x, 5 * STEPS + 1)), np.zeros((net.n_y, 5 * STEPS + 1))
    for name, part in net._subsystems.items():
        acting = fine(u[at["u"][name]], 0 if part.delay is None else part.delay)
        drive[at["x"][name]] = part.B @ acting + part.E @ fine(d[at["d"][name]], 0)
        through[at["y"][name], 1:] = 0 if part.D is None else (part.D @ acting)[:, :-1]
        for source, link in net._incoming[name].items():
            for M, signal in ((link.B, u[at["u"][source]]), (link.E, d[at["d"][source]])):
                drive[at["x"][name]] += M @ fine(signal, link.delay or 0)
    A, _, C, _ = (M.toarray() for M in stack(net))
    plant = control.ss(A, np.eye(len(A)), C, 0).sample(0.1)
    wanted = control.forced_response(plant, U=drive, squeeze=False).outputs + through

    sampled = net.sample(0.5, sparse)
    got = control.forced_response(sampled.to_statespace(), U=np.vstack([u, d]), squeeze=False)
    assert_allclose(got.outputs, wanted[:, :-1:5], atol=1e-9)
    twin = Network(0.5)
    for name in sampled.names:
        twin.add(name, **sampled[name])
    for target, sources in sampled._incoming.items():
        for source, link in sources.items():
            twin.couple(source=source, target=target, **link._asdict())
    assert_array_equal(twin.to_statespace().A, sampled.to_statespace().A)


def test_whole_periods_become_steps_despite_rounding():
    net = Network(0)
    net.add("a", -1, [[1, 1]], delay=[0.3, 0.7])
    assert net.sample(0.1)["a"]["delay"].tolist() == [3, 7]


def test_a_long_line_makes_no_large_block():
    net = Network(1)
    net.add("pipe", 0.9, 1, delay=1000)
    whole = expand(net).network
    assert whole.n_x == 1001 and stack(whole).A.nnz == 1001
    assert max(part.n_x for part in whole._subsystems.values()) <= BLOCK_SLOTS


def test_an_update_keeps_what_is_under_way_and_the_unchanged_parts():
    net = Network(1)
    for name in "ab":
        net.add(name, 0.9, 1, delay=2, u_op=7)
    old = expand(net)
    in_transit = old.start()
    for u in ([1.0, 10], [2.0, 20]):
        in_transit = old.advance(in_transit, np.zeros(2), np.array(u))
    net.update("a", delay=3)
    net.add("c", 0.9, 1, delay=1, u_op=5)
    new = expand(net, previous=old)
    assert new.adopt(old, in_transit).tolist() == [2, 1, 1, 20, 10, 5]
    assert new.network._subsystems["b"] is old.network._subsystems["b"]
    assert new.network._incoming["b"] is old.network._incoming["b"]


def test_schedules_leave_the_hidden_states_alone():
    net = Network(1)
    net.add("a", 0.9, 1, delay=1, u_op=3)
    net.add("b", 0.5, 1)
    given = {"x_max": [1, 2], "x_ref": [4, 5], "Q": [6, 7], "A": {"a": [0.1, 0.2]}}
    padded = expand(net).schedules(ScheduleReader(net).read(given, 2))
    assert {key: value.ravel().tolist() for key, value in padded.items()} == {
        "x_max": [1, np.inf, 2],
        "x_ref": [4, 3, 5],
        "Q": [6, 0, 7],
    }
    assert padded.matrices["A"]["a", "a"][..., 1].tolist() == [[0.2, 1], [0, 0]]


@pytest.mark.parametrize("delay", [0, 1, 3, 40])
def test_a_terminal_row_reads_past_inputs(delay):
    net = Network(1)
    net.add("a", 0.9, 1, delay=delay)
    net.constrain("end", x={"a": 2}, upper=1, terminal=True)
    net._add_past("end", {("u", "a", 2): np.array([[5.0]])})
    net.update("end", upper=2)
    e = expand(net)
    in_transit = e.start()
    for u in (3.0, 100.0):
        in_transit = e.advance(in_transit, np.zeros(1), np.array([u]))
    z, at = e.join(np.ones(1), in_transit), Layout("x", e.network._subsystems).slices
    assert sum(M @ z[at[name]] for name, M in e.network["end"]["x"].items()) == 2 + 5 * 3
    assert len(e.hidden) == max(delay, 2)


@pytest.mark.parametrize(
    ("dt", "fields", "message"),
    [
        (1, {"delay": -1}, "delay must be ≥ 0"),
        (1, {"delay": 1.5}, "whole steps"),
        (1, {"delay": np.nan}, "delay must be finite"),
        (1, {"delay": [1, 2]}, "delay must have length 1"),
        (1, {"delay": 10**9}, "at most 100,000 steps"),
        (1, {"delay": 1, "B": None}, "no input"),
        (1, {"D": [[1, 2]]}, "D must have shape"),
        (0, {"delay": 1e12}, "at most 100,000 steps"),
    ],
)
def test_a_bad_dead_time_is_named(dt, fields, message):
    net = Network(dt)
    with pytest.raises(ValueError, match=f"'s'.*{message}"):
        net.add("s", **{"A": -1, "B": 1} | fields)
        net.sample(1)


def test_a_spread_dead_time_does_not_outlive_its_matrix():
    net = Network(0)
    net.add("a", -1, 1, delay=0.5)
    net.add("b", -1, 1)
    net.couple(source="a", target="b", A=1, delay=1.5)
    with pytest.raises(ValueError, match=r"exact sampling .* delay of the state"):
        net.sample(1, sparse=False)
    sampled = net.sample(1)
    sampled.update("a", Q=2)
    with pytest.raises(ValueError, match="new B needs a new delay"):
        sampled.update("a", B=2)
    with pytest.raises(ValueError, match="new A needs a new delay"):
        sampled.couple(source="a", target="b", A=2)
    sampled.update("a", B=2, delay=1)
