"""Zero-order hold of a continuous network."""

from collections import defaultdict
from typing import TYPE_CHECKING, Any

import numpy as np

from dmpc._types import Array
from dmpc.model.matrices import stack
from dmpc.model.parts import Coupling
from dmpc.model.period import period
from dmpc.model.signals import Signal

if TYPE_CHECKING:
    from dmpc.model.network import Network

MAX_EXACT_STATES = 2_000
MAX_EXACT_SUBSYSTEMS = 500
_OVERFLOW = "exp(A dt) overflows; use a shorter period"

Blocks = dict[str, dict[str, Coupling]]  # target → source → matrices, a subsystem's own included


def sample(net: "Network", dt: float, sparse: bool) -> "Network":
    """A discrete copy of `net`. Only the dynamics differ: weights and limits count per step."""
    if net.dt:
        raise ValueError(f"the network is already discrete, with dt={net.dt}; only dt=0 is sampled")
    if dt is None or (seconds := period(dt)) is True or not seconds:
        raise ValueError(f"dt must be a positive sample period, got {dt!r}")
    if not isinstance(sparse, bool | np.bool_):
        raise TypeError(f"sparse must be True or False, got {sparse!r}")
    with np.errstate(over="ignore", invalid="ignore"):
        blocks = _hold_each(net, seconds) if sparse else _hold_all(net, seconds)
    sampled = net.copy()
    sampled._dt, sampled._incoming = seconds, blocks
    for name, part in net._subsystems.items():
        own: Any = blocks[name].pop(name)
        sampled._subsystems[name] = part._replace(
            A=own.A, B=own.B, E=None if part.E is None else own.E
        )
    return sampled


def hold(A: Array, dt: float) -> tuple[Array, Array]:
    """exp(A dt) and ∫ exp(A t) dt over one period, for A of shape (..., n, n)."""
    from scipy.linalg import expm

    n = A.shape[-1]
    joined = np.zeros((*A.shape[:-2], 2 * n, 2 * n))
    joined[..., :n, :n] = A * dt
    joined[..., :n, n:] = np.eye(n)
    top = expm(joined)[..., :n, :]
    return top[..., :n].copy(), top[..., n:] * dt


def _hold_each(net: "Network", dt: float) -> Blocks:
    """Hold each subsystem alone, with its neighbours' signals constant over the period."""
    by_size = defaultdict(list)
    for name, part in net._subsystems.items():
        by_size[part.n_x].append(name)
    blocks: Blocks = {name: {} for name in net._subsystems}
    for names in by_size.values():
        parts = [net._subsystems[name] for name in names]
        transition, integral = hold(np.array([part.A for part in parts]), dt)
        finite = np.isfinite(transition).all(axis=(1, 2))
        if not finite.all():
            raise ValueError(f"subsystem {names[finite.argmin()]!r}: {_OVERFLOW}")
        incoming = [net._incoming[name] for name in names]
        links = [link for sources in incoming for link in sources.values()]
        own = list(range(len(names)))
        takers = [k for k, sources in enumerate(incoming) for _ in sources]
        B, E = (_times(integral, own, [getattr(part, key) for part in parts]) for key in "BE")
        held = map(
            Coupling, *(_times(integral, takers, [link[k] for link in links]) for k in range(3))
        )
        for name, sources, *matrices in zip(
            names, incoming, _frozen(transition), B, E, strict=True
        ):
            blocks[name] = {source: next(held) for source in sources}
            blocks[name][name] = Coupling(*matrices)
    return blocks


def _times(left: Array, which: list[int], right: list[Array | None]) -> list[Array | None]:
    """left[which[k]] @ right[k] for each k, in one product for each width."""
    by_width = defaultdict(list)
    for k, matrix in enumerate(right):
        if matrix is not None:
            by_width[matrix.shape[1]].append(k)
    products = list(right)
    for members in by_width.values():
        batch = left[np.take(which, members)] @ np.array([right[k] for k in members])
        for k, product in zip(members, _frozen(batch), strict=True):
            products[k] = product
    return products


def _hold_all(net: "Network", dt: float) -> Blocks:
    """Hold the network as one system, and cut the result into blocks."""
    from scipy.sparse.csgraph import shortest_path

    advice = "use sparse=True, which holds subsystem by subsystem"
    if net._neighbors:
        raise ValueError(f"exact sampling needs the whole network, not one rank's part; {advice}")
    if len(net) > MAX_EXACT_SUBSYSTEMS or net.n_x > MAX_EXACT_STATES:
        raise ValueError(
            f"exact sampling couples every pair, so it takes at most {MAX_EXACT_SUBSYSTEMS} "
            f"subsystems and {MAX_EXACT_STATES} states, got {len(net)} and {net.n_x}; {advice}"
        )
    if not len(net):
        return {}
    A, B, _, E = stack(net)
    x, u, d = (Signal(kind, net._subsystems) for kind in "xud")
    transition, integral = hold(A.toarray(), dt)
    if not np.isfinite(transition).all():
        raise ValueError(f"the network: {_OVERFLOW}")
    # Rounding must not couple states that no path joins.
    apart = np.isinf(shortest_path(abs(A).toarray() > 0, unweighted=True))
    transition[apart] = integral[apart] = 0.0
    whole = [(_frozen(M), s) for M, s in ((transition, x), (integral @ B, u), (integral @ E, d))]
    blocks: Blocks = {}
    for target, rows in x.slices.items():
        blocks[target] = {}
        for source in net._subsystems:
            cut = [matrix[rows, signal.slices[source]] for matrix, signal in whole]
            kept = [block if source == target or block.any() else None for block in cut]
            if any(block is not None for block in kept):
                blocks[target][source] = Coupling(*kept)
    return blocks


def _frozen(array: Array) -> Array:
    array.setflags(write=False)
    return array
