"""The swing equations of buses on a square lattice, after the benchmark of arXiv:2411.05627.

θ_i' = ω_i        M_i ω_i' = −D_i ω_i + p_i − 0.2 Σ_j sin(θ_i − θ_j)
"""

from __future__ import annotations

import numpy as np

from dmpc import Network
from dmpc._types import Array
from plants._common import generator, lattice

PERIOD = 0.1
_UNITS = {"angle": "rad", "frequency": "rad/s"}


def bus(x: Array, u: Array, d: Array, inertia: float, damping: float) -> Array:
    """A generator has an input and no disturbance, and a load has the opposite."""
    return np.array([x[1], (u.sum() + d.sum() - damping * x[1]) / inertia])


def line(x: Array, x_source: Array, u_source: Array, inertia: float) -> Array:
    return np.array([0.0, -0.2 * np.sin(x[0] - x_source[0]) / inertia])


def swing_grid(size: int, seed: int = 0, dt: float = PERIOD) -> Network:
    """A nonlinear power grid, in which generators must hold the frequency after a step in load.

    Parameters
    ----------
    size
        The number of buses. About half are loads, whose power is a disturbance in [−0.1, 0].
        That value is its operating point, so it acts unless another `d` is given.
    seed
        Draws the loads, and each bus's inertia and damping.
    dt
        The sample period in seconds, or 0 for the continuous network.
    """
    rng = generator(size, seed)
    inertia, damping = (rng.uniform(0.9, 1.1, (2, size)) * [[0.167], [0.045]]).tolist()
    is_load = rng.permutation(size) < size // 2
    loads = rng.uniform(-0.1, 0, size)
    net, names = Network(dt=0), [f"bus{k + 1}" for k in range(size)]
    for k, name in enumerate(names):
        kind: dict = (
            {"inputs": 0, "disturbances": ["load"], "d_op": loads[k]}
            if is_load[k]
            else {"inputs": ["power"], "R": 0.1, "u_min": -0.3, "u_max": 0.3}
        )
        net.add(
            name,
            f=bus,
            params={"inertia": inertia[k], "damping": damping[k]},
            states=list(_UNITS),
            units=_UNITS | {"load" if is_load[k] else "power": "p.u."},
            Q=[0, 1],
            x_min=[None, -1.6 * np.pi],
            x_max=[None, 1.6 * np.pi],
            **kind,
        )
    for number, (i, j) in enumerate(lattice(size).tolist(), start=1):
        for source, target in ((i, j), (j, i)):
            params = {"inertia": inertia[target]}
            net.couple(source=names[source], target=names[target], f=line, params=params)
        gap = {names[i]: [[1, 0]], names[j]: [[-1, 0]]}
        net.constrain(f"line{number}", x=gap, lower=-np.pi / 2, upper=np.pi / 2)
    return net if dt == 0 else net.sample(dt)
