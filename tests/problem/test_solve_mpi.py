"""`solve(..., comm=comm)` under mpiexec."""

import pytest

from tests.support.ranks import needs_mpi, run_module


@needs_mpi
@pytest.mark.parametrize("ranks", [2, 3])
def test_solve_across_ranks(ranks):
    assert run_module(ranks, "tests.problem.solve_ranks").stdout.count("passed") == ranks
