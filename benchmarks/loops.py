"""The closed loops that every benchmark replays."""

from time import perf_counter
from typing import NamedTuple

import numpy as np

import dmpc
import plants
from dmpc.model.matrices import stack

HORIZON = 20
NOISE = 0.1  # the deviation of the input noise, as a share of the input limit
ECONOMIC = ("ev_fleet", "ev_fleet_lp", "building")  # they have schedules, and look a day ahead
DAY = 48


class Loop(NamedTuple):
    """A closed loop: the arguments of each step, its iterations, and the range of each input."""

    states: list
    previous: list
    schedules: dict
    horizon: int
    iterations: list
    span: np.ndarray

    def at(self, k):
        return self.states[k], self.previous[k], window(self.schedules, k, self.horizon)


def network(plant, size):
    return plants.ev_fleet(size, R=0) if plant == "ev_fleet_lp" else getattr(plants, plant)(size)


def window(schedules, k, horizon):
    """The keywords of `simulate` as `step` takes them at time k."""

    def cut(columns, first):
        if isinstance(columns, dict):
            return {name: cut(own, first) for name, own in columns.items()}
        return columns[..., first : first + horizon]

    return {
        key: cut(columns, k + key.startswith("x_"))
        for key, columns in schedules.items()
        if key != "preview"
    }


def record(net, steps, noise=NOISE, horizon=HORIZON, **options):
    model, mpc, rng = stack(net), dmpc.MPC(net, horizon, **options), np.random.default_rng(0)
    lowest, highest = (np.concatenate([net[n][k] for n in net.names]) for k in ("u_min", "u_max"))
    # Released versions have no schedules, and can be timed on the other plants.
    schedules = plants.schedules(net, steps, horizon) if hasattr(plants, "schedules") else {}
    x, u = plants.start(net), np.zeros(len(highest))
    loop = Loop([], [], schedules, horizon, [], highest - lowest)
    for k in range(steps):
        loop.states.append(x)
        loop.previous.append(u)
        u = mpc.step(x, **window(schedules, k, horizon))
        loop.iterations.append(mpc.plan.iterations)
        x = model.A @ x + model.B @ (u + noise * highest * rng.standard_normal(len(u)))
        if "d" in schedules:
            x += model.E @ schedules["d"][:, k]
    return loop


def usual(plant, size, steps, horizon=None, **options):
    """A plant's network and its loop. Noise would make hard state limits infeasible."""
    net, economic = network(plant, size), plant in ECONOMIC
    noise = 0 if economic or plant == "platoon" else NOISE
    return net, record(net, steps, noise, horizon or (DAY if economic else HORIZON), **options)


def replay(controller, loop, steps, clock=perf_counter):
    """The inputs and the seconds of the given steps."""
    inputs, seconds = [], []
    for k in steps:
        arguments = loop.at(k)
        started = clock()
        u = controller.step(*arguments)
        seconds.append(clock() - started)
        inputs.append(u)
    return np.array(inputs), np.array(seconds)
