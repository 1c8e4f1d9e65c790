"""Cars charge at stations behind one meter, which has time-of-use prices and a peak charge.

A station's state is the energy that its car is still owed. In closed loop a car is unknown until
it arrives, and then declares its departure and its need. A small price on waiting guards against
those to come: it fills the room under the peak that is already paid, earliest departure first.
"""

import os
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

import dmpc
from dmpc._types import Array
from dmpc.display.text import count
from plants._common import signals
from scenarios import billing, sessions
from scenarios.billing import Schedule, Tariff, report
from scenarios.sessions import DAY, PERIOD, Sessions

OPTIONS = ("data", "max_power", "peak_price", "prices", *billing.SPELLING)
MAX_POWER = 6.6  # kW
PEAK_PRICE = 15.51  # for a kW
HORIZON = 144  # twelve hours, which is longer than a working day's stay
MAX_HORIZON = 7 * DAY
FULL = 1e-6  # kWh; a car that is owed less, which is a solver's rounding, counts as charged
# For a kWh that is owed for an hour. It outweighs the tariff's steps of 0.012, and a kW more over
# the whole horizon saves at most 2 · 0.02 · 12² / 2 = 2.9 of it, well under the peak charge.
WAITING_PRICE = 0.02
_SIGNALS = signals(states={"owed": "kWh"}, inputs={"power": "kW"}, disturbances={"arriving": "kWh"})


def time_of_use(clock: Any) -> Array:
    """The price of a kWh at these local times: the tariff of Caltech's car park in March 2019."""
    day = clock.astype("datetime64[D]")
    band = np.searchsorted([8, 12, 18, 23], (clock - day) / np.timedelta64(1, "h"), side="right")
    return np.array([0.06087, 0.07492, 0.0869, 0.07492, 0.06087])[band * np.is_busday(day)]


class CarPark:
    """The sessions, the tariff and the network of a study, from a file or generated."""

    def __init__(
        self,
        size: int | None = None,
        steps: int | None = None,
        *,
        data: str | os.PathLike[str] | None = None,
        max_power: float = MAX_POWER,
        peak_price: float = PEAK_PRICE,
        prices: Callable[[Any], Array] = time_of_use,
        **spelling: str | None,
    ) -> None:
        billing.check_amounts(max_power=max_power, peak_price=peak_price)
        billing.check_source(data, size, **spelling)
        if data is None:
            steps = steps or 2 * DAY
            self.sessions: Sessions = sessions.generate(size or 12, -(-steps // DAY), max_power)
        else:
            self.sessions = sessions.read(data, max_power, **spelling)
        self.visits, self.stations = self.sessions.visits, len(self.sessions.names)
        self.steps = steps or max(int(self.visits.departure.max()), 1)
        billing.check_size(self.stations, self.steps)
        clock = self.sessions.times(self.steps + MAX_HORIZON).local  # a horizon looks past the end
        self.tariff = Tariff(np.asarray(prices(clock), float), peak_price, PERIOD)
        self.net = net = dmpc.Network(PERIOD)
        for k in range(self.stations):
            net.add(f"station{k + 1}", A=1, B=-PERIOD, E=1, Q=0, R=0, x_min=0, u_min=0, **_SIGNALS)
        net.meter("site", u=dict.fromkeys(net.names, 1), peak=peak_price)

    def closed_loop(self, *horizons: int) -> dict[str, Any]:
        """The keywords of `simulate`: what happens, and what the controller knows of it."""
        if not 0 < min(horizons) <= max(horizons) <= MAX_HORIZON:
            raise ValueError(f"a horizon must be from 1 to {MAX_HORIZON:,} steps, which is a week")
        truth = self.visits.schedules(self.stations, 0, self.steps)
        truth["x_max"] = np.pad(truth["x_max"], ((0, 0), (1, 0)))  # here column k is time k
        buy = PERIOD * self.tariff.price

        def plant(x: Array, u: Array, d: Array, t: float) -> Array:
            # A car takes no more than it needs, and is owed no more than it can still get. So an
            # error in the last digits of an input does not make the next problem infeasible.
            owed = np.minimum(x - PERIOD * u + d, truth["x_max"][:, round(t / PERIOD) + 1])
            return np.where(owed < FULL, 0, owed)

        def known(k: int) -> dict[str, Any]:
            cars = self.visits.take((self.visits.arrival <= k) & (k < self.visits.departure))
            waiting = np.zeros(self.stations)  # the car that leaves first is served first
            waiting[cars.station] = 1 + 1 / (1 + PERIOD * (cars.departure - k))
            return {
                **cars.for_plans(self.stations, k, horizons),
                "x_price": WAITING_PRICE * PERIOD * waiting,
                "buy": {"site": buy[k : k + max(horizons)]},
            }

        return {**truth, "buy": {"site": buy}, "known": known, "plant": plant}

    def schedule(self, result: dmpc.Run | dmpc.Plan) -> Schedule:
        visits, steps, stations = self.visits, self.steps, self.stations
        power, owed = result.inputs, result.states[:, 1:]
        gone = visits.take(visits.departure <= steps)
        delivered = PERIOD * np.pad(power, ((0, 0), (1, 0))).cumsum(axis=1)
        got = delivered[gone.station, gone.departure] - delivered[gone.station, gone.arrival]
        served = (
            f"{count(len(got), 'car')} left {count(stations, 'station')} with {got.sum():,.2f} of "
            f"{gone.energy.sum():,.2f} kWh; the largest shortfall is "
            f"{(gone.energy - got).max(initial=0):.3f} kWh"
        )
        return Schedule(
            result,
            self.sessions.names,
            self.sessions.times(steps),
            self.tariff,
            result.flows["site"],
            power,
            owed,
            visits.schedules(stations, 0, steps)["x_max"],
            "energy still owed",
            visits.at_once(steps),
            "Charging at once",
            [served, *self.sessions.notes],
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
    """The closed loop or, with `hindsight`, the best schedule for one who knows all cars.

    `options` holds arguments of `CarPark` and of `MPC`.
    """
    park = CarPark(size, steps, **billing.take(options, OPTIONS))
    net = park.net
    if hindsight:
        given: dict[str, Any] = park.visits.for_plans(park.stations, 0, [park.steps])
        given["buy"] = {"site": PERIOD * park.tariff.price[: park.steps]}
        return park.schedule(
            billing.with_hindsight(net, park.steps, horizon, make, options, **given)
        )
    keywords = park.closed_loop(horizon or HORIZON)
    mpc = make(net, horizon or HORIZON, **options)
    return park.schedule(
        dmpc.simulate(mpc, np.zeros(net.n_x), park.steps, progress=progress, **keywords)
    )


def tune(
    size: int | None = None,
    horizons: Iterable[int] = (12, 36, 72, 144),
    steps: int | None = None,
    **options: Any,
) -> dmpc.Sweep:
    """The same closed loop with each horizon."""
    park, horizons = CarPark(size, steps, **billing.take(options, OPTIONS)), list(horizons)
    net, keywords = park.net, park.closed_loop(*horizons)
    return dmpc.tune_horizon(net, np.zeros(net.n_x), park.steps, horizons, **keywords, **options)


if __name__ == "__main__":
    print(report(run()).summary)
