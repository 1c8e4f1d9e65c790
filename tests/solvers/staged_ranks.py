"""Run under mpiexec: the staged back end across ranks gives what it gives in one process."""

import numpy as np

import dmpc
import plants
from dmpc.solvers import staged
from dmpc.solvers.interior_point import kkt


def compare(net, horizon):
    given = plants.schedules(net, 1, horizon)
    given.pop("preview", None)
    alone, spread = dmpc.MPC(net, horizon), dmpc.MPC(net, horizon, comm=MPI.COMM_WORLD)
    for x in (plants.start(net), 1.01 * plants.start(net)):
        assert np.allclose(spread.step(x, **given), alone.step(x, **given), atol=3e-4)
        assert np.isclose(spread.plan.cost, alone.plan.cost, rtol=1e-5)
    return spread.plan


if __name__ == "__main__":
    from mpi4py import MPI

    staged.diagnose = None  # the central path must do without the stacked problem
    few, many = (compare(plants.ev_fleet(size), 48) for size in (12, 120))
    assert many.bytes / many.rounds < 3 * few.bytes / few.rounds  # the site's row is sent as sums
    kkt._SLOW = 3  # so that the process noise runs too
    compare(plants.building(6), 10)
    print("passed")
