"""Network utility maximisation: sources that share links of limited capacity."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from dmpc import Problem, Quadratic
from dmpc.model import checks
from plants._common import generator


def network_utility(
    sources: int | Sequence[Sequence[int]] = 30,
    seed: int = 0,
    *,
    capacities: ArrayLike | None = None,
) -> Problem:
    """Maximise Σ_s w_s (r_s − r_s² / 2) over rates 0 ≤ r_s ≤ 1 that fit the links' capacities.

    `sources` is a list of routes, each the links (from 0) that one source uses, with w_s = 1.
    Or it is their number: then w_s is drawn from [1, 3], and a route is 1 to 4 links in a row on
    a ring of half as many links. `capacities` has an entry a link, and by default is drawn from
    [1, 3].

    The blocks are "source 0", "source 1", … and the rows "link 0", "link 1", …. The objective is
    minus the utility, and `mu` holds the links' prices.
    """
    given = None if capacities is None else checks.finite("the links", "capacities", capacities)
    if given is not None and (given.ndim != 1 or not given.size or given.min() < 0):
        raise ValueError(f"capacities must list a number ≥ 0 for each link, got {capacities!r:.80}")
    if isinstance(sources, Sequence | np.ndarray):
        rng, weights = generator(len(sources), seed), np.ones(len(sources))
        routes = [_route(k, route) for k, route in enumerate(sources)]
        links = 1 + max(map(max, routes))
        if given is not None and len(given) < links:
            raise ValueError(
                f"a route uses link {links - 1}, but capacities has {len(given)} links"
            )
    else:
        rng = generator(sources, seed)
        links = (sources + 1) // 2 if given is None else len(given)
        weights, lengths = rng.uniform(1, 3, sources), rng.integers(1, 5, sources)
        firsts = rng.integers(links, size=sources)
        routes = [{(a + k) % links for k in range(n)} for a, n in zip(firsts, lengths, strict=True)]
    if given is None:
        given = generator(links, seed, stream=2).uniform(1, 3, links)

    problem = Problem()
    users: list[dict[str, float]] = [{} for _ in given]
    for k, (weight, route) in enumerate(zip(weights, routes, strict=True)):
        problem.add_block(f"source {k}", Quadratic(weight, -weight), lb=0, ub=1)
        for link in route:
            users[link][f"source {k}"] = 1.0
    for link, capacity in enumerate(given):
        problem.add_rows(f"link {link}", C=users[link], c=[capacity])
    return problem


def _route(source: int, route: Sequence[int]) -> set[int]:
    links = list(route) if isinstance(route, Sequence | np.ndarray) else []
    if not links or not all(isinstance(link, Integral) and link >= 0 for link in links):
        raise ValueError(f"source {source}: a route must list links, from 0, got {route!r:.80}")
    return set(map(int, links))
