"""Zero-order hold of a continuous network."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any, TypeVar

import numpy as np

from dmpc._types import Array
from dmpc.dynamics.term import sampled_term
from dmpc.model import checks
from dmpc.model.dead_time import taps
from dmpc.model.layout import Layout
from dmpc.model.matrices import stack
from dmpc.model.parts import Coupling, SampledDelay, Subsystem, Tap
from dmpc.model.period import period
from dmpc.model.structure import Structure

MAX_EXACT_STATES = 2_000
MAX_EXACT_SUBSYSTEMS = 500
_OVERFLOW = "exp(A dt) overflows; use a shorter period"
_WHOLE = 1e-9  # a dead time within this share of a period from whole steps is whole steps

Net = TypeVar("Net", bound=Structure)
Blocks = dict[str, dict[str, Coupling]]  # target → source → matrices, a subsystem's own included


def sample(net: Net, dt: float, sparse: bool) -> Net:
    """A discrete copy of `net`. Only the dynamics differ: weights and limits count per step."""
    if net.dt:
        raise ValueError(f"the network is already discrete, with dt={net.dt}; only dt=0 is sampled")
    if dt is None or (seconds := period(dt)) is True or not seconds:
        raise ValueError(f"dt must be a positive sample period, got {dt!r}")
    if not isinstance(sparse, bool | np.bool_):
        raise TypeError(f"sparse must be True or False, got {sparse!r}")
    if net._outgoing:
        raise ValueError("a neighbourhood lacks its neighbours' dynamics; sample the network first")
    with np.errstate(over="ignore", invalid="ignore"):
        blocks = _hold_each(net, seconds) if sparse else _hold_all(net, seconds)
    if sparse and not net._plain:
        for name, part in net._subsystems.items():
            terms: dict[str, Any] = {**net._incoming[name], name: part}
            if any(term.f is not None for term in terms.values()):
                blocks[name] = _integrated(name, terms, seconds)
            elif any(term.delay is not None for term in terms.values()):
                _add_dead_time(name, terms, blocks[name], seconds)
    sampled = net.copy()
    sampled._dt, sampled._incoming = seconds, blocks
    for name, part in net._subsystems.items():
        own: Any = blocks[name].pop(name)
        E = None if part.E is None else own.E
        sampled._subsystems[name] = part._replace(A=own.A, B=own.B, E=E, delay=own.delay, f=own.f)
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


def _hold_each(net: Structure, dt: float) -> Blocks:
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
        links: list[Any] = [link for sources in incoming for link in sources.values()]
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
            blocks[name][name] = Coupling(*matrices)  # type: ignore[arg-type]
    return blocks


def _integrated(name: str, terms: dict[str, Any], dt: float) -> dict[str, Coupling]:
    """A subsystem with nonlinear terms keeps them, to be integrated when it is evaluated."""
    if any(term.delay is not None for term in terms.values()):
        raise ValueError(
            f"subsystem {name!r}: delay does not work together with sampling its nonlinear "
            "dynamics f; put the dead time into a linear subsystem before it"
        )
    blocks = {
        source: Coupling(None, None, f=sampled_term(term.f, (term.A, term.B, term.E), dt))
        for source, term in terms.items()
    }
    part = terms[name]
    A, B, E = (checks.zeros(part.n_x, width) for width in (part.n_x, part.n_u, part.n_d))
    return blocks | {name: blocks[name]._replace(A=A, B=B, E=E)}


def _add_dead_time(name: str, terms: dict[str, Any], held: dict[str, Coupling], dt: float) -> None:
    """Give the held matrices of one subsystem their dead times in steps."""
    for source, term in terms.items():
        if term.delay is None:
            continue
        lags, late = _in_steps(f"subsystem {name!r}", term.delay, dt)
        delay: Any = lags if source == name else float(lags)
        if late.any():
            spread = _spread(terms[name].A, taps(term), dt)
            delay = SampledDelay(spread, lags.astype(np.int64) if source == name else None)
        held[source] = held[source]._replace(delay=delay if late.any() or lags.any() else None)


def _in_steps(where: str, times: Any, dt: float) -> tuple[Array, Array]:
    """Dead times as whole steps, and the fractions of a period that are left."""
    steps = np.asarray(times) / dt
    checks.check_lag(where, steps.max(initial=0))
    whole = np.floor(steps + _WHOLE)
    return _frozen(np.asarray(whole)), np.where(steps - whole > _WHOLE, steps - whole, 0.0)


def _spread(A: Array, continuous: Iterable[Tap], dt: float) -> tuple[Tap, ...]:
    """Taps by step for taps by time, of x′ = A x + Σ M v(t − time) with v held over each period.

    With time = (k + φ) dt, v(k + 1 steps ago) acts in the first φ of a period, and v(k steps ago)
    in the rest.
    """
    integral, sums = hold(A, dt)[1], defaultdict(lambda: [None] * 3)  # type: ignore[var-annotated]
    for time, *matrices in continuous:
        whole, fraction = _in_steps("the network", time, dt)
        rest = hold(A, float(1 - fraction) * dt)[1] if fraction else integral
        for lag, part in [(int(whole), rest), (int(whole) + 1, integral - rest)][
            : 1 + bool(fraction)
        ]:
            for k, M in enumerate(matrices):
                if M is not None:
                    sums[lag][k] = part @ M + (0.0 if sums[lag][k] is None else sums[lag][k])
    return tuple(Tap(lag, *matrices) for lag, matrices in sorted(sums.items()))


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


def _hold_all(net: Structure, dt: float) -> Blocks:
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
    if net._nonlinear:
        raise ValueError(f"exact sampling does not work together with nonlinear parts; {advice}")
    if not len(net):
        return {}
    A, B, _, E = stack(net)
    x, u, d = (Layout(kind, net._subsystems) for kind in "xud")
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
            kept: list[Any] = [block if source == target or block.any() else None for block in cut]
            if any(block is not None for block in kept):
                blocks[target][source] = Coupling(*kept)
    if any(part.delay is not None for part in net._dynamics()):
        spread = _spread(A.toarray(), _stacked_taps(net, x, u, d, advice), dt)
        for target, held in blocks.items():
            for source, block in held.items():
                rows, columns = x.slices[target], [s.slices[source] for s in (u, d)]
                own = net._subsystems[target] if source == target else None
                held[source] = block._replace(delay=_cut(spread, block, rows, columns, own, dt))
    return blocks


def _stacked_taps(net: Structure, x: Layout, u: Layout, d: Layout, advice: str) -> list[Tap]:
    """The whole network's B and E, by dead time."""
    by_time: dict[float, Any] = defaultdict(lambda: [np.zeros((x.size, s.size)) for s in (u, d)])
    for target, part in net._subsystems.items():
        terms = [(source, taps(c)) for source, c in net._incoming[target].items()]
        for source, own in [*terms, (target, taps(part))]:
            for time, A, *matrices in own:
                if time and A is not None:
                    raise ValueError(
                        f"coupling from {source!r} to {target!r}: exact sampling does not work "
                        f"together with a delay of the state; {advice}"
                    )
                for whole, M, signal in zip(by_time[time], matrices, (u, d), strict=True):
                    if M is not None:
                        whole[x.slices[target], signal.slices[source]] += M
    return [Tap(time, None, *pair) for time, pair in by_time.items()]  # type: ignore[arg-type]


def _cut(
    spread: tuple[Tap, ...],
    held: Coupling,
    rows: slice,
    columns: list[slice],
    own: Subsystem | None,
    dt: float,
) -> SampledDelay | None:
    """One block of the whole network's taps."""
    found = [] if own is not None or held.A is None else [Tap(0, held.A, None, None)]
    for lag, _, *matrices in spread:
        B, E = (
            M[rows, c] if total is not None and M[rows, c].any() else None  # type: ignore[index]
            for M, c, total in zip(matrices, columns, (held.B, held.E), strict=True)
        )
        if B is not None or E is not None:
            found.append(Tap(lag, None, B, E))
    times = None if own is None else own.delay
    if times is None and not any(tap.lag for tap in found):
        return None
    steps = None if times is None else _in_steps("the network", times, dt)[0].astype(np.int64)
    return SampledDelay(tuple(found), steps)


def _frozen(array: Array) -> Array:
    array.setflags(write=False)
    return array
