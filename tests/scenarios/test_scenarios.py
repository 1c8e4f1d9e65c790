"""The scenarios against published figures and against what each is meant to show."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy.optimize import minimize

import dmpc
import plants
from scenarios import (
    afti16,
    canal,
    mass_chain,
    mass_grid,
    noisy_platoon,
    platoon,
    plug_and_play,
    power_grid,
    power_network,
    quadruple_tank,
)


@pytest.mark.parametrize(
    ("model", "plant", "eta", "phi"),
    [
        ("exact", "exact", 0.0248777963, 0.0029550923),
        ("sparse", "exact", 0.0249013520, 0.0028369573),
        ("sparse", "sparse", 0.0251555322, 0.0031342919),
    ],
)
def test_hycon2_indices(model, plant, eta, phi):
    run = power_network.run(model=model, plant=plant)
    assert power_network.indices(run) == approx((eta, phi), rel=1e-4)


def test_areas_join_and_leave_as_if_the_controller_were_built_anew():
    stages = plug_and_play.run()
    assert [len(names) for names, _ in stages] == [4, 5, 4]
    assert all(stage.solved for _, stage in stages)
    (_, first), (_, second), (_, third) = stages
    assert_allclose(second.states[:, 0], np.r_[first.states[:, -1], np.zeros(4)])
    assert_allclose(third.states[:, 0], np.delete(second.states[:, -1], range(12, 16)))
    for scenario, stage, loads in (
        (2, second, [0.15, -0.15, 0, 0, 0]),
        (3, third, [0.15, -0.15, 0, 0.18]),
    ):
        fresh = dmpc.MPC(plants.power_network(scenario), 15, terminal="equality")
        u = fresh.step(stage.states[:, 0], **power_network.targets(np.c_[loads]))
        assert_allclose(stage.inputs[:, 0], u, atol=2e-4)
    assert_allclose(third.inputs[:, -1], [0.15, -0.15, 0.12, 0.18], atol=1e-3)


@pytest.mark.parametrize("phase", ["minimum", "non-minimum"])
def test_the_nonlinear_tank_ends_without_offset(phase):
    run = quadruple_tank.run(steps=400, phase=phase)
    assert run.solved and run.estimates is not None
    assert_allclose(run.states[[0, 2], -1] - run.states[[0, 2], 0], 1, atol=1e-3)
    assert_allclose(quadruple_tank.errors(run), 0, atol=1e-3)


@pytest.mark.parametrize(
    ("scenario", "size", "limit"),
    [(mass_chain, 9, 0.5), (mass_grid, 9, 0.5), (power_grid, 36, 0.12), (platoon, 6, 2)],
)
def test_regulation_saturates_and_comes_to_rest(scenario, size, limit):
    run = scenario.run(size)
    assert run.solved and run.violation.max() < 1e-3
    assert abs(run.inputs).max() == approx(limit, rel=1e-3)
    assert abs(run.states[:, -1]).max() < 0.05 * abs(run.states[:, 0]).max()


def test_the_gates_open_before_the_orders_and_the_levels_stay_near():
    run = canal.run(3, steps=70)
    assert run.solved and abs(run.states[:, 36:]).max() < 0.02
    assert run.inputs[2, 46] > 0.6  # the last pool's order starts at step 48
    assert_allclose(run.inputs[2, 65], 0.8, atol=0.03)


def test_noise_defeats_hard_limits_but_not_soft_ones():
    net = plants.platoon(16)
    with pytest.raises(dmpc.SolveError) as failure:
        dmpc.simulate(dmpc.MPC(net, 20), plants.start(net), 1000, process_noise=noisy_platoon.NOISE)
    assert failure.value.plan.status == "infeasible"
    run = noisy_platoon.run(steps=1000)
    assert run.solved and 0 < run.violation.max() < 0.5


@pytest.mark.parametrize(("soft", "excess"), [(None, 1e-4), (1e6, 5e-3)])
def test_the_aircraft_tracks_its_pitch_at_the_limit_of_its_angle_of_attack(soft, excess):
    run = afti16.run(soft=soft)
    assert run.solved
    assert_allclose(run.states[3, [50, 100]], [10, 0], atol=0.1)
    assert abs(run.states[1]).max() == approx(0.5, abs=excess)


@pytest.mark.parametrize("seed", range(3))
def test_the_mixed_network_stays_feasible_with_its_limits_in_use(seed):
    net = plants.mixed_network(24, seed)
    run = dmpc.simulate(dmpc.MPC(net, 20), plants.start(net, seed), 40, input_noise=0.05)
    assert run.solved
    at_limit = np.zeros(40, bool)
    for supply in net._joint.values():
        drawn = sum(row @ run[name].inputs for name, row in supply.u.items())[0]
        at_limit |= np.minimum(drawn - supply.lower, supply.upper - drawn) < 1e-3
    assert at_limit.all()
    assert (abs(run.inputs).max(), abs(np.diff(run.inputs)).max()) == approx((0.5, 0.25), rel=1e-3)


def test_a_long_route_pays_for_both_of_its_links():
    problem = plants.network_utility([[0, 1], [0], [1]], capacities=[1, 1, 5])
    result = dmpc.solve(problem)
    assert_allclose(result.z, [1 / 3, 2 / 3, 2 / 3], atol=1e-5)
    assert_allclose(result.mu, [1 / 3, 1 / 3, 0], atol=1e-5)


@pytest.mark.parametrize("method", ["auto", "dg"])
@pytest.mark.parametrize("size", [1, 2, 25])
def test_random_utility_problems_agree_with_slsqp(size, method):
    problem = plants.network_utility(size, seed=size)
    weights, routes = -problem.to_qp()["q"], problem.C.toarray()
    judge = minimize(
        lambda r: weights @ (r**2 / 2 - r),
        np.zeros(size),
        method="SLSQP",
        bounds=[(0, 1)] * size,
        constraints={"type": "ineq", "fun": lambda r: problem.c - routes @ r},
        tol=1e-12,
    )
    result = dmpc.solve(problem, method=method)
    assert result.status == "solved"
    assert_allclose(result.z, judge.x, atol=1e-4)


@pytest.mark.parametrize(
    ("sources", "capacities", "message"),
    [
        ([[0], []], None, "source 1: a route"),
        ([[-1]], None, "source 0: a route"),
        ([0, 1], None, "source 0: a route"),
        ([[2]], [1, 1], "uses link 2"),
        (3, [1, -1], "capacities"),
        (3, [np.nan], "capacities"),
        (0, None, "positive integer"),
    ],
)
def test_a_bad_utility_problem_is_named(sources, capacities, message):
    with pytest.raises(ValueError, match=message):
        plants.network_utility(sources, capacities=capacities)
