"""Meters, names, nonlinear parts and neighbourhoods, through the calls that change a network."""

import control
import numpy as np
import pytest

from dmpc import Network


def bus(x, u, d, inertia, damping=0.1):
    return np.array([x[1], (u[0] - d[0] - damping * x[1]) / inertia])


def line(x, x_source, u_source, gain):
    return np.array([0 * x[0], -gain * np.sin(x[0] - x_source[0])])


@pytest.fixture
def net():
    net = Network(0)
    net.add(
        "bus", f=bus, states=["angle", "speed"], inputs=1, disturbances=1, params={"inertia": 2}
    )
    for name in ("ada", "bo", "far"):
        net.add(name, -1, 1, u_price=2, states="energy", units={"energy": "kWh"})
    net.couple(source="ada", target="bus", f=line, params={"gain": 3})
    net.couple(source="bus", target="bo", A=[1, 0])
    net.meter("site", u={"ada": 1, "bo": 1}, buy=0.3, upper=10)
    return net


def contents(net):
    return repr((net._subsystems, net._incoming, net._joint))


BAD_CALLS = [
    (lambda n: n.meter("m", u={"ada": [1, 1]}), "'m'.*one row"),
    (lambda n: n.meter("m", u={"ada": 1}, buy=[1, 2]), "'m': buy .*schedule"),
    (lambda n: n.meter("m", u={"ada": 1}, peak=-1), "'m': peak"),
    (lambda n: n.meter("m", u={"ada": 1}, base=np.nan), "'m': base must be finite"),
    (lambda n: n.meter("m"), "'m': give at least one"),
    (lambda n: n.meter("ada", u={"ada": 1}), "taken"),
    (lambda n: n.update("site", sell=0.4), "meter 'site': sell = 0.4 is above buy"),
    (lambda n: n.update("site", lower=11), "meter 'site': lower"),
    (lambda n: n.update("ada", u_price=[1, 2]), "'ada': u_price must have length 1"),
    (lambda n: n.update("ada", states=["a", "b"]), "states has 2 entries"),
    (lambda n: n.update("ada", units={"enrgy": "J"}), "did you mean 'energy'"),
    (lambda n: n.update("ada", x_max={"enrgy": 1}), "x_max: .*did you mean 'energy'"),
    (lambda n: n.update("ada", u_max={"power": 1}), "have no names"),
    (lambda n: n.update("ada", params={"a": 1}), "no f"),
    (lambda n: n.add("new", np.eye(2), states=["a", "a"]), "'a' twice"),
    (lambda n: n.add("new", np.eye(2), states=[1, 2]), "must hold strings"),
    (lambda n: n.add("new", f=bus), "give states"),
    (lambda n: n.add("new", 1, f=bus, states=1), "A does not work together with f"),
    (lambda n: n.add("new", f=bus, states=10**6), "at most 5,000"),
    (lambda n: n.update("bus", params={"mass": 1}), "'bus'.*mass"),
    (lambda n: n.update("bus", delay=1), "delay does not work together with f"),
    (lambda n: n.update("bus", inputs=2), "'bus'"),
    (lambda n: n.couple(source="ada", target="bus", delay=1), "delay does not work"),
    (lambda n: n.couple(source="bus", target="bo", params={"a": 1}), "no f"),
    (lambda n: n.couple(source="far", target="bo", delay=1), "give at least one"),
    (lambda n: n.sample(1, sparse=False), "nonlinear"),
    (lambda n: n.to_statespace(), "nonlinear"),
    (lambda n: n.sample(1).update("bus", f=bus), "sample it again"),
    (lambda n: n.sample(1).couple(source="bo", target="bus", A=[1, 1]), "sample it again"),
    (lambda n: n.neighbourhood("bs"), "did you mean 'bus'"),
    (lambda n: n.neighbourhood("bus").sample(1), "sample the network first"),
]


@pytest.mark.parametrize(("call", "message"), BAD_CALLS)
def test_a_bad_call_is_named_and_changes_nothing(net, call, message):
    before = contents(net)
    with pytest.raises((ValueError, TypeError), match=message):
        call(net)
    assert contents(net) == before


def test_a_meter_lives_as_long_as_it_has_a_term(net):
    net.remove("ada")
    assert list(net["site"]["u"]) == ["bo"] and net["site"]["buy"] == 0.3
    net.remove("bo")
    assert "site" not in net


@pytest.mark.parametrize("sampled", [False, True])
def test_fields_are_arguments_that_make_the_same_part(net, sampled):
    net = net.sample(0.1) if sampled else net
    twin = Network(net.dt)
    for name in net.names:
        twin.add(name, **net[name])
    for target, sources in net._incoming.items():
        for source, link in sources.items():
            twin.couple(source=source, target=target, **link._asdict())
    twin.meter("site", **net["site"])
    assert contents(twin) == contents(net)


@pytest.mark.parametrize("sampled", [False, True])
def test_params_change_one_by_one_and_not_in_copies(net, sampled):
    net = net.sample(0.1) if sampled else net
    twin = net.copy()
    twin.update("bus", params={"damping": 0.5})
    twin.update("bus", Q=2)
    twin.couple(source="ada", target="bus", params={"gain": 4})
    assert twin["bus"]["params"] == {"inertia": 2, "damping": 0.5}
    assert twin._subsystems["bus"].f.period == net.dt
    assert net["bus"]["params"] == {"inertia": 2}
    assert [n._incoming["bus"]["ada"].f.params["gain"] for n in (net, twin)] == [3, 4]


def test_a_network_knows_when_it_becomes_and_stops_being_nonlinear(net):
    net.remove("bus")
    assert not net._nonlinear and not net.copy()._nonlinear
    net.update("ada", f=lambda x, u: u - x**3)
    assert net._nonlinear and net["ada"]["states"] == ("energy",) and net.n_u == 3
    net.update("ada", f=None, A=-1, B=1)
    assert not net._nonlinear


def test_a_nonlinear_system_brings_its_signals():
    system = control.nlsys(lambda t, x, u, p: -x, states=["h"], inputs=["pump", "rain"], dt=0)
    net = Network(0)
    net.add("tank", f=system, disturbances=1)
    net.update("tank", R=2)
    assert [net["tank"][key] for key in ("inputs", "disturbances")] == [("pump",), ("rain",)]
    with pytest.raises(ValueError, match="last inputs"):
        net.add("other", f=system, disturbances=["pump"])


def test_a_neighbourhood_holds_what_touches_it_and_no_more(net):
    near = net.neighbourhood("ada")
    assert near.names == ("ada",) and list(near._joint) == ["site"]
    assert near._neighbors == {"bus": (2, 1, 1), "bo": (1, 1, 0)}
    assert near._outgoing == {"bus": net._incoming["bus"]}
    assert contents(near.neighbourhood("ada")) == contents(near)
    near.remove("bus")
    assert not near._outgoing and "ada" in net._incoming["bus"]
