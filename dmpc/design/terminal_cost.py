"""Gains, and block-diagonal costs that fall under them on the coupled network."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse

from dmpc._types import Array
from dmpc.design.augmented import Augmented
from dmpc.design.stage import Stage
from dmpc.linalg.small_blocks import Blocks, Sparse, flip, riccati

MAX_CENTRAL_STATES = 200
# The weight on what a subsystem's state does to the others, and a factor on R.
_TUNINGS = [(0.0, effort) for effort in (1, 0.1, 1e-2, 1e-4, 10, 1e3)]
_TUNINGS += [(30, 1), (30, 0.03), (30, 30), (300, 1), (300, 0.1), (3e3, 1e-2)]
_REGULARISATION = 1e-6  # of a block's largest weight, for the directions that have none
_FACTORS, _FACTOR_TOL = (1e-3, 1e6), 1.005  # the range and the resolution of `least_factor`
_SWEEPS = 40
_CHECK_EVERY = 4  # sweeps, after the first few: a check is a dozen factorisations
_LEAST_PROGRESS = 0.02  # in the logarithm of the cost's size, between two checks
_DIVERGED = 1e10  # P over the stage cost
_OF_COST = 1e-3  # added to a cost's fall, so that it is definite as a metric


def candidate_gains(plant: Augmented, stage: Stage) -> Iterator[Sparse]:
    """Gains from the subsystems' Riccati equations in several tunings, then the central one."""
    (n_x, n_u), B, blocks = plant.B.shape, plant.B, plant.blocks
    R = definite(blocks, Sparse(stage.before[n_x:, n_x:]), "uu")
    # With u = v + feedback · x, each subsystem's cost has no term between x and v.
    cross = Sparse(stage.before[n_x:, :n_x])
    feedback = -blocks.map(np.linalg.solve, "ux", (R, "uu"), (cross, "ux"))
    A = Sparse(plant.A + B @ feedback)
    Q = Sparse(stage.before[:n_x, :n_x] + stage.after - feedback.T @ R @ feedback)
    Q = definite(blocks, Q, "xx")
    whole = Blocks.consecutive({"x": np.array([0, n_x]), "u": np.array([0, n_u])})
    small = n_x <= MAX_CENTRAL_STATES and len(plant.names) > 1

    def cost_to_go(blocks: Blocks, Q: Sparse, R: Sparse) -> Sparse:
        return blocks.map(_cost_to_go, "xx", (A, "xx"), (B, "xu"), (Q, "xx"), (R, "uu"))

    def greedy(P: Sparse, R: Sparse) -> Sparse:
        """The gain that makes the next cost least. It reads the neighbours' states."""
        inverse = (whole if small else blocks).map(np.linalg.inv, "uu", (R + B.T @ P @ B, "uu"))
        return Sparse(feedback - inverse @ B.T @ P @ A)

    outward = A - own(blocks, A)
    for on_coupling, effort in _TUNINGS:
        P = cost_to_go(blocks, Q, effort * R)
        if on_coupling:
            exported = own(blocks, Sparse(outward.T @ P @ outward))
            P = cost_to_go(blocks, Q + on_coupling * exported, effort * R)
        yield greedy(P, effort * R)
    if small:
        yield greedy(cost_to_go(whole, Q, R), R)


def _cost_to_go(A: Array, B: Array, Q: Array, R: Array) -> Array:
    return riccati(A, B @ np.linalg.solve(R, flip(B)), Q)


def own(blocks: Blocks, matrix: Sparse) -> Sparse:
    """The diagonal blocks of a matrix on the states."""
    return blocks.map(lambda block: block, "xx", (matrix, "xx"))


def definite(blocks: Blocks, weight: Sparse, kinds: str) -> Sparse:
    """The diagonal blocks of a semidefinite weight, raised a little."""
    typical = weight.diagonal().mean() if weight.count_nonzero() else 1.0

    def raised(block: Array) -> Array:
        top = np.abs(block).max(axis=(1, 2), keepdims=True)
        return block + _REGULARISATION * np.where(top > 0, top, typical) * np.eye(block.shape[1])

    return blocks.map(raised, kinds, (weight, kinds))


def is_definite(matrix: Sparse) -> bool:
    """Whether a symmetric matrix is positive definite, from the signs of its LDLᵀ factors."""
    import qdldl

    if not (matrix.diagonal() > 0).all():
        return False
    try:
        pivots = qdldl.Solver(sparse.csc_matrix(sparse.triu(matrix)), upper=True).factors()[1]
    except (RuntimeError, ValueError):
        return False
    return bool((pivots > 0).all())


