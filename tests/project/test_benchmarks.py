"""The benchmarks compare and count what they say. Nothing here is timed."""

import pytest
from numpy.testing import assert_allclose

import dmpc
import plants
from benchmarks import kernels, loops
from benchmarks.peers import SOLVERS


@pytest.mark.parametrize("name", ["OSQP", "PIQP", "PIQP multistage", "Clarabel", "DAQP"])
@pytest.mark.parametrize("plant", ["mass_chain", "mixed_network"])
def test_a_peer_gives_the_same_inputs(plant, name):
    net = loops.network(plant, 6)
    loop = loops.record(net, 4)
    ours, theirs = (
        loops.replay(solver(net, loops.HORIZON, solver.tolerances[-1]), loop, range(4))[0]
        for solver in (SOLVERS["dmpc"], SOLVERS[name])
    )
    assert_allclose(ours / loop.span, theirs / loop.span, atol=1e-4, rtol=0)


def test_the_traffic_of_an_iteration_leaves_out_spare_room():
    net = plants.mass_chain(800)
    mpc, rows, variables, slots = dmpc.MPC(net, 20), 2 * 800, 3 * 800, 24
    runs = 8 * slots * (7 * rows + 6 * variables)
    fresh = kernels.bytes_moved(mpc)
    assert runs < fresh < 1.25 * runs  # the matrices are the smaller part
    shrunk = dmpc.MPC(plants.mass_chain(1000), 20)
    shrunk.update(net)
    assert kernels.bytes_moved(shrunk) == fresh
