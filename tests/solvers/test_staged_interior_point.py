"""The interior-point method's staged back end: its linear algebra, its answers and its choices."""

import dataclasses
import math
import pickle

import numpy as np
import pytest

import dmpc
import plants
from dmpc.qp.stacking import Stacking
from dmpc.solvers import diagnosis
from dmpc.solvers.interior_point.cost_model import CostModel
from dmpc.solvers.interior_point.kkt import Effort
from dmpc.solvers.interior_point.process_noise import NoisyRiccatiSchur
from dmpc.solvers.interior_point.riccati_schur import RiccatiSchur
from dmpc.solvers.interior_point.staged_matrices import Pattern, StagedMatrices
from dmpc.solvers.interior_point.tiling import Tiling
from dmpc.solvers.staged import StagedSolver
from tests.support.oracle import judge
from tests.support.random_cases import in_other_units, random_case
from tests.support.ranks import needs_mpi, run_module
from tests.support.scheduled_cases import scheduled_case

pytestmark = pytest.mark.filterwarnings("ignore:.*no effect")


@pytest.fixture(params=["direct", "riccati"])
def linear_solver(request, monkeypatch):
    monkeypatch.setattr(CostModel, "direct", request.param == "direct")


@pytest.fixture
def never_stacked(monkeypatch):
    def stacked(*arguments):
        pytest.fail("the central path failed")

    monkeypatch.setattr("dmpc.solvers.staged.diagnose", stacked)


def staged_problem(seed, coupled):
    """A problem with meters, rows and matrices that vary, and every kind of subsystem's shape."""
    case = scheduled_case(seed, ("meters", "matrices", "moves", "rows"), most=12, chance=0.6)
    if not coupled:
        case.couplings = []
        for matrices in (case.given.get(name, {}) for name in "AB"):
            for pair in [key for key in matrices if isinstance(key, tuple)]:
                del matrices[pair]
    mpc = case.controller(method="interior-point", max_iter=1)
    mpc.solve(case.x, **case.given)
    return mpc._planner.solver.qp


