"""Systems from python-control and scipy.signal, and the names that they bring."""

import control
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, sparse

from dmpc import Network
from dmpc.model.labels import port_names
from dmpc.model.matrices import stack
from dmpc.model.statespace import wiring


def response(fields, s):
    A, B, C, D = (fields[key] for key in "ABCD")
    through = np.linalg.solve(s * np.eye(len(A)) - A, B)
    return (through if C is None else C @ through) + (0 if D is None else D)


@pytest.mark.parametrize("dt", [0, 0.5, 0.02])
@pytest.mark.parametrize("seed", range(12))
def test_a_transfer_matrix_gets_a_minimal_realisation_in_any_units(seed, dt):
    rng = np.random.default_rng(seed)
    n, outputs, inputs = rng.integers(1, 4, 3)
    poles = -rng.permutation([0, 0.3, 1, 2.5])[:n]
    B = rng.uniform(0.5, 2, (n, inputs)) * 10.0 ** rng.integers(-3, 4, inputs)
    C = rng.uniform(0.5, 2, (outputs, n)) * 10.0 ** rng.integers(-3, 4, (outputs, 1))
    poles = np.exp(poles * dt) if dt else poles
    D = C @ B * (seed % 2)
    rest = np.array([np.atleast_1d(np.poly(np.delete(poles, k))) for k in range(n)])
    num = [
        [np.polyadd((c * b) @ rest, D[i, j] * np.poly(poles)) for j, b in enumerate(B.T)]
        for i, c in enumerate(C)
    ]
    system = control.tf(num, [[np.poly(poles)] * inputs] * outputs, dt)
    net = Network(dt)
    net.add("g", system)
    assert net.n_x == n and not net["g"]["measurable"]
    for s in (0.1j, 1 + 3j):
        s = np.exp(s * dt) if dt else s
        assert_allclose(response(net["g"], s), system(s, squeeze=False), rtol=1e-6)


def test_close_poles_and_long_delays_keep_their_states():
    net = Network(1)
    net.add("close", control.tf([[[1], [1]]], [[[1, -0.9], [1, -0.9001]]], 1))
    net.add("late", control.tf(0.2, [1, -0.9, *[0] * 60], 1))
    net.add("both", control.tf([[[1], [-0.5]]], [[[1, -1], [1, -1]]], 1))
    assert [len(net[name]["A"]) for name in net.names] == [2, 61, 1]


@pytest.mark.parametrize(
    "system",
    [
        signal.lti([2, 1], [1, 3]),
        signal.lti([-0.5], [-3], 2),
        signal.lti(-3, 1, -5, 2),
        signal.dlti([2, 1], [1, 3], dt=0.1),
        signal.dlti(-3, 1, -5, 2),
    ],
)
def test_scipy_systems_are_taken(system):
    net = Network(0 if system.dt is None else 0.1)
    net.add("g", system)
    assert_allclose(response(net["g"], 1j), (2j + 1) / (1j + 3))
    assert net["g"]["measurable"] == isinstance(system, signal.StateSpace)
    with pytest.raises(ValueError, match=r"'g'.*dt"):
        Network(0.1 if system.dt is None else 0).add("g", system)


def room(**names):
    names = {"states": ["air", "wall"], "inputs": ["sun", "heat"], "outputs": ["felt"]} | names
    return control.ss([[0.8, 0.1], [0.1, 0.9]], [[1, 2], [3, 4]], [[0.7, 0.3]], 0, 1, **names)


def test_a_system_brings_its_names_and_may_hold_disturbances():
    net = Network(1)
    net.add("room", room(), disturbances=["sun"], units={"air": "°C"}, x_max={"wall": 30})
    part = net._subsystems["room"]
    assert (part.B.tolist(), part.E.tolist()) == ([[2], [4]], [[1], [3]])
    assert [part.label(kind, 0) for kind in "xudy"] == ["air", "heat", "sun", "felt"]
    assert (part.unit("x", 0), part.unit("x", 1), part.x_max.tolist()) == ("°C", None, [np.inf, 30])
    system = net.to_statespace(full_state=True)
    assert list(map(str, system.input_labels)) == ["heat", "sun"]
    assert list(map(str, system.output_labels)) == ["felt", "air", "wall"]
    assert system.find_inputs(["room_d[0]", "room_u[0]"]) == [1, 0]
    net.update("room", C=np.eye(2))
    assert net["room"]["outputs"] is None and net["room"]["states"] == ("air", "wall")
    with pytest.raises(ValueError, match="in the order"):
        net.add("other", room(), states=["wall", "air"])


def test_labels_that_only_count_or_stand_twice_are_no_names():
    net = Network(1)
    net.add("twice", room(states=["air", "air"]))
    net.add("cut", control.ss(np.eye(2), np.eye(2), np.eye(2), 0, 1)[1, 1])
    assert net["twice"]["states"] is None and net["cut"]["inputs"] is None


