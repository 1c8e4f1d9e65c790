"""Random subsystems of unequal sizes on an irregular graph, with most features in use."""

from itertools import cycle
from typing import Any

import numpy as np

from dmpc import Network
from dmpc._types import Array
from plants._common import generator

PERIOD = 0.1
_STATES, _INPUTS = ("s1", "s2", "s3", "s4", "s5"), ("draw1", "draw2")  # abstract, without units
_REACH = 12  # neighbours lie within this many places of each other


def mixed_network(size: int, seed: int = 0) -> Network:
    """`size` subsystems with 2 to 5 states, 0 to 2 inputs and Riccati terminal weights.

    Inputs have limits and rate limits, and pairs of neighbours share a supply. Every second
    pair must also draw a minimum, which keeps its row active at rest. No limit is on a state, so
    the problem stays feasible whatever the state.
    """
    rng = generator(size, seed)
    n_x = rng.integers(2, 6, size).tolist()
    n_u = [1, *rng.choice(3, size - 1, p=[0.15, 0.55, 0.3]).tolist()]
    names = [f"unit{k + 1}" for k in range(size)]
    net = Network(PERIOD)
    for name, states, inputs in zip(names, n_x, n_u, strict=True):
        signals: dict[str, Any] = {"states": _STATES[:states], "inputs": _INPUTS[:inputs] or None}
        net.add(name, **_subsystem(rng, states, inputs), **signals)

    unpaired = {k for k in range(size) if n_u[k]}
    least = cycle([0.1, -0.4])
    for i in range(1, size):
        earlier = np.arange(max(0, i - _REACH), i)
        count = min(len(earlier), rng.choice([1, 1, 2, 3]))
        for j in rng.choice(earlier, count, replace=False).tolist():
            for source, target in ((i, j), (j, i)):
                A = rng.standard_normal((n_x[target], n_x[source]))
                net.couple(source=names[source], target=names[target], A=0.04 * _unit(A))
            if {i, j} <= unpaired:
                unpaired -= {i, j}
                draws = {names[k]: np.ones(n_u[k]) for k in (j, i)}
                net.constrain(f"supply{j + 1}_{i + 1}", u=draws, lower=next(least), upper=0.4)
    return net


def _subsystem(rng: np.random.Generator, n_x: int, n_u: int) -> dict[str, Any]:
    from scipy.linalg import expm, solve_discrete_are, solve_discrete_lyapunov

    rotation = rng.standard_normal((n_x, n_x))
    A = expm(0.4 * _unit(rotation - rotation.T)) * rng.uniform(0.85, 0.98 if n_u else 0.9, n_x)
    Q = rng.uniform(0.5, 2, n_x)
    if not n_u:
        return {"A": A, "Q": Q, "P": solve_discrete_lyapunov(A.T, np.diag(Q))}
    B, R = 0.5 * _unit(rng.standard_normal((n_x, n_u))), rng.uniform(0.5, 1, n_u)
    P = solve_discrete_are(A, B, np.diag(Q), np.diag(R))
    limits = {"u_min": -0.5, "u_max": 0.5, "du_min": -0.25, "du_max": 0.25}
    return {"A": A, "B": B, "Q": Q, "R": R, "P": P, **limits}


def _unit(matrix: Array) -> Array:
    return matrix / np.linalg.norm(matrix, 2)