def least_factor(P: Sparse, closed: Sparse, step_cost: Sparse) -> float | None:
    """Within 0.5%, the least α for which α (P − closedᵀ P closed) − step_cost is definite."""
    fall = Sparse(P - closed.T @ P @ closed)
    low, high = _FACTORS
    if not is_definite(high * fall - step_cost):
        return None
    while high > _FACTOR_TOL * low:
        middle = (low * high) ** 0.5
        low, high = (low, middle) if is_definite(middle * fall - step_cost) else (middle, high)
    return high


def magnitude(P: Sparse) -> float:
    """The mean logarithm of the diagonal."""
    return float(np.log(P.diagonal()).mean())


def dominant_cost(plant: Augmented, closed: Sparse, step_cost: Sparse) -> Sparse | None:
    """A block-diagonal P that falls by more than `step_cost` in every step, if one is found.

    It starts from the subsystems' own Lyapunov equations, and adds a bound on what the couplings
    cost, again and again. As soon as P falls at all, a multiple of it falls fast enough.
    """
    # Two neighbours split a coupling's cost by the size of their P, or else of its fall.
    found = _sweep(plant, closed, step_cost, lambda P, fall: P)
    if found is None:
        found = _sweep(plant, closed, step_cost, lambda P, fall: fall + _OF_COST * P)
    return found


def _sweep(
    plant: Augmented, closed: Sparse, step_cost: Sparse, metric: Callable[..., Sparse]
) -> Sparse | None:
    blocks, bound = plant.blocks, _Dominance(plant)
    inner = own(blocks, closed)
    weight = definite(blocks, step_cost, "xx")
    floor, ceiling = weight - own(blocks, step_cost), _DIVERGED * weight.diagonal().max()
    best = None
    for sweep in range(_SWEEPS):
        P = blocks.map(_lyapunov, "xx", (inner, "xx"), (weight, "xx"))
        if not P.diagonal().max() < ceiling:
            break
        due = sweep < _CHECK_EVERY or (sweep + 1) % _CHECK_EVERY == 0
        if due and (factor := least_factor(P, closed, step_cost)):
            if best is not None and magnitude(factor * P) > magnitude(best) - _LEAST_PROGRESS:
                break
            best = factor * P
        needed = bound(Sparse(closed.T @ P @ closed + step_cost), metric(P, weight))
        weight = Sparse(needed - inner.T @ P @ inner + floor)
    return best


def _lyapunov(closed: Array, weight: Array) -> Array:
    return riccati(closed, np.zeros_like(closed), weight)


class _Dominance:
    """Bounds a symmetric matrix from above by a block-diagonal one.

    A pair of blocks N and Nᵀ is bounded by (N Nᵀ)^½ and (Nᵀ N)^½ on the diagonal, in the
    coordinates in which a given block-diagonal P is the identity.
    """

    def __init__(self, plant: Augmented) -> None:
        self._blocks = plant.blocks
        starts = plant.starts
        sizes, entries = np.diff(starts), np.arange(starts[-1])
        self._width = width = int(sizes.max())
        padded = entries + np.repeat(width * np.arange(len(sizes)) - starts[:-1], sizes)
        shape = width * len(sizes), len(entries)
        self._pad = Sparse((np.ones(len(entries)), (padded, entries)), shape=shape)

    def __call__(self, matrix: Sparse, P: Sparse) -> Sparse:
        blocks, pad = self._blocks, self._pad
        root = blocks.map(np.linalg.cholesky, "xx", (P, "xx"))
        whiten = pad @ blocks.map(np.linalg.inv, "xx", (root, "xx"))
        inner = own(blocks, matrix)
        pairs = Sparse(whiten @ (matrix - inner) @ whiten.T).tobsr((self._width, self._width))
        values, vectors = np.linalg.eigh(pairs.data @ flip(pairs.data))
        bounds = vectors * np.sqrt(np.maximum(values, 0))[:, None, :] @ flip(vectors)
        rows = np.arange(len(pairs.indptr))
        summed = np.zeros((len(rows) - 1, self._width, self._width))
        np.add.at(summed, np.repeat(rows[:-1], np.diff(pairs.indptr)), bounds)
        back = root @ pad.T
        return Sparse(inner + back @ sparse.bsr_array((summed, rows[:-1], rows)) @ back.T)