def dense(qp, pattern):
    """G in the layout of `StagedMatrices`, written out from the definition of a `StagedQP`."""
    G = np.zeros((len(qp.lower), pattern.stride, qp.owned, pattern.stride))
    rows = np.arange(len(qp.lower)).repeat(np.diff(qp.row_start))
    for row, column, value in zip(rows, qp.column, qp.value, strict=True):
        for t in range(column % 2, qp.steps):
            G[row, t, column // 2, t - column % 2] += value[min(t, len(value) - 1)]
    return G.reshape(len(qp.lower) * pattern.stride, -1)


@pytest.mark.parametrize("seed", range(12))
def test_products_and_sweeps_against_dense_algebra(seed):
    qp, rng = staged_problem(seed, coupled=False), np.random.default_rng(seed)
    pattern = Pattern(qp)
    matrices, G = StagedMatrices(pattern), dense(qp, pattern)
    matrices.set_entries(qp.value)
    n, real = matrices.n, np.arange(len(matrices.diagonals)) % pattern.stride < qp.steps
    x = rng.normal(size=len(real)) * real
    assert matrices.rows(x[:n])[real[n:]] == pytest.approx((G @ x[:n])[real[n:]])
    assert matrices.magnitudes.columns(x[n:]) == pytest.approx(np.abs(G).T @ x[n:])

    diagonal = 10 ** rng.uniform(-3, 3, len(real))
    diagonal[n:][pattern.is_dynamics.repeat(pattern.stride)] = 0.0
    factorisation, found = RiccatiSchur(matrices, Tiling(pattern)), np.zeros(len(real))
    factorisation.set_entries(qp.value)
    factorisation.factor(diagonal, True)
    factorisation.solve(x, found, Effort(math.inf))
    K = np.block([[np.diag(diagonal[:n]), G.T], [G, -np.diag(diagonal[n:])]])[real][:, real]
    assert factorisation.exact
    assert found[real] == pytest.approx(np.linalg.solve(K, x[real]), rel=1e-6, abs=1e-7)


def closed_loop(seed, steps=4, noise=1e-2):
    """The largest error of a warm-started input, as a share of the promise."""
    case, rng, worst = random_case(seed), np.random.default_rng(seed), 0.0
    case.x = case.x * (1 + seed % 3)
    posed, unit = in_other_units(case, seed)
    mpc = posed.controller(method="interior-point")
    for _ in range(steps):
        answer = judge(case)
        plan = mpc.solve(posed.x, **posed.given)
        assert answer.status in (plan.status, "unsure")
        if answer.status != "solved":
            break
        error = np.abs(mpc.step(posed.x, **posed.given) / unit - answer.inputs[:, 0])
        first = np.abs(plan.inputs[:, 0] / unit - answer.inputs[:, 0])
        worst = max(worst, (np.maximum(error, first) / case.promise(answer.inputs)).max())
        x = answer.states[:, 1] * (1 + noise * rng.normal(size=len(case.x)))
        case = dataclasses.replace(case, x=x, given=case.given | {"u_prev": answer.inputs[:, 0]})
        posed = in_other_units(case, seed)[0]
    return worst


def test_warm_starts_keep_the_promise_in_any_units(linear_solver):
    assert 0 < max(closed_loop(seed) for seed in range(12)) <= 1


def first_step(net, horizon):
    """The keywords of a plant's first step."""
    given = plants.schedules(net, 1, horizon)
    given.pop("preview", None)
    return given


@pytest.mark.parametrize("R", [0.001, 0])
def test_a_fleet_is_exact_without_a_krylov_method_and_has_the_stacked_cost(R, never_stacked):
    net = plants.ev_fleet(60, R=R)
    mpc, x, given = dmpc.MPC(net, 48), plants.start(net), first_step(net, 48)
    plan, solver = mpc.solve(x, **given), mpc._planner.solver
    assert solver.dual_cg is None and not solver.interior_point.cost_model.direct
    assert plan.iterations <= 20 and solver.interior_point.set_up().krylov_iterations <= 10
    assert plan.cost == pytest.approx(dmpc.solve(mpc.problem(x, **given)).objective, rel=1e-5)
    assert mpc.solve(x, **given).iterations <= 3


def test_chains_are_factorised_and_lattices_swept():
    def direct(net, horizon):
        return dmpc.MPC(
            net, horizon, method="newton"
        )._planner.solver.interior_point.cost_model.direct

    assert direct(plants.platoon(64), 20) and direct(plants.building(4), 300)
    assert not direct(plants.building(64), 48) and not direct(plants.mass_grid(256), 20)


def pinned_mesh(size, speed, spare):
    """Masses whose forces can do little more than hold them, under a speed limit."""
    net = plants.mass_grid(size)
    x, system = plants.start(net), net.to_statespace()
    holding = np.abs((system.A @ x)[1::2] / system.B[1::2].diagonal())
    for name, most in zip(net.names, spare * holding + 0.01, strict=True):
        net.update(name, x_min=[-4, -speed], x_max=[4, speed], u_min=-most, u_max=most)
    return net, x


def test_process_noise_keeps_a_pinned_mesh_solvable(monkeypatch, never_stacked):
    net, x = pinned_mesh(49, 0.1, 1.02)
    monkeypatch.setattr(CostModel, "direct", True)
    exact = dmpc.MPC(net, 12, method="newton", tol=1e-6).solve(x).inputs[:, 0]
    monkeypatch.setattr(CostModel, "direct", False)
    monkeypatch.setattr("dmpc.solvers.interior_point.kkt._SLOW", 5)
    mpc = dmpc.MPC(net, 12, method="newton")
    spans = 2 * np.concatenate([net[name]["u_max"] for name in net.names])
    assert (np.abs(mpc.step(x) - exact) <= 1e-4 * spans).all()
    factorisation = mpc._planner.solver.interior_point.set_up().factorisation
    assert isinstance(factorisation, NoisyRiccatiSchur) and factorisation.noisy


def test_a_large_conflict_is_proved_on_its_suspects_alone(monkeypatch):
    net, x = pinned_mesh(100, 0.5, 2.0)
    net.update("mass45", u_min=-1e-3, u_max=1e-3, x_min=[-4, -1e-3], x_max=[4, 1e-3])
    monkeypatch.setattr(diagnosis, "_SMALL", 100)
    monkeypatch.setattr(diagnosis, "Stacked", None)
    mpc = dmpc.MPC(net, 10, method="newton")
    solver, found = mpc._planner.solver, []
    monkeypatch.setattr(
        solver,
        "solve",
        lambda *a: found.append((a[0].copy(), StagedSolver.solve(solver, *a))) or found[-1][1],
    )
    plan = mpc.solve(x)
    assert plan.status == "infeasible" and {c.name for c in plan.conflicts} == {"mass45"}

    past, (rows, bounds, margin) = found[0][0], found[0][1].certificate
    stacking = Stacking(solver.qp, rows.shape[1])
    qp, y, w = stacking.qp(solver.qp, past), stacking.rows(rows), stacking.variables(bounds)
    assert qp.G.T @ y + w == pytest.approx(0, abs=1e-9 * np.abs(y).max())
    total = sum(
        a[a != 0] @ np.where(a > 0, hi, lo)[a != 0]
        for a, lo, hi in ((y, qp.lower, qp.upper), (w, qp.lb, qp.ub))
    )
    assert total == pytest.approx(-margin) and margin > 0


@pytest.mark.parametrize(
    ("short", "status"), [(0, "solved"), (3e-8, "solved"), (1e-4, "infeasible")]
)
def test_a_marginal_conflict_with_a_deadline_does_not_grow(short, status, linear_solver):
    """Falling prices tempt a linear program to use up any room that it is given."""
    net = dmpc.Network(dt=1)
    for name in "ab":
        net.add(name, A=1, B=1, Q=0, R=0, u_min=0, u_max=1)
    net.meter("site", u={"a": 1, "b": 1}, upper=1.5)
    mpc, x = dmpc.MPC(net, 40), np.array([-short, 0])
    for k in range(40 if status == "solved" else 1):
        need = np.where(np.arange(k + 1, k + 41) == 40, [[40], [10]], -np.inf)
        given = {"x_min": need, "buy": {"site": 2 - np.arange(k, k + 40) / 50}}
        assert mpc.solve(x, **given).status == status
        x = x + (mpc.step(x, **given) if status == "solved" else 0)
    assert status != "solved" or x == pytest.approx([40, 10], abs=1e-6)


def test_auto_remembers_a_hand_over_and_returns_to_dual_cg(capsys):
    net = plants.platoon(16)
    mpc = dmpc.MPC(net, 20, verbose=True)
    run = dmpc.simulate(mpc, plants.start(net), steps=70)
    solves = capsys.readouterr().out.split("dmpc:")[1:]
    straight = ["straight to the interior-point method" in log for log in solves]
    assert not straight[0] and "interior point" in solves[0]
    assert sum(straight[:20]) >= 12 and not any(straight[-10:])
    assert set(run.status) == {"solved"} and mpc.plan.method == "dg-fast"


def test_a_copy_has_learnt_the_same(linear_solver):
    net = plants.building(9)
    mpc, x, given = dmpc.MPC(net, 24), plants.start(net), first_step(net, 24)
    mpc.step(x, **given | {"buy": {name: 1e3 * p for name, p in given["buy"].items()}})
    twin = pickle.loads(pickle.dumps(mpc))
    assert np.array_equal(twin.step(x, **given), mpc.step(x, **given))


def test_the_size_check_counts_the_methods_own_memory(monkeypatch):
    monkeypatch.setattr("dmpc._memory._headrooms", lambda: [(100_000_000, "")])
    dmpc.MPC(plants.mass_grid(100), 1000, method="dual-cg")
    with pytest.raises(MemoryError, match="a horizon of 1,000 steps"):
        dmpc.MPC(plants.mass_grid(100), 1000, method="interior-point")


@needs_mpi
def test_ranks_share_out_a_fleet_and_a_building():
    assert run_module(2, "tests.solvers.staged_ranks").stdout.count("passed") == 2


@pytest.mark.parametrize("plant", ["ev_fleet", "building"])
def test_two_cores_agree_with_one(plant, monkeypatch):
    monkeypatch.setattr("dmpc._jit.cores._LEAST_PART", 100)
    monkeypatch.setattr(
        "dmpc.mpc.options.Options.thread_count", property(lambda self: self.threads)
    )
    net = getattr(plants, plant)(36)
    one, two = (dmpc.MPC(net, 48, threads=count) for count in (1, 2))
    x, given = plants.start(net), first_step(net, 48)
    assert two.step(x, **given) == pytest.approx(one.step(x, **given), abs=1e-5)
    cores = two._planner.solver.interior_point.set_up().matrices.cores
    assert cores.count == 2 and len(cores._pool._threads) == 1


@pytest.mark.parametrize("size", [1e8, 1e13, 1e17])
def test_huge_multipliers_of_redundant_limits_excuse_no_gap(size, linear_solver):
    """The idle car is pinned by its bounds alone, so its rows admit any multipliers."""
    net = dmpc.Network(dt=1)
    net.add("idle", A=1, B=1, Q=0, R=0, u_min=0, u_max=0, x_min=1, x_max=1)
    net.add("busy", A=1, B=1, Q=0, R=0, u_min=0, u_max=1)
    given = {"u_price": {"busy": [3, 1, 2]}, "x_min": {"busy": [0, 0, 1.5]}}
    mpc = dmpc.MPC(net, 3)
    mpc.solve([1, 0], **given | {"u_price": {"busy": [1, 2, 3]}})
    mpc._planner.solver.iterate.multipliers[0] = size
    plan = mpc.solve([1, 0], **given)
    assert plan.status == "solved" and plan.inputs[1] == pytest.approx([0, 1, 0.5], abs=1e-4)


@pytest.mark.parametrize("far", [1e3, 1e4, 1e6])
@pytest.mark.parametrize("method", ["auto", "interior-point"])
def test_another_subsystems_price_and_cost_excuse_no_unweighted_input(far, method):
    net = dmpc.Network(dt=1)
    net.add("a", A=0.9, B=1, Q=1, R=0, u_min=-1, u_max=1, x_min=0)
    net.add("b", A=1, B=1, Q=1, R=0, u_min=-1, u_max=1, u_price=1e-3)
    assert dmpc.MPC(net, 10, method=method).step([0.5, far]) == pytest.approx([-0.45, -1], abs=2e-4)
