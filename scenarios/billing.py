"""What the scenarios with a tariff share: hindsight, the bill, its files and its plot."""

import math
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import dmpc
from dmpc._types import Array
from dmpc.display.text import Summary, count, duration, printable, write_csv
from dmpc.mpc.plan import explain
from scenarios.reading.times import Times
from scenarios.report import Report

MAX_POINTS = 2_000_000  # subsystems × steps; the schedules and the record then take about 200 MB
SPELLING = ("dates", "decimal", "timezone")  # the options that say how to read a file
_SHOWN = 3  # subsystems whose energy is drawn


class Bill(NamedTuple):
    imported: float  # kWh
    energy_cost: float
    peak: float  # kW
    peak_cost: float

    @property
    def total(self) -> float:
        return self.energy_cost + self.peak_cost


class Tariff(NamedTuple):
    """The price of a kWh at each step, that of a kW of the peak, and the period in hours.

    Exports earn nothing, and cost as much as imports earn while the price is negative.
    """

    price: Array
    peak: float
    period: float

    def schedules(self, meter: str) -> dict[str, Any]:
        buy = self.period * self.price
        return {"buy": {meter: buy}, "sell": {meter: np.minimum(buy, 0)}}

    def bill(self, flow: Array) -> Bill:
        energy, price = self.period * flow, self.price[: len(flow)]
        cost = np.where(energy > 0, price, np.minimum(price, 0)) @ energy
        peak = float(flow.max(initial=0))
        return Bill(float(energy[energy > 0].sum()), float(cost), peak, self.peak * peak)


class Schedule(NamedTuple):
    """What a scenario did at each step. `result` is the run or, with hindsight, the plan."""

    result: dmpc.Run | dmpc.Plan
    names: list[str]
    times: Times
    tariff: Tariff
    flow: Array  # at the meter, in kW
    power: Array  # (subsystems, steps), in kW
    energy: Array  # after each step, in kWh
    energy_limit: Array
    energy_name: str
    uncontrolled: Array  # the flow without the controller
    uncontrolled_name: str
    notes: list[str]

    @property
    def bill(self) -> Bill:
        return self.tariff.bill(self.flow)


