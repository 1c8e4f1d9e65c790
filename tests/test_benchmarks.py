"""The benchmarks' peers solve the problem that dmpc solves. Nothing here is timed."""

import pytest
from numpy.testing import assert_allclose

from benchmarks import loops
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
