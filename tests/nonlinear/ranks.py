"""Run under mpiexec on two ranks: nonlinear controllers agree with those of one process."""

import numpy as np
import pytest
from mpi4py import MPI
from numpy.testing import assert_allclose

import dmpc
import plants
from tests.nonlinear import cases

WORLD = MPI.COMM_WORLD


def agree(net, horizon, x, keywords, **options):
    alone, spread = (dmpc.MPC(net, horizon, comm=comm, **options) for comm in (None, WORLD))
    for _ in range(2):
        assert_allclose(spread.step(x, **keywords), alone.step(x, **keywords), atol=4e-4)
        x = alone.plan.states[:, 1]


def own_halves():
    """Only rank 0 has a function. It needs restoration, and can be made to raise."""
    broken = []

    def cube(x, u, d):
        return x + u**3 + [1.0][len(broken)] * 0

    whole, own = dmpc.Network(dt=1), dmpc.Network(dt=1)
    for net, names in ((whole, "ab"), (own, "ab"[WORLD.rank])):
        if "a" in names:
            net.add("a", f=cube, states=1, inputs=1, x_min=1, u_min=-2, u_max=2)
        else:
            net.add_neighbor("a", n_x=1, n_u=1)
        if "b" in names:
            net.add("b", A=0.5, B=1)
            net.couple(source="a", target="b", A=0.3)
        else:
            net.add_neighbor("b", n_x=1, n_u=1)
        if "a" in names:
            net.couple(source="b", target="a", f=lambda x, other, u: 0.1 * np.sin(other))
    mpc, x = dmpc.MPC(own, 3, comm=WORLD, local=True), np.array([0.0, 1.0])
    expected = dmpc.MPC(whole, 3).step(x)[WORLD.rank]
    broken.append(True)
    with pytest.raises(Exception, match="subsystem 'a': at x"):
        mpc.step(x[WORLD.rank])
    broken.clear()
    assert_allclose(mpc.step(x[WORLD.rank]), expected, atol=4e-4)
    plan = mpc.solve(x[WORLD.rank] - 20)
    assert plan.status == "infeasible" and "does not prove" in plan.note


if __name__ == "__main__":
    agree(plants.swing_grid(4), 5, np.linspace(-0.5, 0.5, 8), {}, real_time=True)
    for case in (cases.random_case(2), cases.root()):
        agree(case.discrete, case.horizon, case.x, case.keywords)
    own_halves()
    print("agreed", flush=True)
