"""Checks of `solve` across ranks, which tests/test_solve_mpi.py starts under mpiexec."""

import numpy as np
import pytest
from mpi4py import MPI
from numpy.testing import assert_allclose
from scipy import sparse

from dmpc import MPC, Network, Problem, solve
from dmpc.comm.mpi import MPILink
from tests.support.separable_cases import DUAL_METHODS, Cosh, dense_case, mixed_problem, random_qp

COMM = MPI.COMM_WORLD


def same_iterates():
    for problem in (dense_case(0, 12, 9).problem, Problem.from_qp(**random_qp(3)), mixed_problem()):
        for method in ("dg", "dg-central"):
            options = {"method": method, "max_iter": 30, "history": True}
            alone, shared = solve(problem, **options), solve(problem, comm=COMM, **options)
            for field in ("z", "nu", "mu"):
                assert_allclose(getattr(shared, field), getattr(alone, field), atol=1e-11)
            assert_allclose(shared.history.dual, alone.history.dual, atol=1e-10)


def same_iterates_in_a_controller():
    net = Network(dt=1)
    for i in range(5):
        net.add(f"s{i}", A=[[1, 1], [0, 0.9]], B=[0, 1], S=0.5, u_min=-3, x_max=[1, 1], soft=9)
        if i:
            net.couple(source=f"s{i - 1}", target=f"s{i}", A=0.1 * i * np.eye(2))
    net.constrain("supply", u={"s0": 1, "s4": 1}, lower=-0.1, soft=4)
    for method in ("dg", "dg-central"):
        alone, shared = (MPC(net, 3, method=method, max_iter=30, comm=c) for c in (None, COMM))
        for x in np.cos(np.arange(20).reshape(2, 10)):
            assert_allclose(shared.solve(2 * x).inputs, alone.solve(2 * x).inputs, atol=1e-10)


def same_answers():
    tiny = Problem.from_qp(1, [1], C=[-1], c=0)  # leaves a rank with nothing
    cases = [(tiny, method) for method in (*DUAL_METHODS, "newton")]
    cases += [(Problem.from_qp(**random_qp(3)), method) for method in ("dg-fast", "newton")]
    for problem, method in cases:
        shared = solve(problem, method=method, comm=COMM)
        assert shared.status == "solved", method
        assert_allclose(shared.z, solve(problem).z, atol=1e-5)
    shared = solve(mixed_problem(), tol=1e-8, comm=COMM)
    assert_allclose(shared.z, solve(mixed_problem()).z, atol=1e-6)
    assert solve(mixed_problem(), warm_start=shared, comm=COMM).iterations <= 1


def failures_reach_all():
    result = solve(Problem.from_qp(1, np.zeros(6), C=np.ones(6), c=1, lb=0.5), comm=COMM)
    assert (result.status, len(result.conflicts)) == ("infeasible", 7)
    result = solve(Problem.from_qp([1, 1, 0], [0, 0, -1], C=[1, 1, -1], c=0), comm=COMM)
    assert result.status == "unbounded"
    assert result.ray[2] > 0
    endless = Problem.from_qp(1, np.zeros(6), A=np.ones((2, 6)), b=[0, 1])
    result = solve(endless, method="dg", time_limit=0.05, comm=COMM)
    assert set(COMM.allgather((result.status, result.iterations))) == {
        ("time_limit", result.iterations)
    }
    with pytest.raises(ValueError, match="tol"):
        solve(endless, tol=-1 if COMM.rank == 1 else 1e-6, comm=COMM)
    with pytest.raises(ValueError, match="same problem"):
        solve(dense_case(COMM.rank).problem, comm=COMM)
    with pytest.raises(ValueError, match="strongly convex"):
        solve(Problem.from_qp([1, 1, 1, 0], np.zeros(4)), method="dg", comm=COMM)
    faulty = type("Faulty", (Cosh,), {"minimize": lambda self, y: np.zeros(5)})
    with pytest.raises(ValueError, match="must return"):
        solve(mixed_problem(faulty), comm=COMM)


def only_neighbours_talk():
    """A chain is cut into intervals, whose ends trade one number."""
    n, sent, reductions = 60, [], []
    steps = sparse.eye_array(n - 1, n) - sparse.eye_array(n - 1, n, k=1)
    problem = Problem.from_qp(1, np.arange(n), A=steps, b=0)
    exchange, reduce = MPILink.exchange, MPILink.reduce

    def counted_exchange(link, send, receive):
        sent.extend((rank, buffer.size) for rank, buffer in send.items())
        exchange(link, send, receive)

    def counted_reduce(link, *args, **kwargs):
        reductions.append(1)
        return reduce(link, *args, **kwargs)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(MPILink, "exchange", counted_exchange)
        patch.setattr(MPILink, "reduce", counted_reduce)
        solve(problem, method="dg", max_iter=200, comm=COMM)
    assert COMM.allreduce(len({rank for rank, _ in sent})) == 2 * (COMM.size - 1)
    assert {size for _, size in sent[-150:]} == {1}
    assert len(reductions) < 35


if __name__ == "__main__":
    same_iterates()
    same_iterates_in_a_controller()
    same_answers()
    failures_reach_all()
    only_neighbours_talk()
    print("passed", flush=True)
