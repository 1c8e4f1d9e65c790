"""Run under mpiexec: the interior-point method across ranks gives what it gives in one process."""

import math
import time

import numpy as np
from scipy import sparse

from dmpc.comm.link import connect
from dmpc.qp.general import Certificate
from tests.support import qp_cases as cases


def compare(link, qp, inputs=None):
    """Solve both ways, and return the status."""
    tol = 1e-6 if inputs is None else 1e-4
    alone = cases.solve(qp, tol=tol, monitored=inputs)
    part, own_inputs, variables, rows = cases.share(qp, link, inputs)
    outcome = cases.solve(part, tol=tol, monitored=own_inputs)

    def whole(values, numbers):
        return np.concatenate(link.gather(values))[np.concatenate(link.gather(numbers)).argsort()]

    assert outcome.status == alone.status
    if outcome.status == "solved":
        assert np.allclose(whole(outcome.z, variables), alone.z, atol=1e-4)
    if proof := outcome.certificate:
        joined = Certificate(whole(proof.rows, rows), whole(proof.bounds, variables), proof.margin)
        cases.check_certificate(qp, joined)
    return outcome.status


def main(link):
    statuses = {compare(link, *cases.random_control(seed, subsystems=8)) for seed in range(5)}
    assert statuses == {"solved", "infeasible"}

    # Some ranks own nothing in these.
    assert compare(link, *cases.control([[1]], [[1]], [7], 3, x_max=5, u_max=1)) == "infeasible"
    assert compare(link, cases.make([1, 1], [0, 0], [[0, 0]], upper=-1)) == "infeasible"
    assert compare(link, cases.make([0, 0], [-1, -1], [[1, -2]], -1, 1, lb=0)) == "unbounded"

    rng = np.random.default_rng(0)
    P = sparse.block_diag([root @ root.T for root in rng.normal(size=(8, 3, 3))])
    G = rng.normal(size=(12, 24)) * (rng.random((12, 24)) < 0.2)
    blocks = {"variable_block": np.arange(24) // 3, "row_block": np.arange(12) % 8}
    dense = cases.make(P, rng.normal(size=24), G, -0.1, 0.1, -1, 1, **blocks)
    assert compare(link, dense) == "solved"

    part = cases.share(dense, link)[0]
    deadline = time.perf_counter() if link.rank == 1 else math.inf
    assert cases.solve(part, tol=1e-6, deadline=deadline).status == "time_limit"
    print("passed")


if __name__ == "__main__":
    from mpi4py import MPI

    main(connect(MPI.COMM_WORLD))
