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
    fail_together(COMM_WORLD)
    print("agreed")
