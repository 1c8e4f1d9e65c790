"""The linear solvers of Newton's method, in one process and across ranks."""

import math

import numpy as np
import pytest
from scipy import sparse

from dmpc._jit.cores import ONE_CORE
from dmpc._jit.kernel import Workspace
from dmpc.comm.link import Link
from dmpc.linalg import envelope as tiles
from dmpc.linalg import krylov, qmr
from dmpc.solvers.interior_point import direct, overlap
from dmpc.solvers.interior_point.general import InteriorPoint
from dmpc.solvers.interior_point.schwarz import Schwarz
from tests.support import qp_cases as cases
from tests.support.ranks import needs_mpi, run_module


@pytest.mark.parametrize("size", [1, 8, 61, 300])
@pytest.mark.parametrize("slice_size", [1e9, 1e4])
def test_tiles_against_lapack(size, slice_size, monkeypatch):
    monkeypatch.setattr(tiles, "_SLICE", slice_size)
    rng = np.random.default_rng(size)
    root = rng.normal(size=(size, size)) * (rng.random((size, size)) < 2 / size)
    root[0] = 1
    matrix, right = root @ root.T + np.eye(size), rng.normal(size=size)
    rows, columns = np.nonzero(np.triu(matrix))
    envelope = tiles.Envelope(rows, columns, size)
    for factor in (3, 1):
        envelope.factor(factor * matrix[rows, columns][envelope.sequence])
    assert envelope.solve(right) == pytest.approx(np.linalg.solve(matrix, right))


@pytest.mark.parametrize("coupled", [False, True])
def test_factorisations_against_lapack(coupled):
    rng = np.random.default_rng(0)
    G = rng.normal(size=(120, 200)) * (rng.random((120, 200)) < 0.03)
    cross = (np.eye(200, k=1) + np.eye(200, k=-1)) * 0.4 * coupled
    h, e, right = rng.uniform(1, 2, 200), rng.uniform(0.1, 1, 120), rng.normal(size=320)
    factorisation = direct.factorise(sparse.csr_array(cross), sparse.csr_array(G))
    factorisation.factor(np.append(h, e), True)
    factorisation.solve(right, found := np.empty(320), direct.Effort(math.inf))
    whole = np.block([[np.diag(h) + cross, G.T], [G, -np.diag(e)]])
    assert found == pytest.approx(np.linalg.solve(whole, right))


@pytest.mark.parametrize(("x_max", "status"), [(2.0, "solved"), (0.3, "infeasible")])
def test_a_wide_grid_is_cut_into_overlapping_parts(x_max, status, monkeypatch):
    monkeypatch.setattr(overlap, "_WIDEST_CUT", 50)
    monkeypatch.setattr(overlap, "_PART_ROWS", 150)
    line = sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(12, 12))
    A = 0.7 * sparse.eye_array(144) + 0.08 * sparse.kronsum(line, line)
    x0, owners = np.random.default_rng(0).uniform(-1, 1, 144), np.tile(np.arange(144), 2)
    qp, inputs = cases.control(A, np.eye(144), x0, 6, x_max=x_max, u_max=0.1, owners=owners)
    qp = cases.with_rows(qp, np.kron(np.eye(6), np.repeat([1, 0], 144)), -np.inf, -1)
    solver = InteriorPoint(qp)
    assert isinstance(solver._kkt.factorisation, Schwarz)
    assert len(solver._kkt.factorisation._rows) < 4 * len(qp.lower)
    outcome = cases.solve(qp, inputs, by=solver)
    assert outcome.status == status
    if status == "solved":
        assert outcome.z[:144] == pytest.approx(cases.reference(qp)[:144], abs=2e-5)
    else:
        cases.check_certificate(qp, outcome.certificate)


@needs_mpi
@pytest.mark.parametrize("ranks", [2, 3, 4])
def test_ranks_agree_with_one_process(ranks):
    assert run_module(ranks, "tests.solvers.interior_point_ranks").stdout.count("passed") == ranks


@pytest.mark.parametrize("basis", [10_000_000, 5 * 61])
def test_gmres_against_lapack_also_when_it_restarts(basis, monkeypatch):
    monkeypatch.setattr(krylov, "_BASIS_NUMBERS", basis)
    rng = np.random.default_rng(0)
    matrix, right = np.eye(61) + 0.07 * rng.normal(size=(61, 61)), rng.normal(size=61)
    found = krylov.gmres(lambda x: matrix @ x, right, Link(), 1e-12)
    assert found == pytest.approx(np.linalg.solve(matrix, right), abs=1e-9)


def test_symmetric_qmr_against_lapack():
    rng = np.random.default_rng(0)
    signs, noise = np.repeat([2.0, -3.0], 32), 0.05 * rng.normal(size=(64, 64))
    matrix, right, found = np.diag(signs) + noise + noise.T, rng.normal(size=64), np.zeros(64)
    count = qmr.improve(
        lambda p, out: p @ np.matmul(matrix, p, out=out),
        lambda r, out: np.divide(r, signs, out=out),
        *(np.ones(64), right.copy(), found, 1e-11, Link(), ONE_CORE, math.inf, Workspace()),
    )
    assert count < 40 and found == pytest.approx(np.linalg.solve(matrix, right), abs=1e-9)
