"""Masses joined by springs, on a line or a square lattice.

m_i p_i'' = −0.2 p_i − Σ_j (p_i − p_j) − (0.05 m_i + 0.15 deg_i) p_i' + u_i
"""

import numpy as np

from dmpc import Network
from dmpc._types import Array, Index
from dmpc.model.sampling import hold
from plants._common import generator, lattice, signals

PERIOD = 0.25
_SIGNALS = signals(states={"position": "m", "speed": "m/s"}, inputs={"force": "N"})


def mass_chain(size: int, seed: int = 0) -> Network:
    """`size` masses on a line, each with the state (position, speed) and a force as input."""
    return _masses(generator(size, seed).uniform(0.7, 1.3, size), lattice(size, width=size))


def mass_grid(size: int, seed: int = 0) -> Network:
    """`size` masses on a square lattice, whose last row may be short."""
    return _masses(generator(size, seed).uniform(0.7, 1.3, size), lattice(size))


def _masses(mass: Array, springs: Index) -> Network:
    degree = np.bincount(springs.ravel(), minlength=len(mass))
    continuous = np.zeros((len(mass), 2, 2))
    continuous[:, 0, 1] = 1
    continuous[:, 1, 0] = -(0.2 + degree) / mass
    continuous[:, 1, 1] = -0.05 - 0.15 * degree / mass
    # This equals `Network.sample`, without describing a large network twice.
    A, integral = hold(continuous, PERIOD)
    B = integral[:, :, 1:] / mass[:, None, None]
    spring = list(B * [1.0, 0.0])  # a neighbour's position acts as a force does

    net = Network(PERIOD)
    names = [f"mass{k + 1}" for k in range(len(mass))]
    for name, own_A, own_B in zip(names, A, B, strict=True):
        net.add(name, own_A, own_B, u_min=-0.5, u_max=0.5, x_min=-4, x_max=4, **_SIGNALS)
    for i, j in springs.tolist():
        net.couple(source=names[j], target=names[i], A=spring[i])
        net.couple(source=names[i], target=names[j], A=spring[j])
    return net
