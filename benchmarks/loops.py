"""The closed loops that every benchmark replays."""

from time import perf_counter
from typing import NamedTuple

import numpy as np

import dmpc
import plants
from dmpc.model.matrices import stack

HORIZON = 20
NOISE = 0.1  # the deviation of the input noise, as a share of the input limit


class Loop(NamedTuple):
    """The states and previous inputs of a closed loop, and the range of each input."""

    states: list
    previous: list
    span: np.ndarray


def network(plant, size):
    return getattr(plants, plant)(size)


def record(net, steps, noise=NOISE, horizon=HORIZON):
    model, mpc, rng = stack(net), dmpc.MPC(net, horizon), np.random.default_rng(0)
    limit = np.concatenate([net[name]["u_max"] for name in net.names])
    x, u = plants.start(net), np.zeros(len(limit))
    loop = Loop([], [], 2 * limit)
    for _ in range(steps):
        loop.states.append(x)
        loop.previous.append(u)
        u = mpc.step(x)
        x = model.A @ x + model.B @ (u + noise * limit * rng.standard_normal(len(u)))
    return loop


def replay(controller, loop, steps):
    """The inputs and the seconds of the given steps."""
    inputs, seconds = [], []
    for k in steps:
        started = perf_counter()
        u = controller.step(loop.states[k], loop.previous[k])
        seconds.append(perf_counter() - started)
        inputs.append(u)
    return np.array(inputs), np.array(seconds)
