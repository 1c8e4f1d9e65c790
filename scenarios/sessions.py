"""Cars' visits to charging stations, on a grid of five minutes: generated, or read from a file."""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dmpc._types import Array, Index
from dmpc.display.text import count
from plants._common import generator
from scenarios.billing import check_size
from scenarios.reading.numbers import read_numbers
from scenarios.reading.table import read_table, same_name
from scenarios.reading.times import Times, read_times

STEP = np.timedelta64(5, "m")
PERIOD = 1 / 12  # hours
DAY = 288  # steps
_COLUMNS = {
    "station": "station(id|name)?",
    "arrival": "arrival(time)?",
    "departure": "departure(time)?",
    "energy_kwh": "energy(kwh)?",
}


class Visits(NamedTuple):
    """A car is plugged in from the step `arrival` to the one before `departure`."""

    station: Index
    arrival: Index
    departure: Index
    energy: Array  # in kWh
    power: Array  # the most, in kW

    def take(self, chosen: Any) -> "Visits":
        return Visits._make(column[chosen] for column in self)

    def at_once(self, steps: int) -> Array:
        """The total power if each car charges at full power from its arrival on."""
        total = np.zeros(steps)
        for _, arrival, departure, energy, most in zip(*self, strict=True):
            stay = total[arrival:departure]
            stay += np.clip(energy / PERIOD - most * np.arange(len(stay)), 0, most)
        return total

    def for_plans(self, stations: int, first: int, horizons: Sequence[int]) -> dict[str, Array]:
        """The schedules with limits on the energy only where a stay or a plan ends.

        What is owed only falls during a stay, so the other limits follow, and would only slow the
        solver.
        """
        given = self.schedules(stations, first, max(horizons))
        ends = given["x_max"] == 0
        ends[:, np.subtract(horizons, 1)] = True
        ends &= given["u_max"] > 0
        limits = np.where(ends, 0, -np.inf), np.where(ends, given["x_max"], np.inf)
        return given | dict(zip(("x_min", "x_max"), limits, strict=True))

    def schedules(self, stations: int, first: int, steps: int) -> dict[str, Array]:
        """For each station and step from `first` on: the energy that arrives, the most power, and
        the most energy that may still be owed after the step if the car is to get it in time.
        """
        begin, end = (np.clip(k, first, first + steps) for k in (self.arrival, self.departure))
        car = np.repeat(np.arange(len(begin)), end - begin)
        step = np.arange(len(car)) + (end - np.cumsum(end - begin))[car]
        present = self.take(car)
        reachable = PERIOD * present.power * (present.departure - step - 1)
        values = {
            "d": present.energy * (step == present.arrival),
            "u_max": present.power,
            "x_max": np.minimum(present.energy, reachable),
        }
        place = present.station * steps + step - first
        return {
            key: np.bincount(place, value, stations * steps).reshape(stations, steps).astype(float)
            for key, value in values.items()
        }


class Sessions(NamedTuple):
    """The stations' names, their visits, and the clock, whose step 0 is at midnight."""

    names: list[str]
    visits: Visits
    clock: Times
    start: np.datetime64
    notes: list[str]

    def times(self, steps: int) -> Times:
        return self.clock.at(self.start + STEP * np.arange(steps))


def generate(stations: int, days: int, max_power: float, seed: int = 0) -> Sessions:
    """A workplace's car park from a Monday on. A station has a car on most days."""
    rng = generator(stations, seed)
    check_size(stations, days * DAY)
    day, station = np.nonzero(rng.random((days, stations)) < 0.85)
    if not len(day):
        day, station = np.zeros((2, 1), int)
    hour = np.clip(rng.normal(9.5, 2, len(day)), 5, 14)
    stay, energy = rng.uniform(2, 9.5, len(day)), rng.uniform(3, 13, len(day))
    arrival, departure = (DAY * day + (h / PERIOD).astype(int) for h in (hour, hour + stay))
    names, start = (
        [f"station{k + 1}" for k in range(stations)],
        np.datetime64("2024-01-01T00:00:00"),
    )
    visits = Visits(station, arrival, departure, energy, np.full(len(day), max_power))
    return _within_reach(Sessions(names, visits, Times(np.array([start])), start, []))


def read(
    path: str | os.PathLike[str],
    max_power: float,
    dates: str | None = None,
    decimal: str | None = None,
    timezone: str | None = None,
) -> Sessions:
    """A file with a session a row: station, arrival, departure and energy_kwh."""
    table = read_table(path, _COLUMNS)
    labels = table.cells["station"]
    table.require(labels != "", "station", "")
    _, first, station = np.unique(
        np.array([same_name(label) for label in labels], object), True, True
    )
    (energy,) = read_numbers(table, {"energy_kwh": "kwh"}, decimal)
    table.require(energy >= 0, "energy_kwh", "is negative")
    clock = read_times(table, ["arrival", "departure"], dates, timezone)
    arrives, leaves = np.split(clock.instants, 2)
    table.require(leaves >= arrives, "departure", "is before the arrival")
    order = np.lexsort((leaves, arrives, station))
    earlier, later = order[:-1], order[1:]
    overlap = (station[earlier] == station[later]) & (arrives[later] < leaves[earlier])
    if overlap.any():
        line, other = (table.cells.index[k[overlap.argmax()]] for k in (later, earlier))
        table.fail(line, "arrival", f"is before the car of line {other} has left that station")

    opening = clock.local[arrives.argmin()]
    start = arrives.min() - (opening - opening.astype("datetime64[D]"))
    arrival, departure = -((start - arrives) // STEP), (leaves - start) // STEP
    span = f"{table.path} runs from {opening} to {clock.local.max()}: "
    check_size(len(first), int(departure.max()), span)
    if rounded := np.count_nonzero(((arrives - start) % STEP) + ((leaves - start) % STEP)):
        table.notes.append(f"Stays are cut to whole steps of 5 minutes in {rounded:,} of the rows")
    departure = np.maximum(departure, arrival)
    visits = Visits(station, arrival, departure, energy, np.full(len(energy), max_power))
    return _within_reach(Sessions(labels.iloc[first].tolist(), visits, clock, start, table.notes))


def _within_reach(sessions: Sessions) -> Sessions:
    """A car gets the energy that it asks for, or all that its stay allows."""
    visits = sessions.visits
    energy = np.minimum(visits.energy, PERIOD * visits.power * (visits.departure - visits.arrival))
    if short := int(np.count_nonzero(energy < visits.energy - 1e-9)):
        sessions.notes.append(
            f"{count(short, 'car')} asked for more than the stay allows, by "
            f"{(visits.energy - energy).sum():,.2f} kWh in all"
        )
    return sessions._replace(visits=visits._replace(energy=energy))
