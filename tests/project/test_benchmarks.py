"""The benchmarks compare and count what they say. Nothing here is timed."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dmpc
import plants
from benchmarks import kernels, loops
from benchmarks.timing import ACCURACY, SOLVERS, Reference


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


@pytest.mark.parametrize(
    ("plant", "name"),
    [
        *(("ev_fleet", name) for name in ("OSQP", "Clarabel", "DAQP")),
        *(("ev_fleet_lp", name) for name in ("HiGHS warm", "HiGHS interior point", "PIQP")),
        *(("building", name) for name in ("OSQP", "PIQP", "DAQP")),
        ("mass_chain", "HPIPM"),
    ],
)
def test_a_peer_follows_the_same_schedules(plant, name):
    if name == "HPIPM":
        pytest.importorskip("casadi")
    net, loop = loops.usual(plant, 3, 3)
    reference = Reference(plant, net, loop)
    for solver in (SOLVERS["dmpc"], SOLVERS[name]):
        controller = solver(net, loop.horizon, solver.tolerances[-1])
        for k in range(3):
            assert reference.error(controller, k, controller.step(*loop.at(k))) <= ACCURACY


def test_a_linear_program_is_judged_by_its_status_cost_and_limits():
    net, loop = loops.usual("ev_fleet_lp", 3, 1)
    reference, peer = Reference("ev_fleet_lp", net, loop), SOLVERS["HiGHS"](net, loop.horizon, 1e-7)
    u = peer.step(*loop.at(0))
    best = np.array(peer.z)
    for factor in (1.001, 0.999):
        peer.z = factor * best
        assert reference.error(peer, 0, u) > ACCURACY
    peer.z = best.copy()
    peer.inputs()[:] = peer.inputs()[::-1].copy()  # the same bill, but for the wrong cars
    assert reference.error(peer, 0, u) > 0.01
    peer.z, peer.solved = best, False
    assert reference.error(peer, 0, u) == np.inf


def test_the_traffic_of_an_iteration_leaves_out_spare_room():
    net = plants.mass_chain(800)
    mpc, rows, variables, slots = dmpc.MPC(net, 20), 2 * 800, 3 * 800, 24
    runs = 8 * slots * (7 * rows + 6 * variables)
    fresh = kernels.bytes_moved(mpc)
    assert runs < fresh < 1.25 * runs  # the matrices are the smaller part
    shrunk = dmpc.MPC(plants.mass_chain(1000), 20)
    shrunk.update(net)
    assert kernels.bytes_moved(shrunk) == fresh
