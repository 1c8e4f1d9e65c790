"""Closed loops and sweeps across ranks. Each rank runs this file and checks its own results."""

from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dmpc
from tests.support.ranks import needs_mpi, run_module

NAMES = ["a", "b", "c", "d"]
X0 = {name: [k - 1.0, 0.5] for k, name in enumerate(NAMES)}
LOADS = {name: [0.0, 0.1 * k, -0.2] for k, name in enumerate(NAMES)}


def chain(own=NAMES, delay=None):
    """The part of a chain that holds the subsystems `own`."""
    net = dmpc.Network(0.5)
    for k, name in enumerate(NAMES):
        if name in own:
            point = {"x_op": [k, 0], "u_op": 0.1 * k, "d_op": 0.05 * k}
            net.add(name, [[1, 0.5], [0, 0.9]], [0, 1], E=[0, 1], S=1, u_min=-1, u_max=1, **point)
            net.update(name, delay=delay, D=[0.5, 0] if delay and name == "a" else None)
        elif {*NAMES[max(k - 1, 0) : k + 2]} & {*own}:
            net.add_neighbor(name, n_x=2, n_u=1, n_d=1)
    for source, target in pairwise(NAMES):
        if target in own:
            matrices = {"A": 0.1 * np.eye(2), "B": [0, 0.2], "E": [0.3, 0]}
            net.couple(source=source, target=target, delay=delay, **matrices)
    if "b" in own:
        net.constrain("supply", u={"b": 1, "c": 1}, upper=0.1, soft=10)
        net.penalize("gap", x={"b": [1, 0], "c": [-1, 0]})
    return net


def whole_vectors(comm):
    mpc = dmpc.MPC(chain(), 3, tol=1e-7, comm=comm, timeout=30)
    options = {"d": LOADS, "process_noise": 0.05}
    alone = dmpc.simulate(dmpc.MPC(chain(), 3, tol=1e-7), X0, 5, **options)
    run = dmpc.simulate(mpc, X0, 5, progress=True, **options)
    assert_allclose(run.states, alone.states, atol=1e-5)
    fresh = dmpc.simulate(mpc, X0, 2, seed=None, **options).states
    assert np.array_equal(fresh, comm.bcast(fresh))

    with pytest.raises(ValueError, match="x0"):
        dmpc.simulate(mpc, X0 if comm.rank else [1], 2)
    with pytest.raises(ValueError, match="same on all ranks"):
        dmpc.simulate(mpc, X0, 2 + comm.rank)
    with pytest.raises(ValueError, match="NaN") as caught:
        dmpc.simulate(mpc, X0, 4, plant=lambda x, u, t: x * (np.nan if comm.rank and t else 1))
    assert caught.value.run.steps == 1


def own_parts(comm):
    own = NAMES[2 * comm.rank : 2 * comm.rank + 2]
    x0, loads = ({name: table[name] for name in own} for table in (X0, LOADS))
    spread = {"comm": comm, "local": True, "timeout": 30}
    alone = dmpc.tune_horizon(chain(), X0, 4, [1, 4], tol=1e-7, d=LOADS, progress=False)
    sweep = dmpc.tune_horizon(chain(own), x0, 4, [1, 4], tol=1e-7, d=loads, **spread)
    assert sweep.recommended == alone.recommended
    for row, expected in zip(sweep.table, alone.table, strict=True):
        assert expected.violation > 0.01
        assert_allclose([row.cost, row.violation], [expected.cost, expected.violation], rtol=1e-4)
    for name in own:
        assert_allclose(sweep.runs[4][name].states, alone.runs[4][name].states, atol=1e-5)


def schedules_and_dead_time(comm):
    """A meter and a scheduled coupling, or dead time, across the border between the ranks."""
    own = NAMES[2 * comm.rank : 2 * comm.rank + 2]

    def run(names, delay, **spread):
        net, study = chain(names, delay), {"u_max": {name: [1, 0.3, 0.6] for name in names}}
        if "b" in names:
            net.meter("site", u={"b": 1, "c": 1}, sell=0, peak=0.5)
            study |= {"buy": {"site": [0.1, 0.4]}, "base": {"site": [1, 0, 2]}}
        if "c" in names and not delay:
            study["A"] = {("b", "c"): np.eye(2)[..., None] * [0.1, -0.2, 0.3]}
        mpc = dmpc.MPC(net, 4, tol=1e-7, **spread)
        return dmpc.simulate(mpc, {name: X0[name] for name in names}, 5, **study)

    for delay in (None, 2):
        alone, whole = run(NAMES, delay), run(NAMES, delay, comm=comm, timeout=30)
        part = run(own, delay, comm=comm, local=True, timeout=30)
        assert_allclose(whole.outputs, alone.outputs, atol=1e-4)
        for name in own:
            assert_allclose(part[name].outputs, alone[name].outputs, atol=1e-4)
        bill = comm.allreduce(sum(part.bills.values()))
        assert_allclose([bill, whole.bills["site"]], alone.bills["site"], rtol=1e-4)
        assert_allclose(comm.allreduce(part.cost), alone.cost, rtol=1e-4)


@needs_mpi
def test_two_ranks_give_the_run_of_one():
    job = run_module(2, "tests.simulation.test_simulate_mpi")
    assert job.stdout.count("checked") == 2
    assert job.stderr.count("0/5") == job.stderr.count("0/2") == 1, "one rank shows progress"


if __name__ == "__main__":
    from mpi4py import MPI

    whole_vectors(MPI.COMM_WORLD)
    own_parts(MPI.COMM_WORLD)
    schedules_and_dead_time(MPI.COMM_WORLD)
    print("checked")