def take(options: dict[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    """Remove these from `options`, and return them."""
    return {name: options.pop(name) for name in names if name in options}


def check_size(subsystems: int, steps: int, context: str = "") -> None:
    if subsystems * steps > MAX_POINTS:
        raise ValueError(
            f"{context}{count(subsystems, 'subsystem')} over {count(steps, 'step')} are more than "
            f"the limit of {MAX_POINTS:,} for their product"
        )


def check_amounts(**amounts: float) -> None:
    for name, value in amounts.items():
        if not (math.isfinite(value) and value >= 0):
            raise ValueError(f"{name} must be a finite number ≥ 0, got {value!r}")


def check_source(data: object, size: int | None, **spelling: str | None) -> None:
    """Refuse options that would have no effect."""
    if data is not None and size is not None:
        raise ValueError("--size is for generated data; a --data file has its own size")
    for name, value in spelling.items():
        if data is None and value is not None:
            raise ValueError(f"--{name} says how to read a file, so it needs --data")


def with_hindsight(
    net: dmpc.Network,
    steps: int,
    horizon: int | None,
    make: Any,
    options: dict[str, Any],
    **schedules: Any,
) -> dmpc.Plan:
    """The best plan for all steps at once, from empty states."""
    if horizon is not None or make is not dmpc.MPC:
        raise ValueError("--hindsight is one central plan, so it takes no --horizon or --agents")
    options.setdefault("tol", 1e-7)  # so that the bill's digits are right
    plan = dmpc.MPC(net, steps, **options).solve(np.zeros(net.n_x), **schedules)
    if plan.status != "solved":
        raise dmpc.SolveError(explain(plan), plan)
    return plan


def report(schedule: Schedule) -> Report:
    result, steps = schedule.result, len(schedule.flow)
    if isinstance(result, dmpc.Plan):
        way, effort = "With hindsight", f"solved in {duration(result.solve_time)}"
    else:
        way, effort = "In closed loop", f"all solved, in {duration(result.solve_time.mean())} each"
        if not result.solved:
            effort = f"{np.count_nonzero(result.status == 'solved'):,} of them solved"
    bills = {
        way: schedule.bill,
        schedule.uncontrolled_name: schedule.tariff.bill(schedule.uncontrolled),
    }
    rows = [[name, *bill, bill.total] for name, bill in bills.items()]
    digits = ",.2f", ",.2f", ",.3f", ",.2f", ",.4f"
    table = [["", "Import, kWh", "Energy cost", "Peak, kW", "Peak cost", "Bill"]]
    table += [[str(name), *map(format, values, digits)] for name, *values in rows]
    headline = (
        f"{count(steps, 'step')} of {60 * schedule.tariff.period:g} minutes from "
        f"{schedule.times.text()[0]}: {effort}"
    )
    header = ["control", "import_kwh", "energy_cost", "peak_kw", "peak_cost", "bill"]
    return Report(
        Summary(headline, table, schedule.notes).text(),
        partial(_plot, schedule),
        partial(_write, schedule),
        (("bill", partial(write_csv, header=header, rows=rows)),),
    )


def _write(schedule: Schedule, path: Path) -> None:
    header = ["time", "price", "flow"]
    header += [f"{name}_{unit}" for unit in ("kw", "kwh") for name in schedule.names]
    price = schedule.tariff.price[: len(schedule.flow)]
    values = np.vstack([schedule.flow, schedule.power, schedule.energy]).round(6) + 0.0
    rows = zip(schedule.times.text(), price.tolist(), values.T, strict=True)
    write_csv(path, header, ([time, price, *row.tolist()] for time, price, row in rows))


def _plot(schedule: Schedule) -> Any:
    import matplotlib.dates as dates
    import matplotlib.pyplot as plt

    # The axis keeps the first step's clock, so that it never runs backwards.
    times, steps = schedule.times, len(schedule.flow)
    period = np.timedelta64(round(3600 * schedule.tariff.period), "s")
    edges = times.local[0] + period * np.arange(steps + 1)
    _, axes = plt.subplots(4, figsize=(11, 9), sharex=True, layout="constrained")
    prices, flows, powers, energies = axes

    def stairs(ax: Any, values: Array, **style: Any) -> Any:
        return ax.step(edges, np.append(values, values[-1]), where="post", **style)[0]

    stairs(prices, schedule.tariff.price[:steps], color="C2")
    prices.set_ylabel("price of a kWh")
    lines = [
        stairs(flows, schedule.uncontrolled, color="0.7", lw=1),
        stairs(flows, schedule.flow, color="C0", lw=1.2),
        stairs(flows, np.maximum.accumulate(schedule.flow.clip(0)), color="C3", ls="--", lw=1),
    ]
    flows.set_ylabel("flow at the meter, kW")
    _legend(flows, lines, [schedule.uncontrolled_name.lower(), "controlled", "peak so far"])

    most, size = max(np.abs(schedule.power).max(), 1e-3), len(schedule.names)
    signed = schedule.power.min() < -1e-3 * most
    image = powers.imshow(
        schedule.power,
        cmap="RdBu" if signed else "Blues",
        vmin=-most * signed,
        vmax=most,
        aspect="auto",
        interpolation="nearest",
        extent=(*dates.date2num(edges[[0, -1]]), size - 0.5, -0.5),
    )
    named = range(0, size, -(-size // 10))
    powers.set_yticks(named, [_label(schedule.names[k], k) for k in named], fontsize="small")
    powers.figure.colorbar(image, cax=powers.inset_axes((1.02, 0, 0.02, 1)), label="charging, kW")

    shown = np.argsort(-np.abs(schedule.power).sum(axis=1), kind="stable")[:_SHOWN]
    labels = [_label(schedule.names[k], k) for k in shown]
    if size > 1 and np.ptp(schedule.energy, axis=0).max() < 1e-2:  # as equal batteries do
        shown, labels = shown[:1], ["each"]
    lines = [energies.plot(edges[1:], schedule.energy[k], lw=1.2)[0] for k in shown]
    for k, line in zip(shown, lines, strict=True):
        energies.plot(edges[1:], schedule.energy_limit[k], color=line.get_color(), ls="--", lw=0.8)
    lines += energies.plot([], [], color="0.3", ls="--", lw=0.8)
    energies.set_ylabel(f"{schedule.energy_name}, kWh")
    _legend(energies, lines, [*labels, "limit"])
    energies.xaxis.set_major_formatter(
        dates.ConciseDateFormatter(energies.xaxis.get_major_locator())
    )
    energies.set_xlim(edges[0], edges[-1])
    return axes


def _legend(ax: Any, lines: list[Any], labels: list[str]) -> None:
    ax.legend(lines, labels, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def _label(name: str, position: int) -> str:
    """A user's name as Matplotlib can draw it: short, in its font, and not as a formula."""
    from matplotlib.font_manager import FontProperties, findfont, get_font

    name, glyphs = printable(name), get_font(findfont(FontProperties())).get_charmap()
    if not all(ord(letter) in glyphs for letter in name):
        return f"number {position + 1}"
    return (name if len(name) <= 20 else name[:19] + "…").replace("$", r"\$")