def test_names_that_would_be_joined_by_mistake_are_qualified():
    net = Network(1)
    net.add("a", 1, 1, states="level", inputs="valve")
    net.add("b", 1, 1, states="level", inputs="air flow")
    net.add("c", 1, 1, states="valve")
    assert port_names(net, "y") == ["a_level", "b_level", "c_valve"]
    assert port_names(net, "u", "_ref") == ["a_valve_u_ref", "air_flow_u_ref", "c_u_ref[0]"]


def test_labelled_fields_are_read_by_their_labels():
    A = pd.DataFrame([[4, 3], [2, 1]], ["wall", "air"], ["wall", "air"])
    by_name = pd.Series({"wall": 6, "air": 5})
    net = Network(1)
    net.add("room", A, by_name, states=["air", "wall"], Q=by_name, x_op=by_name)
    net.constrain("c", x={"room": by_name}, upper=1)
    fields = net["room"]
    assert fields["A"].tolist() == [[1, 2], [3, 4]]
    for value in (fields["B"], fields["Q"], fields["x_op"], net["c"]["x"]["room"]):
        assert value.ravel().tolist() == [5, 6]


@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize("seed", range(8))
def test_a_split_system_is_wired_back_to_its_own_signals(seed, named):
    rng = np.random.default_rng(seed)
    x, u, y = rng.permutation(4), rng.permutation(3), rng.permutation(2)
    A, B, C = rng.standard_normal((4, 4)), rng.standard_normal((4, 3)), np.zeros((2, 4))
    C[y[0], x[:2]], C[y[1], x[2:]] = rng.standard_normal((2, 2))
    names = {"states": list("pqrs"), "inputs": list("uvw"), "outputs": list("yz")} if named else {}
    system = control.ss(A, B, C, 0, 1, **names)
    net = Network.from_statespace(
        system, {"a": x[:2], "b": x[2:]}, {"b": u[1], "a": u[0]}, disturbances={"a": u[2]}
    )
    own = stack(net)
    worn = control.ss(1.05 * A, 0.9 * B, C, 0, 1, **names)
    for plant, scale in ((system, 1), (worn, 0.9), (net.to_statespace(), 1)):
        if not named and plant is not system and plant is not worn:
            plant = control.ss(plant.A, plant.B, plant.C, 0, 1)
        found = wiring(net, plant)
        i, j, k = (slice(None) if found[kind] is None else found[kind] for kind in "xuy")
        assert_allclose(plant.B[i][:, j], scale * sparse.hstack([own.B, own.E]).toarray())
        assert_array_equal(plant.C[k][:, i], own.C.toarray())


def test_a_split_takes_fields_by_subsystem_or_by_the_systems_names():
    limits = {"x_max": {"wall": 3}, "x_min": pd.Series({"b": 1, "a": 2}), "units": {"air": "K"}}
    net = Network.from_statespace(room(), {"a": 1, "b": 0}, {"a": [0, 1]}, C=None, **limits)
    found = [[net[name][key] for key in limits] for name in "ab"]
    assert found == [[3, 2, None], [np.inf, 1, {"air": "K"}]]


def test_a_plant_whose_order_cannot_be_told_is_not_wired_in_silence():
    system = control.ss(np.diag([0.5, 0.9]), np.eye(2), np.eye(2), 0, 1)
    net = Network.from_statespace(system, {"a": 1, "b": 0}, {"a": 1, "b": 0})
    with pytest.warns(UserWarning, match="have no names"):
        wiring(net, control.nlsys(lambda t, x, u, p: x, states=2, inputs=2, dt=1))
    net = Network(1)
    net.add("room", room())
    with pytest.raises(ValueError, match="only some"):
        wiring(net, room(inputs=["heat", "solar"]))


def test_a_huge_sparse_matrix_is_refused_by_add_and_split_by_from_statespace():
    with pytest.raises(ValueError, match=r"'big': A .*from_statespace"):
        Network(1).add("big", sparse.identity(100_000))
    n = 6_000
    A, B = sparse.diags([0.1, 0.8, 0.1], [-1, 0, 1], (n, n)), sparse.identity(n, format="csr")
    parts = {f"s{k}": range(k, k + 10) for k in range(0, n, 10)}
    net = Network.from_statespace((A, B), parts, parts, dt=1)
    assert abs(stack(net).A - A).max() == 0


@pytest.mark.parametrize("seed", range(10))
def test_rounding_is_judged_by_the_weights_own_precision(seed):
    c = np.random.default_rng(seed).uniform(0.1, 1, (1, 3)).astype(np.float32)
    net = Network(1)
    net.add("s", np.eye(3), Q=c.T @ c)
    net.update("s", P=(c.T @ c).tolist())
    assert_allclose(net["s"]["Q"], c.T @ c, rtol=1e-6)
    with pytest.raises(ValueError, match="semidefinite"):
        net.update("s", Q=(c.T @ c - 1e-3 * np.diag(c[0] ** 2)).astype(np.float32))
