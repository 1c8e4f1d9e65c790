"""Names decide what a value belongs to, or the call is refused."""

import control
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dmpc


def tanks(order, **fields):
    """The same plant for any order of its two states and inputs."""
    states, inputs = np.array([["p", "q"], ["v", "w"]])[:, order].tolist()
    A, B = np.diag(np.array([0.9, 0.5])[order]), np.diag(np.array([1.0, 2.0])[order])
    system = control.ss(A, B, np.eye(2), 0, 1, states=states, inputs=inputs)
    net = dmpc.Network(dt=1)
    net.add("tanks", system, **fields)
    return net, system


def test_an_update_that_moves_a_named_signal_is_refused():
    net, _ = tanks([0, 1], u_min={"v": -0.1})
    with pytest.raises(ValueError, match=r"'tanks'.*order \['p', 'q'\].*now \['q', 'p'\]"):
        net.update("tanks", A=tanks([1, 0])[1])
    assert_allclose(dmpc.MPC(net, 4).step([5, 5])[0], -0.1)


@pytest.mark.parametrize("controller", [dmpc.MPC, dmpc.Agents])
def test_a_controller_refuses_a_network_that_moves_a_named_signal(controller):
    mpc, twin = (controller(tanks([0, 1], S=1)[0], 4) for _ in range(2))
    mpc.step([1, -2]), twin.step([1, -2])
    with pytest.raises(ValueError, match="memory would go by position"):
        mpc.update(tanks([1, 0], S=1)[0])
    assert_allclose(mpc.step([1, -2]), twin.step([1, -2]))


@pytest.fixture
def buyers():
    net = dmpc.Network(dt=1)
    for name in "ab":
        net.add(name, A=1, B=1, Q=0, R=0, u_min=0, u_max=3, u_price=1)
    return dmpc.MPC(net, 2)


def test_a_column_of_a_table_is_for_the_subsystem_that_it_names(buyers):
    table = pd.DataFrame({"b": [1, 2]})
    for given in (table, table["b"]):
        assert_allclose(buyers.solve([0, 0], u_min=given).inputs, [[0, 0], [1, 2]], atol=1e-4)


def test_a_gap_in_a_list_of_prices_is_located(buyers):
    with pytest.raises(TypeError, match=r"'b'.*None at \[50\]"):
        buyers.step([0, 0], u_price={"b": [1] * 50 + [None]})
