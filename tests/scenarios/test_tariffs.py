"""The scenarios with a tariff: small cases worked out by hand, and the bills on measured data."""

import csv

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pytest import approx

import dmpc
from scenarios import building, ev_charging, home_batteries
from scenarios.cli import main
from tests.support.qp_sets import DATA

CARS = """station,arrival,departure,energy_kwh
=1+1,2024-05-11 01:00,2024-05-11 03:00,4
$b^$,2024-05-11 02:00,2024-05-11 03:00,6
"""
needs_data = pytest.mark.skipif(not DATA.exists(), reason="the measured data are not here")


@pytest.fixture
def cars(tmp_path):
    (tmp_path / "cars.csv").write_text(CARS)
    return tmp_path / "cars.csv"


def test_hindsight_makes_room_for_a_car_that_the_closed_loop_does_not_know(cars):
    best, loop = (ev_charging.run(data=cars, hindsight=flag) for flag in (True, False))
    assert best.bill == approx((10, 0.6087, 6, 6 * 15.51), rel=1e-5)
    assert best.result.cost == approx(best.bill.total, rel=1e-5)
    assert_allclose(loop.flow, [0] * 12 + [2] * 12 + [8] * 12, atol=0.01)
    assert loop.result.bills["site"] == approx(loop.bill.total)
    assert loop.tariff.bill(loop.uncontrolled).peak == approx(6.6)


def test_the_controller_is_told_nothing_of_cars_to_come():
    park, other, now = ev_charging.CarPark(6, 1000), ev_charging.CarPark(6, 1000), 2 * 288 + 110
    other.visits = park.visits.take(park.visits.arrival <= now)
    assert (park.visits.arrival > now).sum() > 5
    told, otherwise = (p.closed_loop(144)["known"](now) for p in (park, other))
    for key in ("d", "u_max", "x_max", "x_price"):
        assert_array_equal(told[key], otherwise[key])
    assert told["u_max"].any()


def test_every_car_gets_its_energy_in_closed_loop():
    loop, best = (ev_charging.run(5, None, 288, hindsight=flag) for flag in (False, True))
    for station, arrival, departure, energy, most in zip(
        *ev_charging.CarPark(5, 288).visits, strict=True
    ):
        power = loop.power[station]
        assert power[arrival:departure].sum() / 12 == approx(energy, abs=1e-3)
        assert power.sum() / 12 == approx(energy, abs=1e-3) and power.max() <= most
    assert best.bill.total <= loop.bill.total < loop.tariff.bill(loop.uncontrolled).total


def test_the_tariff_follows_the_clock_and_the_weekday():
    friday = ["07:55", "08:00", "12:00", "18:00", "23:00"]
    clock = np.array([*(f"2019-03-01T{t}" for t in friday), "2019-03-02T13:00"], "datetime64[s]")
    assert ev_charging.time_of_use(clock).tolist() == [
        0.06087,
        0.07492,
        0.0869,
        0.07492,
        0.06087,
        0.06087,
    ]


def test_the_files_hold_the_schedule_and_the_bill_with_names_as_text(cars, tmp_path):
    assert (
        main(["run", "ev-charging", "--data", str(cars), "--hindsight", "--out", str(tmp_path)])
        == 0
    )
    schedule, bill = (
        list(csv.DictReader((tmp_path / f"ev-charging{suffix}.csv").read_text().splitlines()))
        for suffix in ("", "-bill")
    )
    assert schedule[12]["time"] == "2024-05-11 01:00:00"
    assert sum(float(row["'=1+1_kw"]) for row in schedule) / 12 == approx(4, abs=1e-4)
    assert float(bill[0]["bill"]) == approx(0.6087 + 6 * 15.51, rel=1e-5)


@pytest.mark.parametrize("hindsight", [True, False])
def test_a_battery_saves_a_surplus_for_the_dear_step(tmp_path, hindsight):
    rows = ["time,price,a", "2024-01-01 00:00,0.2,-2", "2024-01-01 00:30,0.5,3"]
    (tmp_path / "home.csv").write_text("\n".join(rows))
    found = home_batteries.run(
        data=tmp_path / "home.csv", hindsight=hindsight, peak_price=0, max_power=2
    )
    assert_allclose(found.flow, [0, 3 - 2 * 0.95**2], atol=2e-3)
    assert found.bill.total == approx(0.5 * 0.5 * (3 - 2 * 0.95**2), abs=1e-3)


def test_the_building_heats_ahead_of_the_dear_hours_and_is_comfortable():
    run = building.run(2, 24, steps=96)
    air = run.states[::2]
    assert run.solved and air[:, 64:84].min() > 20.8 and air[:, 88].max() < 20.5
    assert run.flows["riser1"][58:62] == approx(3, abs=1e-3)
    assert run.flows["riser1"][62:88].mean() < 1.8


@needs_data
@pytest.mark.parametrize(
    ("hours", "bill", "peak", "without"),
    [(168, 534.08307, 18.2936, 831.093), (672, 1944.3758, 30.0423, 3104.716)],
)
def test_the_seventeen_homes(hours, bill, peak, without):
    found = home_batteries.run(steps=hours, data=DATA / "homes/net_load.csv", hindsight=True)
    assert (found.bill.total, found.result.cost) == approx((bill, bill), abs=1e-4)
    assert found.bill.peak == approx(peak, abs=1e-4)
    assert found.tariff.bill(found.uncontrolled).total == approx(without, abs=1e-3)


@needs_data
def test_the_month_of_charging_at_once():
    park = ev_charging.CarPark(data=DATA / "ev_sessions/caltech_2019_03.csv")
    assert (park.stations, len(park.visits.energy)) == (47, 954)
    bill = park.tariff.bill(park.visits.at_once(park.steps))
    assert (bill.imported, bill.peak, bill.total) == approx((8890.17, 99, 2187.05), abs=0.01)


@needs_data
def test_a_car_without_laxity_does_not_spoil_a_warm_started_plan():
    """Its limits leave no interior, so their multipliers have no bound. It arrives at step 745."""
    park = ev_charging.CarPark(steps=750, data=DATA / "ev_sessions/caltech_2019_03.csv")
    mpc, given = dmpc.MPC(park.net, 144), park.closed_loop(144)
    dmpc.simulate(mpc, np.zeros(47), 56, start=690, paid={"site": 22.6}, **given)
    assert mpc.plan.cost == approx(358.71197, rel=1e-4)  # by HiGHS
