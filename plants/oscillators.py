"""A chain of Van der Pol oscillators, as in GRAMPC-D's example.

x_i'' = (1 − x_i²) x_i' − x_i + u_i + Σ_j (x_j − x_i)
"""

from __future__ import annotations

import numpy as np

from dmpc import Network
from dmpc._types import Array
from plants._common import generator

PERIOD = 0.1


def oscillator(x: Array, u: Array, d: Array, neighbours: float) -> Array:
    return np.array([x[1], (1 - x[0] ** 2) * x[1] - (1 + neighbours) * x[0] + u[0]])


def van_der_pol(size: int, dt: float = PERIOD) -> Network:
    """A chain of nonlinear oscillators, whose point of rest is unstable.

    Parameters
    ----------
    size
        The number of oscillators. Each has the state (position, speed) and a force within ±1.
    dt
        The sample period in seconds, or 0 for the continuous network.
    """
    generator(size, 0)  # checks the size
    net, names = Network(dt=0), [f"oscillator{k + 1}" for k in range(size)]
    for k, name in enumerate(names):
        net.add(
            name,
            f=oscillator,
            params={"neighbours": float((k > 0) + (k < size - 1))},
            states=["position", "speed"],
            inputs=["force"],
            R=0.1,
            u_min=-1,
            u_max=1,
        )
        if k:
            net.couple(source=names[k - 1], target=name, A=[[0, 0], [1, 0]])
            net.couple(source=name, target=names[k - 1], A=[[0, 0], [1, 0]])
    return net if dt == 0 else net.sample(dt)
