"""The nonlinear part of a network's dynamics."""

from collections.abc import Mapping

import numpy as np

from dmpc._types import Array, Index
from dmpc.dynamics.functions import Functions
from dmpc.dynamics.placement import Places
from dmpc.model.network import Network


def functions_of(
    net: Network, starts: Mapping[str, Index], point: Array, steps: int, derived: int
) -> tuple[Functions, Array]:
    """φ and c in x(t+1) = x_op + (the matrices, on deviations) + φ − c.

    c is x_op at the states whose own f takes the place of x_op, and is as long as `point`.
    `starts[kind]` holds the place of each subsystem's "x", "u" or "d", and then each neighbour's.
    """
    members = net._subsystems | net._neighbors
    x, u, d = (starts[kind].tolist() for kind in "xud")
    places = {
        name: Places(range(i, i + part.n_x), range(j, j + part.n_u), range(k, k + part.n_d))
        for (name, part), i, j, k in zip(members.items(), x, u, d, strict=True)
    }
    terms = {}
    replaced: list[int] = []
    for name, part in net._subsystems.items():
        carriers = {None: part} | net._incoming[name]
        if own := {source: c.f for source, c in carriers.items() if c.f is not None}:
            terms[name] = own
        if part.f is not None and net.dt:
            replaced += places[name].x
    constant = np.zeros(len(point))
    constant[replaced] = point[replaced]
    return Functions(terms, places, point, steps, derived), constant
