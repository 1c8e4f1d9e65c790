"""The benchmark plants against their equations and their published figures."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import plants
from dmpc import Network
from dmpc.model.matrices import stack

SIZED = [
    plants.mass_chain,
    plants.mass_grid,
    plants.power_grid,
    plants.platoon,
    plants.mixed_network,
]


def edges(net):
    place = {name: k for k, name in enumerate(net.names)}
    return {(place[s], place[t]) for t, sources in net._incoming.items() for s in sources}


def both_ways(pairs):
    return {*pairs, *(pair[::-1] for pair in pairs)}


@pytest.mark.parametrize("plant", SIZED)
@pytest.mark.parametrize("size", [1, 2, 7])
def test_any_size_works_and_the_seed_decides(plant, size):
    first, again, other = plant(size), plant(size, seed=0), plant(size, seed=1)
    assert len(first) == size and first.dt > 0 and first.n_u > 0
    assert plants.start(first).shape == (first.n_x,)
    assert_array_equal(stack(first).A.data, stack(again).A.data)
    assert not np.array_equal(stack(first).A.data, stack(other).A.data)


@pytest.mark.parametrize("plant", SIZED)
def test_a_bad_size_or_seed_is_named(plant):
    for size in (0, -1, 2.5, True, 10**12):
        with pytest.raises((ValueError, TypeError), match="size"):
            plant(size)
    for seed in (-1, None):
        with pytest.raises((ValueError, TypeError), match="seed"):
            plant(2, seed)


def test_the_graphs():
    assert edges(plants.mass_chain(3)) == both_ways([(0, 1), (1, 2)])
    assert edges(plants.platoon(3)) == {(0, 1), (1, 2)}
    for plant in (plants.mass_grid, plants.power_grid):
        assert edges(plant(5)) == both_ways([(0, 1), (1, 2), (3, 4), (0, 3), (1, 4)])
        assert len(edges(plant(16))) == 2 * 24
    assert plants.power_network(3).names == ("area1", "area2", "area3", "area5")
    assert edges(plants.power_network(3)) == both_ways([(0, 1), (1, 2), (1, 3)])
    assert edges(plants.power_network(2)) == both_ways([(0, 1), (1, 2), (2, 3), (3, 4), (1, 4)])


def test_the_masses_are_their_equations_held_mass_by_mass():
    grid, mass = plants.mass_grid(7, seed=3), np.random.default_rng([3, 0]).uniform(0.7, 1.3, 7)
    net = Network(0)
    for i, m in enumerate(mass):
        degree = sum(target == i for _, target in edges(grid))
        net.add(
            str(i), [[0, 1], [-(0.2 + degree) / m, -(0.05 * m + 0.15 * degree) / m]], [0, 1 / m]
        )
    for j, i in edges(grid):
        net.couple(source=str(j), target=str(i), A=[[0, 0], [1 / mass[i], 0]])
    for got, wanted in zip(stack(grid), stack(net.sample(0.25)), strict=True):
        assert_allclose(got.toarray(), wanted.toarray(), atol=1e-14)


@pytest.mark.parametrize("scenario", [1, 2, 3])
def test_each_area_can_carry_its_own_load_and_only_angle_differences_matter(scenario):
    A, B, _, E = stack(plants.power_network(scenario, sampling=None))
    loads = np.linspace(-1, 2, B.shape[1])
    x = np.kron(loads, [0, 0, 1, 1]) + np.tile([0.3, 0, 0, 0], len(loads))
    assert_allclose(A @ x + (B + E) @ loads, 0, atol=1e-12)


@pytest.mark.parametrize(
    ("phase", "zeros", "time_constants"),
    [
        ("minimum", [-0.060, -0.018], [62, 23, 90, 30]),
        ("non-minimum", [-0.057, 0.013], [63, 39, 91, 56]),
    ],
)
def test_the_tank_has_its_published_zeros_and_time_constants(phase, zeros, time_constants):
    net = plants.quadruple_tank(phase, dt=0)
    model = net.to_statespace()
    assert_allclose(np.sort(model.zeros()), zeros, rtol=0.05)
    assert_allclose(-1 / model.A.diagonal(), time_constants, rtol=0.05)

    plant, levels = plants.quadruple_tank_plant(phase), plants.start(net)
    voltages = np.tile(net["left"]["u_op"], 2)
    assert abs(plant.dynamics(0, levels, voltages)).max() < 0.01
    linear = plant.linearize(levels, voltages)
    for key in "ABC":
        assert_allclose(getattr(linear, key), getattr(model, key), atol=1e-7)


def test_the_aircraft_is_unstable():
    assert abs(plants.afti16().to_statespace().poles()).max() == pytest.approx(1.313, abs=1e-3)


def test_the_starts_fill_their_documented_ranges():
    for net, spread in ((plants.mass_chain(200), [1, 0]), (plants.platoon(200), [3, 0.5, 0])):
        states = plants.start(net).reshape(200, -1)
        assert_allclose([states.max(axis=0), -states.min(axis=0)], [spread, spread], rtol=0.05)
        assert (abs(states) <= spread).all()
    net.add("mine", A=1)
    with pytest.raises(ValueError, match="'mine' is not from a benchmark plant"):
        plants.start(net)


def test_unknown_options_are_named():
    with pytest.raises(ValueError, match="scenario must be"):
        plants.power_network(4)
    with pytest.raises(ValueError, match="sampling must be"):
        plants.power_network(sampling="zoh")
    with pytest.raises(ValueError, match="phase must be"):
        plants.quadruple_tank("min")
