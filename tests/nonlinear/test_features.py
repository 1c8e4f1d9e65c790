"""Nonlinear parts together with the controller's other features."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import dmpc
import plants
from dmpc.nonlinear.transition import Transition
from tests.support.ranks import needs_mpi, run_module

A, B, E = np.array([[-0.3, 1.0], [-0.5, -0.2]]), np.array([[0.1], [1.0]]), np.array([[0.0], [0.4]])
SPRING = np.array([[0.0, 0.0], [0.3, 0.0]])
POINT = np.array([0.2, -0.1])


def linear(x, u, d):
    return A @ (x - POINT) + B @ u + E @ d


def twins(**fields):
    """A continuous network with matrices, and the same with functions."""
    fields = {"u_min": -1, "u_max": 1, "x_op": POINT} | fields
    pair = dmpc.Network(dt=0), dmpc.Network(dt=0)
    for net in pair:
        if net is pair[0]:
            net.add("a", A, B, E=E, **fields)
        else:
            net.add("a", f=linear, states=2, inputs=1, disturbances=1, **fields)
        net.add("b", A, B, **fields)
        net.add("c", A, B, delay=0.7, **fields)
        net.couple(source="b", target="a", A=SPRING, B=B / 2)
        net.couple(source="a", target="c", A=SPRING)
    pair[0].couple(source="a", target="b", A=SPRING)
    pair[1].couple(source="a", target="b", f=lambda x, other, u: SPRING @ (other - POINT))
    return pair


TARIFF = np.array([0.1, 0.5, 0.2, 0.9, 0.1])
FEATURES = {  # fields of the subsystems, options of the controller, keywords of the loop
    "moves and rates": ({"S": 0.5, "du_min": -0.3, "du_max": 0.3}, {"moves": 3}, {}),
    "outputs": ({"C": [[1, 0.5]], "Qy": 2, "y_max": 0.6, "soft": 50}, {}, {"y_ref": 1.0}),
    "exact penalty": ({"x_max": 0.5, "soft": dmpc.Soft(linear=3)}, {}, {"d": [[0, 1, -1, 0.5]]}),
    "dense weights": ({"Q": [[2, 1], [1, 2]], "P": [[5, 1], [1, 3]]}, {}, {"x_ref": 0.3}),
    "terminal equality": ({"u_min": -20, "u_max": 20}, {"terminal": "equality"}, {}),
    "schedules": ({}, {}, {"u_max": {"a": TARIFF}, "R": {"b": TARIFF}, "u_price": {"a": -TARIFF}}),
    "meter": ({"R": 0.1}, {}, {"buy": {"site": TARIFF}, "sell": {"site": 0.0}, "x_ref": 1.0}),
    "cold": ({}, {"warm_start": False, "method": "interior-point"}, {}),
}


@pytest.mark.parametrize("real_time", [False, True])
@pytest.mark.parametrize("feature", FEATURES)
def test_a_linear_function_gives_the_linear_controller(feature, real_time):
    fields, options, keywords = FEATURES[feature]
    runs = []
    for net, extra in zip(twins(**fields), ({}, {"real_time": real_time}), strict=True):
        if feature == "meter":
            net.meter("site", u={"a": 1, "b": 1}, upper=1.2, peak=0.3)
        mpc = dmpc.MPC(net.sample(0.5), 6, tol=1e-5, **options, **extra)
        runs.append(dmpc.simulate(mpc, [1, 0, -1, 0.5, 0.3, 0], 3, **keywords))
    assert_allclose(runs[1].inputs, runs[0].inputs, atol=1e-3)
    assert_allclose(runs[1].states, runs[0].states, atol=1e-3)
    assert_allclose(runs[1].cost, runs[0].cost, rtol=1e-3)


def test_scheduled_matrices_of_a_linear_neighbour():
    def plan(**own):
        net = dmpc.Network(dt=1)
        net.add("a", **own)
        net.add("b", A=0.5, B=1)
        net.couple(source="b", target="a", A=0.4)
        net.couple(source="a", target="b", A=0.2)
        return dmpc.MPC(net, 3).solve([1, 2], A={"b": [[[0.1, 1.5, 0.7]]]}).inputs

    found = plan(f=lambda x, u, d: 0.9 * x + u, states=1, inputs=1)
    assert_allclose(found, plan(A=0.9, B=1), atol=1e-4)


def test_update_to_and_from_nonlinear_and_of_params():
    def stiffer():
        net = plants.van_der_pol(2)
        net.update("oscillator1", params={"neighbours": 3.0})
        return net

    mpc = dmpc.MPC(plants.mass_chain(2), 8)
    for net in (plants.van_der_pol(2), stiffer(), plants.van_der_pol(3), plants.mass_chain(2)):
        mpc.step(np.full(mpc.network.n_x, 0.1))
        mpc.update(net)
        x = np.linspace(0.1, 0.3, net.n_x)
        assert_allclose(mpc.step(x), dmpc.MPC(net, 8).step(x), atol=4e-4)


def test_a_pickled_controller_goes_on_alike():
    net = plants.swing_grid(4)
    mpc, x = dmpc.MPC(net, 8, real_time=True), np.linspace(-0.5, 0.5, 8)
    mpc.step(x, d=-0.02)
    twin = pickle.loads(pickle.dumps(mpc))
    assert_allclose(twin.step(0.9 * x, d=-0.02), mpc.step(0.9 * x, d=-0.02), atol=1e-6)


def test_the_python_control_block_gives_the_same_loop():
    import control

    net = plants.van_der_pol(1)
    model, block = Transition(net), dmpc.MPC(net, 5).to_iosystem()
    signals = {"inputs": block.output_labels, "outputs": block.input_labels, "states": 2}
    plant = control.nlsys(lambda t, x, u, p: model(x, u), None, dt=0.1, **signals)
    loop = control.interconnect([plant, block], inputs=[], outputs=block.output_labels)
    response = control.input_output_response(loop, 0.1 * np.arange(3), initial_state=[[0.1, 0], 0])
    expected = dmpc.simulate(dmpc.MPC(net, 5), [0.1, 0], 3).inputs
    assert_allclose(response.y, expected, atol=4e-4)


def test_tune_horizon():
    net = plants.van_der_pol(2)
    sweep = dmpc.tune_horizon(net, plants.start(net), 10, [2, 10], real_time=True)
    assert sweep.runs[10].cost < sweep.runs[2].cost


def test_the_plants_follow_their_equations():
    def swing(t, x):
        params = [grid._subsystems[name].f.params for name in grid.names]
        M, D = (np.array([own[key] for own in params]) for key in ("inertia", "damping"))
        flows = (adjacent * np.sin(x[::2, None] - x[::2])).sum(axis=1)
        return np.c_[x[1::2], (0.1 - D * x[1::2] - 0.2 * flows) / M].ravel()

    def oscillators(t, x):
        p, v = x[::2], x[1::2]
        return np.c_[v, (1 - p**2) * v - p + 0.1 + (p[::-1] - p)].ravel()

    def tanks(t, x):
        return plants.quadruple_tank_plant().dynamics(t, x, [0.1, 0.1])

    grid = plants.swing_grid(4, dt=0)
    adjacent = np.array([[0, 1, 1, 0], [1, 0, 0, 1], [1, 0, 0, 1], [0, 1, 1, 0]])
    nets = grid, plants.van_der_pol(2, dt=0), plants.nonlinear_tank(dt=0)
    for net, rate in zip(nets, (swing, oscillators, tanks), strict=True):
        x, u, d = np.linspace(1, 2, net.n_x), np.full(net.n_u, 0.1), np.full(net.n_d, 0.1)
        expected = solve_ivp(rate, (0, 1), x, rtol=1e-10, atol=1e-12).y[:, -1]
        assert_allclose(Transition(net).flow(x, u, d, 1.0), expected, rtol=1e-7)
        assert not Transition(net)._functions.untraced()


def test_a_linear_network_imports_none_of_this():
    program = (
        "import sys, dmpc; net = dmpc.Network(1); net.add('a', 1, 1); dmpc.MPC(net, 2).step(1.0); "
        "print([m for m in sys.modules if m.startswith(('dmpc.nonlinear.', 'casadi', 'control'))])"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout.strip() == "[]", done.stderr


@needs_mpi
def test_ranks_agree_with_one_process():
    assert run_module(2, "tests.nonlinear.ranks").stdout.count("agreed") == 2
