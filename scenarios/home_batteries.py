"""Homes with solar panels and batteries share one meter, which has prices and a peak charge.

A battery's inputs are its charging and its discharging power, and it keeps 95% each way. In closed
loop the controller knows the loads and the prices over its horizon, and nothing beyond it.
"""

import os
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

import dmpc
from dmpc._types import Array
from dmpc.display.text import count, printable
from plants._common import generator, signals
from scenarios import billing
from scenarios.billing import Schedule, Tariff, report
from scenarios.reading.numbers import read_numbers
from scenarios.reading.table import Table, in_other_unit, read_table, same_name
from scenarios.reading.times import Times, read_times

OPTIONS = ("data", "capacity", "max_power", "peak_price", *billing.SPELLING)
EFFICIENCY = 0.95
_SIGNALS = signals(states={"energy": "kWh"}, inputs={"charge": "kW", "discharge": "kW"})
_HOUR = np.timedelta64(1, "h")
_COLUMNS = {"time": "time(stamp)?|date(time)?", "price": "price((eur|usd|gbp|chf)?(per)?kwh)?"}


class District:
    """The homes' loads less their solar power in kW, and the tariff: from a file, or generated."""

    def __init__(
        self,
        size: int | None = None,
        steps: int | None = None,
        *,
        data: str | os.PathLike[str] | None = None,
        capacity: float = 6.4,
        max_power: float = 5.0,
        peak_price: float = 5.0,
        **spelling: str | None,
    ) -> None:
        billing.check_amounts(capacity=capacity, max_power=max_power, peak_price=peak_price)
        billing.check_source(data, size, **spelling)
        if data is None:
            steps = steps or 168
            found = _generate(size or 8, steps)
        else:
            found = _read(data, **spelling)
        self.names, self.times, price, loads, self.notes = found
        self.steps, self.load, self.capacity = steps or len(price), loads.sum(axis=0), capacity
        if self.steps > len(price):
            raise ValueError(f"--steps is {steps:,}, but {data} has {count(len(price), 'row')}")
        period = float((self.times.instants[1] - self.times.instants[0]) / _HOUR)
        self.tariff = Tariff(price, peak_price, period)
        self.net = net = dmpc.Network(period)
        gains = [period * EFFICIENCY, -period / EFFICIENCY]
        limits: dict[str, Any] = {"x_min": 0, "x_max": capacity, "u_min": 0, "u_max": max_power}
        for k in range(len(self.names)):
            net.add(f"home{k + 1}", A=1, B=gains, Q=0, R=0, **limits, **_SIGNALS)
        net.meter("district", u={name: [1, -1] for name in net.names}, sell=0, peak=peak_price)

    def schedules(self, ending: int = 1) -> dict[str, Any]:
        """The prices and the load, with `ending` columns of zeros: nothing after the run counts."""
        price, load = (np.pad(v[: self.steps], (0, ending)) for v in (self.tariff.price, self.load))
        return {
            **self.tariff._replace(price=price).schedules("district"),
            "base": {"district": load},
        }

    def schedule(self, result: dmpc.Run | dmpc.Plan) -> Schedule:
        stored, names = result.states[:, 1:], [printable(name) for name in self.names]
        listed = ", ".join(names if len(names) <= 4 else [*names[:2], "…", names[-1]])
        return Schedule(
            result,
            self.names,
            self.times.at(self.times.instants[: self.steps]),
            self.tariff,
            result.flows["district"],
            result.inputs[0::2] - result.inputs[1::2],
            stored,
            np.full(stored.shape, self.capacity),
            "energy stored",
            self.load[: self.steps],
            "Without batteries",
            [f"{count(len(names), 'home')}: {listed}", *self.notes],
        )


def run(
    size: int | None = None,
    horizon: int | None = None,
    steps: int | None = None,
    *,
    hindsight: bool = False,
    progress: bool = False,
    make: Callable[..., Any] = dmpc.MPC,
    **options: Any,
) -> Schedule:
    """The closed loop, which looks a day ahead, or with `hindsight` the best schedule of all.

    `options` holds arguments of `District` and of `MPC`.
    """
    district = District(size, steps, **billing.take(options, OPTIONS))
    net, steps = district.net, district.steps
    if hindsight:
        given = district.schedules(ending=0)
        return district.schedule(
            billing.with_hindsight(net, steps, horizon, make, options, **given)
        )
    mpc = make(net, horizon or max(round(24 / district.tariff.period), 2), **options)
    empty, given = np.zeros(net.n_x), district.schedules()
    return district.schedule(dmpc.simulate(mpc, empty, steps, progress=progress, **given))


