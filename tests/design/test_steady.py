"""The steady state that belongs to an output reference."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dmpc
import plants
from dmpc.model.matrices import stack
from tests.support.control_cases import dense, random_network, updated


def single(**fields):
    net = dmpc.Network(dt=1)
    net.add("tank", **fields)
    return net


@pytest.mark.parametrize("seed", range(12))
def test_agrees_with_a_dense_solve_in_any_units(seed):
    size = 5 if seed % 2 else 30
    net, *_ = random_network(seed, size)
    rng = np.random.default_rng(seed)
    y, d = rng.standard_normal(net.n_y), rng.standard_normal(net.n_d)
    A, B, C, E = dense(net)
    system = np.block([[np.eye(net.n_x) - A, -B], [C, np.zeros((net.n_y, net.n_u))]])
    expected = np.linalg.solve(system, np.r_[E @ d, y])
    for spread in (0, 6):
        net, x_unit, u_unit, y_unit = random_network(seed, size, spread=spread)
        x, u = dmpc.steady_state(net, y * y_unit, d=d)
        assert_allclose(np.r_[x / x_unit, u / u_unit], expected, atol=1e-8 * abs(expected).max())


def test_a_large_chain_and_a_column_a_step():
    net = updated(plants.mass_chain(3000), C=[1, 0])
    y = np.sin(np.arange(3000) / 5)[:, None] * [0.5, 1]
    x, u = dmpc.steady_state(net, y)
    A, B, C, _ = stack(net)
    assert_allclose(A @ x + B @ u, x, atol=1e-10)
    assert_allclose(C @ x, y, atol=1e-10)


def test_operating_points_and_names():
    net = plants.quadruple_tank()
    x, u = dmpc.steady_state(net, {"left": 6.7})
    assert_allclose(x[[0, 2]], [13.4, 12.7])
    assert u[0] > 3 > u[1]


def test_spare_inputs_share_by_their_weights_and_within_their_limits():
    net = single(A=0.5, B=[[1, 1]], R=[1, 3])
    assert_allclose(dmpc.steady_state(net, 8)[1], [3, 1], atol=1e-5)
    net.update("tank", u_max=[2.5, 5])
    assert_allclose(dmpc.steady_state(net, 8)[1], [2.5, 1.5], atol=1e-6)


def test_a_soft_limit_may_be_exceeded():
    assert_allclose(dmpc.steady_state(single(A=0.5, B=1, x_max=1, soft=10), 2), [[2], [1]])


@pytest.mark.parametrize(
    ("net", "arguments", "message"),
    [
        (single(A=0.5, B=1, u_max=1), {"y_ref": 4}, r"'tank' has u\[0\] = 2, and u_max is 1"),
        (single(A=0.5, B=1, u_max=1), {"y_ref": [1, 4]}, "column 1"),
        (single(A=0.5, B=1, C=2, y_min=0), {"y_ref": -1}, "y_min is 0"),
        (single(A=[[1, 1], [0, 1]], B=[0.5, 1]), {"y_ref": [0, 1]}, r"'tank' has y\[1\]"),
        (single(A=1, E=1), {"y_ref": 0, "d": 1}, "'tank' keeps moving"),
        (single(A=0.5, B=1), {"y_ref": np.nan}, "y_ref"),
        (plants.quadruple_tank(dt=0), {"y_ref": 6}, "sample"),
        (dmpc.Network(dt=1), {"y_ref": 0}, "not empty"),
    ],
)
def test_says_why_there_is_none(net, arguments, message):
    with pytest.raises(ValueError, match=message):
        dmpc.steady_state(net, **arguments)


def test_names_a_broken_constraint():
    net = single(A=0.5, B=1)
    net.add("pipe", A=0.5, B=1)
    net.constrain("supply", u={"tank": 1, "pipe": 1}, upper=1.5)
    with pytest.raises(ValueError, match=r"constraint 'supply' is 2, and its upper limit is 1\.5"):
        dmpc.steady_state(net, [2, 2])
