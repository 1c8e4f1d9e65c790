"""Output feedback with `local=True`. The test starts this file on several ranks."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dmpc
from dmpc.model.signals import Signal
from tests.support.control_cases import dense, random_network, share_of
from tests.support.ranks import needs_mpi, run_module


@needs_mpi
def test_ranks_agree_with_one_process_and_fail_together():
    assert run_module(2, "tests.estimation.test_observer_ranks").stdout.count("agreed") == 2


def compare(comm, names, observer):
    net, *_ = random_network(3, size=6)
    options = {"tol": 1e-7, "observer": observer, "offset_free": True}
    whole = dmpc.MPC(net, 6, **options)
    local = dmpc.MPC(share_of(net, names), 6, comm=comm, local=True, **options)

    def own(kind, vector):
        slices = Signal(kind, net._subsystems).slices
        return np.concatenate([[], *(vector[slices[name]] for name in names)])

    A, B, C, E = dense(net)
    x, y_ref, d = np.ones(net.n_x), np.ones(net.n_y), np.arange(6.0)
    for step in range(4):
        if step == 2:
            net.update("s0", A=0.5 * net["s0"]["A"])
            whole.update(net)
            local.update(share_of(net, names))
        kind, measured = ("y", C @ x) if observer else ("x", x)
        u = whole.step(measured, y_ref=y_ref, d=d)
        mine = local.step(own(kind, measured), y_ref=own("y", y_ref), d=own("d", d))
        assert_allclose(mine, own("u", u), atol=1e-4)
        x = A @ x + B @ u + E @ d + 0.3


def with_new_features(comm):
    """Dead time on one rank only, a bumpless start, a dropout, and scheduled limits and A."""
    net = dmpc.Network(dt=1)
    net.add("s0", A=0.8, B=[[1, 0.5]], Qy=1, C=2, delay=[2, 0])
    net.add("s1", A=0.9, B=1, Qy=1, C=1)
    net.couple(source="s1", target="s0", A=0.1, delay=3)
    net.couple(source="s0", target="s1", A=0.05)
    options = {"tol": 1e-7, "observer": dmpc.Observer(missing="skip"), "offset_free": True}
    name, own = f"s{comm.rank}", [slice(2), slice(2, 3)][comm.rank]
    whole, spread = (dmpc.MPC(net, 6, comm=c, **options) for c in (None, comm))
    local = dmpc.MPC(share_of(net, [name]), 6, comm=comm, local=True, **options)
    u, limits = np.array([0.1, 0.2, 0.3]), np.array([0.05, 9, 9])
    for step, y in enumerate(np.array([[1, 2], [1.1, np.nan], [1.2, 2.1], [np.nan, 2]])):
        varied = {"A": {"s1": [[[0.7, 0.8]]]}} if step == 2 else {}
        mine = local.step(
            y[comm.rank], y_ref=1, u_prev=u[own], u_max=limits[own], **(varied if comm.rank else {})
        )
        u, same = (m.step(y, y_ref=1, u_prev=u, u_max=limits, **varied) for m in [whole, spread])
        assert_allclose(np.r_[mine, same], np.r_[u[own], u], atol=1e-4)


def fail_together(comm):
    part = dmpc.Network(dt=1)
    part.add(f"s{comm.rank}", A=np.diag([0.5, 1.2]), B=[1, 1], C=[1, comm.rank])
    with pytest.raises(ValueError, match=r"estimate of subsystem 's0'.*not detectable"):
        dmpc.MPC(part, 3, comm=comm, local=True, observer=True)
    observer = dmpc.Observer(process_noise=[1] * (2 + comm.rank), sensor_noise=1)
    with pytest.raises(ValueError, match="process_noise"):
        dmpc.MPC(part, 3, comm=comm, local=True, observer=observer)


if __name__ == "__main__":
    from mpi4py.MPI import COMM_WORLD

    everyone = [f"s{k}" for k in range(6)]
    compare(COMM_WORLD, everyone[COMM_WORLD.rank :: 2], observer=True)
    compare(COMM_WORLD, everyone[COMM_WORLD.rank :: 2], observer=False)
    compare(COMM_WORLD, everyone if COMM_WORLD.rank else [], observer=True)
    with_new_features(COMM_WORLD)
    fail_together(COMM_WORLD)
    print("agreed")
