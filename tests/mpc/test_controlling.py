"""References, moves, changes at run time, and embedding."""

import copy
import gc
import pickle
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dmpc
import plants
from tests.support.systems import integrators


@pytest.mark.parametrize("reference", [2, [2], [[2]], [[2, 9]], {"s": 2}, {"s": [[2, 9]]}])
def test_every_way_of_giving_a_reference(reference):
    assert_allclose(dmpc.MPC(integrators(), 1).step(0, x_ref=reference), [1], rtol=1e-4)
    assert_allclose(dmpc.MPC(integrators(Qy=1), 1).step(0, y_ref=reference), [1], rtol=1e-4)


def test_a_reference_lasts_for_one_call():
    mpc, reference = dmpc.MPC(integrators(), 1), np.array([2.0])
    assert_allclose(mpc.step(0, x_ref=reference), [1], rtol=1e-4)
    reference[0] = 4
    assert_allclose(mpc.step(0, x_ref=reference), [2], rtol=1e-4)
    assert_allclose(mpc.step(0), [0], atol=1e-9)


def test_a_disturbance_is_previewed():
    plan = dmpc.MPC(integrators(E=1), 2).solve(0, d=[[0, 1]])
    assert_allclose(plan.inputs, [[-0.2, -0.4]], rtol=1e-4)


def rate_limited():
    return dmpc.MPC(integrators(u_min=-1, u_max=1, du_min=-0.1, du_max=0.1), 3)


def test_rate_limits_start_from_the_previous_input():
    mpc = rate_limited()
    assert_allclose(mpc.solve(10, u_prev=0.8).inputs, [[0.7, 0.6, 0.5]], atol=2e-4)
    assert_allclose(mpc.step(10), [-0.1], atol=2e-4)  # solve applied nothing
    u = mpc.step(10, u_prev=0.8)
    assert u[0] >= 0.8 - 0.1
    u[0] = 0  # the caller's array is not the controller's memory
    assert_allclose(mpc.step(10), [0.6], atol=4e-4)
    mpc.reset()
    assert_allclose(mpc.step(10), [-0.1], atol=2e-4)


def test_a_previous_input_out_of_reach_names_both_limits():
    plan = rate_limited().solve(10, u_prev=2)
    assert {(c.limit, c.step) for c in plan.conflicts} == {("du_min", 0), ("u_max", 0)}


@pytest.mark.parametrize(("offset_free", "x_end", "u_end"), [(False, 2 / 3, -2 / 3), (True, 0, -1)])
def test_an_unmeasured_load(offset_free, x_end, u_end):
    mpc = dmpc.MPC(integrators(A=0.5, E=1), 1, offset_free=offset_free)
    x = np.zeros(1)
    for _ in range(80):
        u = mpc.step(x, d=0 if offset_free else 1)
        x = 0.5 * x + u + 1
    assert_allclose([x[0], u[0]], [x_end, u_end], atol=1e-4)


def test_an_exact_penalty_holds_the_limit_while_it_can():
    net = integrators(u_min=-1, u_max=1, x_max=0.1, soft=dmpc.Soft(linear=100))
    mpc = dmpc.MPC(net, 1)
    assert_allclose(mpc.step(1), [-0.9], atol=2e-4)
    assert_allclose(mpc.step(3), [-1], atol=2e-4)


def test_the_controller_changes_only_through_update():
    net = integrators()
    mpc = dmpc.MPC(net, 1)
    net.update("s", B=2)
    assert_allclose(mpc.step(1), [-0.5], rtol=1e-4)
    with pytest.raises(ValueError, match="no subsystem"):
        mpc.update(dmpc.Network(dt=1))
    assert_allclose(mpc.step(1), [-0.5], rtol=1e-4)
    mpc.update(net)
    assert_allclose(mpc.step(1), [-0.4], rtol=1e-4)


def test_the_previous_input_follows_its_subsystem():
    net = integrators("a", "b", du_min=-0.1, du_max=0.1)
    mpc = dmpc.MPC(net, 2)
    mpc.step([10, -10])
    net.remove("a")
    net.add("c", **net["b"])
    mpc.update(net)
    assert_allclose(mpc.step([-10, 10]), [0.2, -0.1], atol=1e-4)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))])
@pytest.mark.parametrize("plant", [plants.mixed_network, plants.platoon])
def test_a_copy_in_mid_run_gives_equal_inputs_and_shares_nothing(duplicate, plant):
    net = plant(12)
    mpc, x = dmpc.MPC(net, 10), plants.start(net)
    mpc.step(x)
    twin, other = duplicate(mpc), duplicate(mpc)
    other.step(-x)
    for _ in range(3):
        x = mpc.plan.states[:, 1]
        assert_array_equal(twin.step(x), mpc.step(x))


def closed_loop(net, **options):
    return dmpc.simulate(dmpc.MPC(net, 20, **options), plants.start(net), 8).inputs


def test_two_controllers_run_in_two_threads():
    nets = [plants.mass_grid(1500), plants.platoon(12)] * 2
    with ThreadPoolExecutor(2) as pool:
        for net, inputs in zip(nets, list(pool.map(closed_loop, nets)), strict=True):
            assert_array_equal(inputs, closed_loop(net))


def test_memory_is_flat_over_100000_steps():
    mpc = dmpc.MPC(plants.mass_chain(2), 5)
    states = np.random.default_rng(0).uniform(-1, 1, (100, 4))
    for x in states:
        mpc.step(x)
    tracemalloc.start()
    for _ in range(1000):
        for x in states:
            mpc.step(x)
    gc.collect()
    grown, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert grown < 20_000


EMBEDDED = """
import sys
import dmpc, plants
from numba.core import event

assert not {"matplotlib", "control", "mpi4py", "pandas"} & set(sys.modules)
net = plants.platoon(8)
mpc, x = dmpc.MPC(net, 20), plants.start(net)
with event.install_recorder("numba:compiler_lock") as compiler:
    methods = {mpc.solve(scale * x).method for scale in (1e-3, 1, 50)}
    for given in ({"u_max": 0.5}, {"y_max": 1e3}, {"R": [[1, 2]] * net.n_u}, {"u_price": 0.1}):
        assert mpc.solve(x, **given).status == "solved"
    net.meter("supply", u={net.names[0]: 1, net.names[1]: 1}, buy=0.1, sell=0, peak=1)
    mpc.update(net)
    assert mpc.solve(x, base={"supply": [0, 1]}).status == "solved"
    net.remove(net.names[3])
    mpc.update(net)
    net.add("new", A=0.5, B=1)
    mpc.update(net)
assert methods == {"dg-fast", "newton"}, methods
assert not compiler.buffer
"""


def test_import_is_light_and_steps_and_updates_neither_compile_nor_print():
    done = subprocess.run([sys.executable, "-c", EMBEDDED], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
