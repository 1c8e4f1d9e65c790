"""Stacking, sampling and python-control conversion, against dense formulas."""

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag

import plants
from dmpc import Network, Soft
from dmpc.model.labels import signal_names
from dmpc.model.matrices import stack


def random_network(seed, dt=0):
    """A network of mixed sizes, its dense A, B, C and E, and the slices of its states."""
    rng = np.random.default_rng(seed)
    sizes = rng.integers([1, 0, 0], [4, 3, 3], (rng.integers(1, 6), 3))
    edges = np.vstack([[0, 0, 0], sizes.cumsum(axis=0)])
    x, u, d = ([*map(slice, column, column[1:])] for column in edges.T)
    A, B, E = (np.zeros((edges[-1, 0], width)) for width in edges[-1])
    net, outputs = Network(dt), []

    def fill(matrix, rows, columns):
        block = matrix[rows, columns]
        block[:] = rng.standard_normal(block.shape)
        return block if block.size else None

    for i, (n_x, _, _) in enumerate(sizes):
        C = rng.standard_normal((1, n_x)) if rng.random() < 0.5 else None
        outputs.append(np.eye(n_x) if C is None else C)
        net.add(f"s{i}", fill(A, x[i], x[i]), fill(B, x[i], u[i]), E=fill(E, x[i], d[i]), C=C)
    for i, j in rng.permutation(list(np.ndindex(len(sizes), len(sizes)))):
        if i != j and rng.random() < 0.4:
            blocks = {"A": fill(A, x[i], x[j]), "B": fill(B, x[i], u[j]), "E": fill(E, x[i], d[j])}
            net.couple(source=f"s{j}", target=f"s{i}", **blocks)
    return net, (A, B, block_diag(*outputs), E), x


def held(A, B, dt):
    if not B.size:
        return held(A, np.ones((len(A), 1)), dt)[0], B
    system = control.ss(A, B, np.eye(len(A)), 0).sample(dt)
    return system.A, system.B


@pytest.mark.parametrize("seed", range(20))
def test_stack_and_both_holds_match_dense_formulas(seed):
    net, dense, slices = random_network(seed)
    A, B, _, E = dense
    exact, local = net.sample(0.3, sparse=False), net.sample(0.3)
    for got, wanted in zip(stack(net), dense, strict=True):
        assert_array_equal(got.toarray(), wanted)

    def dynamics(sampled):
        matrices = stack(sampled)
        return np.hstack([m.toarray() for m in (matrices.A, matrices.B, matrices.E)])

    assert_allclose(dynamics(exact), np.hstack(held(A, np.hstack([B, E]), 0.3)), atol=1e-12)
    for rows in slices:
        own, wanted = held(A[rows, rows], np.hstack([A, B, E])[rows], 0.3)
        wanted[:, rows] = own
        assert_allclose(dynamics(local)[rows], wanted, atol=1e-12)


def test_neighbours_continue_the_columns():
    net = Network(0)
    net.add_neighbor("far", n_x=2, n_u=1, n_d=1)
    net.add("own", A=0, B=1, E=2)
    net.couple(source="far", target="own", A=[3, 4], B=5, E=6)
    rows = [matrix.toarray().ravel().tolist() for matrix in stack(net.sample(0.5))]
    assert rows == [[1, 1.5, 2], [0.5, 2.5], [1], [1, 3]]
    with pytest.raises(ValueError, match="whole network"):
        net.sample(0.5, sparse=False)


def test_an_empty_network_stacks_and_samples():
    for sparse in (True, False):
        assert stack(Network(0).sample(1, sparse)).A.shape == (0, 0)


def test_sampling_keeps_all_but_the_dynamics_and_shares_nothing():
    net = Network(0)
    net.add("a", A=-1, B=1, Q=3, S=2, du_max=1, soft=Soft(linear=4), x_op=5, u_op=6)
    net.add("b", A=-1, B=1)
    net.constrain("sum", u={"a": 1, "b": 1}, upper=2)
    for sparse in (True, False):
        sampled = net.sample(0.5, sparse)
        assert sampled.dt == 0.5 and sampled["sum"]["upper"] == 2
        assert all(sampled["a"][key] is value for key, value in net["a"].items() if key not in "AB")
        sampled.couple(source="a", target="b", A=1)
        assert stack(net).A.toarray().tolist() == [[-1, 0], [0, -1]]


def test_the_exact_hold_couples_only_along_paths():
    net = Network(0)
    for name in "abcd":
        net.add(name, A=-1, B=1)
    net.couple(source="a", target="b", A=50)
    net.couple(source="b", target="c", A=50)
    incoming = net.sample(1, sparse=False)._incoming
    assert {name: "".join(s) for name, s in incoming.items()} == {
        "a": "",
        "b": "a",
        "c": "ab",
        "d": "",
    }


def test_a_disturbance_that_acts_on_others_keeps_its_size():
    net = plants.power_network(sampling="exact")
    with pytest.raises(ValueError, match="'area1': E must keep 1"):
        net.update("area1", E=None)
    assert net.n_d == 4


def test_sampling_refuses_by_name():
    net = Network(0)
    net.add("calm", A=-1)
    net.add("fast", A=1e3)
    for dt in (0, True, None, -1, np.nan):
        with pytest.raises(ValueError, match="dt"):
            net.sample(dt)
    for sparse, where in ((True, "'fast'"), (False, "the network")):
        with pytest.raises(ValueError, match=f"{where}.*overflows"):
            net.sample(1, sparse)
    with pytest.raises(ValueError, match="already discrete"):
        net.sample(0.01).sample(0.01)
    for k in range(500):
        net.add(str(k), A=0)
    with pytest.raises(ValueError, match="at most 500 subsystems"):
        net.sample(0.01, sparse=False)


