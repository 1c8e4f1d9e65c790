"""`MPC.update` within the memory that a controller already has."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dmpc
import plants
from dmpc.solvers.dual_cg.storage import Storage


def edit(net, rng, name):
    """One random change that keeps the problem feasible."""
    a, b = rng.choice(net.names, 2, replace=False).tolist()
    n_x, n_u = net[a]["B"].shape
    link = 0.02 * rng.standard_normal((len(net[b]["A"]), n_x))
    match rng.integers(9):
        case 0:
            net.add(name, **net[a])
            net.couple(source=name, target=b, A=link)
        case 1:
            net.remove(a)
        case 2:
            net.update(a, Q=rng.uniform(0.5, 2, n_x), P=None)
        case 3:
            net.update(a, Q=np.eye(n_x) + 0.3, S=rng.choice([None, 0.5]) if n_u else None)
        case 4:
            net.update(a, x_max=0.5, soft=dmpc.Soft(linear=rng.choice([0, 1]), quadratic=2))
        case 5:
            net.couple(source=a, target=b, A=link)
        case 6:
            net.penalize(name, x={a: np.eye(1, n_x)}, target=0.3)
        case 7:
            net.constrain(
                name, x={a: np.ones(n_x)}, upper=0.2, soft=dmpc.Soft(linear=1, quadratic=1)
            )
        case 8:
            net.update(a, x_op=0.1, C=np.eye(1, n_x), Qy=1, Q=None, P=None)


@pytest.mark.parametrize(
    ("plant", "size", "seed"),
    [
        (plants.mass_chain, 10, 0),
        (plants.mass_grid, 60, 1),
        (plants.mixed_network, 40, 2),
        (plants.mixed_network, 200, 3),
    ],
)
@pytest.mark.filterwarnings("ignore:x_ref has no effect")
def test_a_run_of_changes_leaves_no_trace(plant, size, seed):
    net, rng = plant(size), np.random.default_rng(seed)
    mpc, recycled = dmpc.MPC(net, 15, method="dg-fast"), 0
    for k in range(20):
        before = mpc._planner.solver.dual_cg
        for j in range(rng.integers(1, 3)):
            edit(net, rng, f"new{k}_{j}")
        mpc.update(net)
        recycled += before.spent
        x = rng.uniform(-1, 1, net.n_x)
        given = {"x_ref": rng.uniform(-0.2, 0.2, net.n_x)} if k % 3 == 0 else {}
        given["u_prev"] = np.zeros(net.n_u)
        fresh = dmpc.MPC(net, 15, method="dg-fast").step(x, **given)
        if k % 2:
            assert_allclose(mpc.step(x, **given), fresh, atol=2e-4)
        else:
            mpc.reset()
            assert_array_equal(mpc.step(x, **given), fresh)
    assert recycled >= 10


def test_factors_that_overflowed_leave_with_their_subsystem():
    net = plants.mass_chain(60)
    net.add("wild", A=np.full((2, 2), 1e40), B=[0, 1])
    mpc = dmpc.MPC(net, 10, method="dg-fast")
    assert mpc.solve(np.ones(net.n_x)).status == "numerical"
    net.remove("wild")
    mpc.update(net)
    x = plants.start(net)
    assert_array_equal(mpc.step(x), dmpc.MPC(net, 10, method="dg-fast").step(x))


@pytest.mark.parametrize(
    "then",
    [
        lambda mpc, net: mpc,
        lambda mpc, net: pickle.loads(pickle.dumps(mpc)),
        lambda mpc, net: mpc.update(net) or mpc,
    ],
)
def test_an_interrupted_update_leaves_the_old_network(monkeypatch, then):
    def interrupt(*_):
        raise KeyboardInterrupt

    net = plants.mass_chain(60)
    mpc, x, changed = dmpc.MPC(net, 10), plants.start(net), net.copy()
    u = mpc.step(x)
    changed.remove(net.names[3])
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Storage, "_divide", interrupt)
        mpc.update(changed)
    assert_allclose(then(mpc, net).step(x), u, atol=2e-4)


@pytest.mark.parametrize(
    ("options", "fields"),
    [
        ({"method": "dg", "tol": 1e-2}, {"Q": 0}),
        ({"observer": True}, {"A": 2 * np.eye(2), "C": [0, 0]}),
    ],
)
def test_a_refused_update_keeps_even_the_warm_start(options, fields):
    net = plants.mass_chain(3)
    (mpc, twin), x = (dmpc.MPC(net, 3, **options) for _ in range(2)), plants.start(net)
    assert_array_equal(mpc.step(x), twin.step(x))
    net.add("new", **net[net.names[0]] | fields)
    with pytest.raises(ValueError, match="new"):
        mpc.update(net)
    assert_array_equal(mpc.step(x), twin.step(x))