def tune(
    size: int | None = None,
    horizons: Iterable[int] = (2, 4, 8, 12, 18, 24, 48),
    steps: int | None = None,
    **options: Any,
) -> dmpc.Sweep:
    """The same closed loop with each horizon."""
    district = District(size, steps, **billing.take(options, OPTIONS))
    net, options = district.net, options | district.schedules()
    return dmpc.tune_horizon(net, np.zeros(net.n_x), district.steps, horizons, **options)


def _generate(size: int, steps: int) -> tuple[list[str], Times, Array, Array, list[str]]:
    """Hourly summer days with an evening peak."""
    billing.check_size(size, steps)
    days, own = generator(size, 0), generator(size, 0, stream=1)
    step = np.arange(max(steps, 2))
    hour, clouds = step % 24, days.uniform(0.3, 1, len(step) // 24 + 1)[step // 24]
    usual = 0.5 + 0.6 * np.exp(-((hour - 7.5) ** 2) / 3) + 1.6 * np.exp(-((hour - 19) ** 2) / 6)
    sun = clouds * np.maximum(np.sin(np.pi * (hour - 6) / 13), 0)
    panels = own.uniform(1, 4, (size, 1))
    loads = usual * own.gamma(8, 1 / 8, (len(step), size)).T - panels * sun
    times = Times(np.datetime64("2024-07-01T00:00:00") + _HOUR * step)
    price = np.where((hour >= 16) & (hour < 21), 0.45, 0.2)
    return [f"home{k + 1}" for k in range(size)], times, price, loads, []


def _read(
    path: str | os.PathLike[str],
    dates: str | None = None,
    decimal: str | None = None,
    timezone: str | None = None,
) -> tuple[list[str], Times, Array, Array, list[str]]:
    """A file with a step a row: time, price, and a column for each home."""
    table = read_table(path, _COLUMNS)
    homes = _homes(table)
    if len(table.cells) < 2:
        raise ValueError(f"{table.path} needs two rows or more, which tell the length of a step")
    units: dict[Any, str] = {"price": "[$€£]"}
    units |= dict.fromkeys(homes, "kw")
    values = read_numbers(table, units, decimal)
    times = read_times(table, ["time"], dates, timezone, even=True)
    order = np.argsort(times.instants, kind="stable")
    gaps, lines = np.diff(times.instants[order]), table.cells.index[order]
    lengths, counts = np.unique(gaps, return_counts=True)
    usual = lengths[(counts * lengths.astype(bool)).argmax()]
    if (odd := (gaps != usual) | (gaps == np.timedelta64(0, "s"))).any():
        k = odd.argmax()
        gap, step = (f"{60 * (t / _HOUR):g} minutes" for t in (gaps[k], usual))
        problem = f"comes {gap} after line {lines[k]}, but the usual step is {step}"
        problem = problem if gaps[k] else f"is also the time of line {lines[k]}"
        hint = "; if the clocks change there, give --timezone" * (times.offsets is None)
        table.fail(lines[k + 1], "time", problem + hint)
    values = values[:, order]
    return list(homes.values()), times.at(times.instants[order]), values[0], values[1:], table.notes


def _homes(table: Table) -> dict[int, str]:
    """The headings of the columns that hold numbers, by position."""
    homes, seen = {}, set()
    for column, name in table.others.items():
        where, key = f"{table.path}, column {name!r:.60}", same_name(name)
        if not table.cells[column].str.fullmatch(r"\W*\d.*").any():
            table.notes.append(f"The column {name!r:.60} has no number, and is left out")
            continue
        if key in ("total", "sum"):
            raise ValueError(f"{where}: it would count as a home; remove or rename it")
        if in_other_unit(name):
            raise ValueError(f"{where}: a home's load must be in kW")
        if key in seen:
            raise ValueError(f"{where}: two homes have this name")
        homes[column] = name
        seen.add(key)
    if not homes:
        raise ValueError(f"{table.path} has no column for a home, besides time and price")
    return homes


if __name__ == "__main__":
    print(report(run()).summary)