@pytest.mark.parametrize("seed", range(10))
def test_to_statespace_lists_inputs_then_disturbances(seed):
    net, (A, B, C, E), _ = random_network(seed, dt=0.1)
    system = net.to_statespace()
    assert system.dt == 0.1
    for got, wanted in ((system.A, A), (system.B, np.hstack([B, E])), (system.C, C)):
        assert_array_equal(got, wanted)


def test_a_network_without_inputs_converts_where_python_control_can_hold_it():
    net = Network(1)
    net.add("a", A=1)
    with pytest.raises(ValueError, match="no input and one state"):
        net.to_statespace()
    net.add("b", A=1)
    assert net.to_statespace().B.shape == (2, 0)


def test_signal_names_are_safe_and_unique():
    net = Network(1)
    for name in ("a.b", "a-b", "a_b", "a_b_2", "Kühler 1"):
        net.add(name, A=1, B=1)
    labels = ["a_b_3_u[0]", "a_b_4_u[0]", "a_b_u[0]", "a_b_2_u[0]", "Kühler_1_u[0]"]
    assert signal_names(net, "u") == labels
    assert net.to_statespace().find_inputs(labels) == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("seed", range(5))
def test_splitting_reorders_the_system_and_loses_nothing(seed):
    rng = np.random.default_rng(seed)
    A, B = (rng.standard_normal(s) * (rng.random(s) < 0.5) for s in ((5, 5), (5, 2)))
    order = rng.permutation(5)
    system = control.ss(A, B, np.eye(5)[order[[0, 2]]], 0, dt=0.2)
    states = {"a": order[:2], "b": order[2:4].tolist(), "c": f"x[{order[4]}]"}
    net = Network.from_statespace(system, states, {"b": 0, "a": slice(1, 2)}, R=2, u_max={"b": 3})
    back = net.to_statespace()
    assert_array_equal(back.A, A[np.ix_(order, order)])
    assert_array_equal(back.B, B[np.ix_(order, [1, 0])])
    assert_array_equal(back.C, np.eye(5)[[0, 2]])
    assert (net.dt, net["a"]["R"], net["a"]["u_max"], net["b"]["u_max"]) == (0.2, 2, np.inf, 3)


@pytest.mark.parametrize(
    ("states", "inputs", "fields", "message"),
    [
        ({"a": [0]}, {"a": [0]}, {}, r"no subsystem has the indices \[1\]"),
        ({"a": [0, 1], "b": [1]}, {"a": [0]}, {}, "'b'.*already belongs to 'a'"),
        ({"a": [0, 2]}, {"a": [0]}, {}, "index 2 is outside"),
        ({"a": [0, 1.0]}, {"a": [0]}, {}, "must hold indices"),
        ([[0], [1]], {"a": [0]}, {}, "states must be a dict"),
        ({"a": [0, 1]}, {"z": [0]}, {}, "inputs: unknown subsystem 'z'"),
        ({"a": [0, 1]}, {"a": [0]}, {"umax": 1}, "did you mean 'u_max'"),
        ({"a": [0, 1]}, {"a": [0]}, {"Q": {"z": 1}}, "Q: unknown subsystem 'z'"),
        ({"a": [0], "b": [1]}, {"a": [0]}, {"Qy": 1}, "output 0 reads states of both"),
    ],
)
def test_a_bad_split_is_named(states, inputs, fields, message):
    system = control.ss(np.eye(2), [[1], [0]], [[1, 1]], 0, dt=1)
    with pytest.raises((ValueError, TypeError), match=message):
        Network.from_statespace(system, states, inputs, **fields)


def test_an_output_that_spans_subsystems_is_not_dropped_silently():
    system = control.ss(np.eye(2), [[1], [0]], [[1, 1]], 0, dt=1)
    with pytest.warns(UserWarning, match="puts out its states"):
        assert Network.from_statespace(system, {"a": 0, "b": 1}, {"a": 0}).n_y == 2


@pytest.mark.parametrize("dt", [0, 0.5])
def test_transfer_functions_keep_their_response(dt):
    matrix = control.tf(
        [[[1], [2], [0]], [[1, 3], [4], [1]]],
        [[[1, 1], [1, 2], [1]], [[1, 2, 5], [1, 0], [2, 1]]],
        dt,
    )
    for system in (matrix, matrix[1, 0]):
        net = Network(dt)
        net.add("g", system)
        assert_allclose(net.to_statespace()(0.3 + 1j), system(0.3 + 1j), atol=1e-12)


@pytest.mark.parametrize(
    ("system", "fields", "message"),
    [
        (control.tf([1, 0, 0], [1, 1], 1), {}, "no state-space form"),
        (control.ss(1, 1, 1, 0, 1), {"B": 2}, "leave B out"),
        (control.nlsys(lambda *_: 0, states=1, inputs=1, dt=1), {}, "linearize"),
    ],
)
def test_an_unfit_system_is_named(system, fields, message):
    net = Network(1)
    with pytest.raises((ValueError, TypeError), match=f"'g'.*{message}"):
        net.add("g", system, **fields)
    assert not len(net)
