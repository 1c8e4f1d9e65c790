"""The benchmark plants against their equations and their published figures."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import plants
from dmpc import MPC, Network, simulate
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


@pytest.mark.parametrize("R", [0.001, 0])
def test_each_car_charges_only_while_it_is_there_and_leaves_with_its_need(R):
    net = plants.ev_fleet(6, seed=2, R=R)
    run = simulate(MPC(net, 48), plants.start(net), 34, **plants.schedules(net, 34))
    for name, (arrival, departure, need) in net.visits.items():
        assert 0 <= arrival < 10 and 24 <= departure < 32 and 20 <= need <= 40
        assert run[name].states[0, departure] == pytest.approx(need, abs=1e-3)
        assert not np.delete(run[name].inputs[0], range(arrival, departure)).any()
    hour, flow = 16 + np.arange(34) / 2, run.inputs.sum(axis=0)
    assert (flow <= 6 * (3 - 0.5 * np.cos(np.pi * (hour - 19) / 12)) + 1e-4).all()
    price = 0.1 + 0.05 * np.cos(np.pi * (hour - 18) / 12)
    assert run.bills["site"] == pytest.approx(price @ flow)


def test_schedules_follow_the_seed_and_the_cars_that_are_left():
    net = plants.ev_fleet(3, seed=1)
    needs = plants.schedules(net)["x_min"]
    assert not np.array_equal(needs, plants.schedules(plants.ev_fleet(3))["x_min"])
    net.remove("car1")
    assert_array_equal(plants.schedules(net)["x_min"], needs[1:])
    assert plants.schedules(plants.platoon(2)) == {}
    assert_array_equal(plants.schedules(MPC(net, 2).network)["x_min"], needs[1:])
    net.add("car9", A=1)
    with pytest.raises(ValueError, match="only of the cars that ev_fleet made"):
        plants.schedules(net)


def test_a_building_without_heat_settles_at_the_outdoor_temperature():
    net = plants.building(5)
    A, _, _, E = stack(net)
    assert_allclose(A @ np.full(10, 7.0) + E @ np.full(5, 7.0), 7)
    assert edges(net) == edges(plants.mass_grid(5))
    assert [net[name]["upper"][0] for name in ("riser1", "riser2")] == [4.5, 3]
    given = plants.schedules(net)
    assert given["x_min"][0, [15, 16, 35, 36]].tolist() == [16, 21, 21, 16]
    assert given["buy"]["riser2"][[13, 14, 39, 40]].tolist() == [0.05, 0.15, 0.15, 0.05]
    assert_allclose(given["d"][0, [6, 30]], [-3, 7])


def test_a_gate_lowers_the_pool_above_at_once_and_raises_its_own_after_the_dead_time():
    net, model = plants.canal(2), plants.canal(2, dt=0)
    net.update("pool1", u_min=1, u_max=1)
    net.update("pool2", u_min=0.6, u_max=0.6)
    run = simulate(MPC(net, 10), [0, 0], 12, u_prev=[1, 0.5])
    rise, delay = ([np.ravel(model[j][key])[0] for j in net.names] for key in ("B", "delay"))
    assert 8 < delay[1] < 40 and delay[1] % 5
    assert_allclose(run.states[0], -0.1 * rise[0] * run.time, atol=1e-9)
    assert_allclose(run.states[1], 0.1 * rise[1] * np.maximum(run.time - delay[1], 0), atol=1e-9)


@pytest.mark.parametrize("plant", [*SIZED, plants.ev_fleet, plants.building, plants.canal])
def test_signals_have_names_and_units(plant):
    for net in (plant(3), plants.afti16(), plants.quadruple_tank()):
        for name in net.names:
            names = [*net[name]["states"], *(net[name]["inputs"] or ())]
            assert len(names) == sum(net[name]["B"].shape)
            assert name.startswith("unit") or set(names) <= set(net[name]["units"])


def test_unknown_options_are_named():
    with pytest.raises(ValueError, match="scenario must be"):
        plants.power_network(4)
    with pytest.raises(ValueError, match="sampling must be"):
        plants.power_network(sampling="zoh")
    with pytest.raises(ValueError, match="phase must be"):
        plants.quadruple_tank("min")
