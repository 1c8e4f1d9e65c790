"""Seeded random problems of the kind in the paper's numerical section."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

import dmpc

GRAPHS = ("uneven", "regular")


class Instance(NamedTuple):
    """A problem, and a point that meets its equalities and leaves room in every inequality."""

    problem: dmpc.Problem
    interior: NDArray[np.float64]


def random_graph(graph: str, size: int, omega: int, rng: np.random.Generator) -> NDArray[np.bool_]:
    """Which row blocks j touch which blocks i. Row block j always touches block j.

    In a "regular" graph every node has the degree ω. In an "uneven" one the degrees are 2 to 4,
    and then node 0 of each side gains random neighbours until it has ω.
    """
    if graph not in GRAPHS:
        raise ValueError(f"graph must be one of {', '.join(GRAPHS)}; got {graph!r}")
    least = 1 if graph == "regular" else 5
    if not least <= omega <= size:
        raise ValueError(f"omega must be from {least} to the size {size}, got {omega}")
    edges, nodes = np.eye(size, dtype=bool), np.arange(size)
    shifts = 1 + rng.permutation(size - 1)
    if graph == "regular":
        edges[nodes[:, None], (nodes[:, None] + shifts[: omega - 1]) % size] = True
        return edges
    edges[nodes, (nodes + shifts[0]) % size] = True
    for _ in range(2):
        edges[nodes, rng.permutation(size)] |= rng.random(size) < 0.5
    for hub in (edges[0], edges[:, 0]):
        hub[rng.choice(np.flatnonzero(~hub), omega - hub.sum(), replace=False)] = True
    return edges


def random_problem(
    size: int, n: int, omega: int, *, graph: str = "uneven", gamma: float = 1.0, seed: int = 0
) -> Instance:
    """`size` blocks of `n` variables with logistic costs, and as many row blocks.

    The paper leaves open the range of q and a, here [0, 1], and the right-hand sides, here
    b = A z₀ and c = C z₀ + uniform [0, 10] with z₀ standard normal.
    """
    rng = np.random.default_rng(seed)
    edges, interior = random_graph(graph, size, omega, rng), rng.standard_normal((size, n))
    problem = dmpc.Problem()
    for i in range(size):
        root = rng.standard_normal((n, n))
        Q, (q, a) = root.T @ root + rng.uniform(1, 10) * np.eye(n), rng.random((2, n))
        problem.add_block(f"z{i}", dmpc.Logistic(Q, q, a, gamma) if gamma else dmpc.Quadratic(Q, q))
    equalities, inequalities = math.ceil(3 * n / 4), math.ceil(3 * n / 2)
    for j in range(size):
        touched = np.flatnonzero(edges[j])
        names = [f"z{i}" for i in touched]
        A = rng.standard_normal((len(touched), equalities, n))
        C = rng.standard_normal((len(touched), inequalities, n))
        problem.add_rows(
            f"rows {j}",
            A=dict(zip(names, A, strict=True)),
            b=np.einsum("irk,ik->r", A, interior[touched]),
            C=dict(zip(names, C, strict=True)),
            c=np.einsum("irk,ik->r", C, interior[touched]) + rng.uniform(0, 10, inequalities),
        )
    return Instance(problem, interior.ravel())
