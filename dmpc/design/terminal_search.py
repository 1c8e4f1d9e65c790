"""The search among gains for terminal costs and sets, and the check of the sets."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from dmpc._types import Array
from dmpc.design.augmented import Augmented
from dmpc.design.polytope import MAX_LP_STATES, Polytope, product_support, split
from dmpc.design.scaled import list_subsystems
from dmpc.design.small_gain import CONTRACTION, SmallGain
from dmpc.design.stage import Stage, with_input
from dmpc.design.terminal_cost import candidate_gains, dominant_cost, least_factor, magnitude, own
from dmpc.linalg.small_blocks import Sparse, block_diagonal

_MARGIN = 1.01  # on the stage cost, so that the decrease survives rounding
_FINALISTS = 3  # gains for which a cost is sought, which is the slow part
_COST_WEIGHT = 0.25  # of the logarithm of the cost's size, against that of the sets' width
_MARGINAL = 1 - 1e-9  # the spectral radius from which on a block counts as unstable
_LP_TOL = 1e-6
_LEAST_USE = 1e-3  # sets that use less of the limits than this are not widened further


class Loop(NamedTuple):
    """The closed loop under one gain."""

    gain: Sparse
    closed: Sparse
    limits: Sparse  # |limits · z| ≤ 1
    sets: SmallGain | None


def search(plant: Augmented, stage: Stage, limit_rows: Sparse) -> tuple[Loop, Sparse]:
    """The gain with the best blend of wide sets and low terminal costs, and those costs."""
    loops: list[Loop] = []
    for gain in candidate_gains(plant, stage):
        if any(not (gain - loop.gain).count_nonzero() for loop in loops):
            continue
        closed, limits = (Sparse(M @ with_input(gain)) for M in (plant.dynamics, limit_rows))
        sets = SmallGain.find(closed, own(plant.blocks, closed), limits, _widest(plant))
        loops.append(Loop(gain, closed, limits, sets))
    limited = limit_rows.shape[0] > 0
    if limited:
        loops.sort(key=lambda loop: -loop.sets.size if loop.sets else np.inf)

    found: list[tuple[float, Loop, Sparse]] = []
    for loop in loops:
        if len(found) == _FINALISTS or (found and limited and not loop.sets):
            break
        step_cost = Sparse(_MARGIN * stage.under(loop.gain, loop.closed))
        costs = [dominant_cost(plant, loop.closed, step_cost)]
        if loop.sets:
            P = loop.sets.cost(step_cost)
            factor = least_factor(P, loop.closed, step_cost)
            costs.append(factor * P if factor else None)
        P = min((P for P in costs if P is not None), key=magnitude, default=None)
        if P is None:
            continue
        if limited and not loop.sets:
            raise ValueError(
                "design_terminal found terminal costs, but no local sets that are invariant: the "
                "couplings are too strong. Merge strongly coupled subsystems, pass sets=False for "
                "the costs alone, or use MPC(..., terminal='equality')"
            )
        width = loop.sets.size if loop.sets and limited else 0.0
        score = width - _COST_WEIGHT * magnitude(P)
        found.append((score, loop if limited else loop._replace(sets=None), P))
    if not found:
        raise ValueError(
            "design_terminal found no block-diagonal terminal cost that falls on the coupled "
            f"network: {_obstacle(plant, loops)}"
        )
    return max(found, key=lambda entry: entry[0])[1:]


def verified_sets(plant: Augmented, loop: Loop, H: Sparse) -> tuple[list[Array], float]:
    """Each subsystem's rows, scaled to just fit the limits, and the sets' contraction.

    Both are exact, unless a subsystem is too large for that. Then they are the bounds that the
    small-gain condition proves.
    """
    polytopes = [Polytope(rows) for _, rows in split(H, plant.starts)]
    contraction, used = CONTRACTION, 1.0
    if _widest(plant) <= MAX_LP_STATES:
        H = block_diagonal([polytope.rows for polytope in polytopes])
        directions = sparse.vstack([H @ loop.closed, loop.limits])
        values = product_support(polytopes, plant.starts, directions)
        contraction, used = float(values[: H.shape[0]].max()), values[H.shape[0] :].max()
    if not (contraction < 1 and used < 1 + _LP_TOL):
        raise ValueError(
            "design_terminal: rounding errors hide whether the sets are invariant; pass sets=False "
            "for the costs alone"
        )
    return [p.rows * max(used, _LEAST_USE) * (1 + _LP_TOL) for p in polytopes], contraction


def _widest(plant: Augmented) -> int:
    return int(np.diff(plant.starts).max())


def _obstacle(plant: Augmented, loops: list[Loop]) -> str:
    def radius(blocks: Array) -> Array:
        largest = np.abs(np.linalg.eigvals(blocks)).max(axis=1)
        return largest[:, None, None] * np.eye(blocks.shape[1])

    radii = [plant.blocks.map(radius, "xx", (loop.closed, "xx")).diagonal() for loop in loops]
    unstable = np.flatnonzero(np.min(radii, axis=0)[plant.starts[:-1]] > _MARGINAL)
    if len(unstable):
        return (
            f"no gain stabilises {list_subsystems([plant.names[k] for k in unstable])} in "
            "isolation. Give it an input that does, or merge it with the subsystem that steers it"
        )
    return (
        "the couplings are too strong. Merge strongly coupled subsystems, or use "
        "MPC(..., terminal='equality')"
    )
