"""Terminal costs and sets, one for each subsystem, that hold on the coupled network."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dmpc._types import Array
from dmpc.design.polytope import Polytope, product_support, split
from dmpc.design.rows import Limits, joint_rows
from dmpc.design.scaled import ScaledModel, whole_model
from dmpc.design.small_gain import SmallGain
from dmpc.design.steady import check_rest
from dmpc.design.terminal_cost import (
    Stage,
    candidate_gains,
    dominant_cost,
    least_factor,
    magnitude,
    own,
)
from dmpc.linalg.small_blocks import Sparse, block_weight, diagonal, rescaled
from dmpc.model.network import Network
from dmpc.model.parts import Penalty

MAX_SET_STATES = 20  # of one subsystem
MAX_COST_STATES = 200
_MARGIN = 1.01
_FINALISTS = 3
_SUFFIX = " terminal set"


@dataclass(frozen=True, eq=False)
class TerminalDesign:
    """What `design_terminal` found.

    Attributes
    ----------
    network
        A copy of the network with each P set, and a constraint "NAME terminal set" for each set.
    gain
        The sparse K of the law u = u_ref + K (x − x_ref), which the proof uses and MPC never runs.
    decrease
        Under that law, the terminal cost falls by at least this multiple (> 1) of the stage cost.
    contraction
        A step takes the sets into this multiple (< 1) of themselves. `None` without sets.
    reach
        How far each state, alone, may be from its reference within the sets.
    """

    network: Network = field(repr=False)
    gain: Sparse = field(repr=False)
    decrease: float
    contraction: float | None
    reach: Array


class _Loop(NamedTuple):
    gain: Sparse
    closed: Sparse
    limits: Sparse  # |limits · x| ≤ 1
    sets: SmallGain | None


def design_terminal(
    net: Network, *, x_ref: Any = None, u_ref: Any = None, d: Any = None, sets: bool = True
) -> TerminalDesign:
    """Terminal costs and sets with which the controller stays feasible and its cost falls.

    They hold about one steady state (`x_ref`, `u_ref`, `d`), by default the operating point.
    `sets=False` designs the costs alone, whose guarantee holds while no limit is active at the
    end of the horizon. A ValueError says why none was found.

    >>> net = Network(dt=1)
    >>> net.add("cart", A=1, B=1, u_min=-1, u_max=1)
    >>> design = design_terminal(net)
    >>> design.contraction < 1 < design.decrease
    True
    """
    model = whole_model("design_terminal", net)
    net = net.copy()
    for name in net.names:
        net._joint.pop(name + _SUFFIX, None)
    _check_supported(net)
    signals = model.signals
    x, u, load = (
        model.scale(
            kind,
            signals[kind].operating_point if value is None else signals[kind].vector(name, value),
        )
        for kind, name, value in (("x", "x_ref", x_ref), ("u", "u_ref", u_ref), ("d", "d", d))
    )
    check_rest("design_terminal at x_ref, u_ref and d", model, x, u, model.act("d", load))
    stage = _stage(net, model, x, u)
    on_x, on_u = _room(net, model, x, u) if sets else (Sparse((0, len(x))), Sparse((0, len(u))))
    loop, P = _search(model, stage, on_x, on_u)

    step_cost = stage.under(loop.gain, loop.closed)
    decrease = 1 / (least_factor(P, loop.closed, step_cost) or np.inf)
    if not decrease > 1:
        raise ValueError("design_terminal: rounding errors hide whether the terminal cost falls")
    unit, states = model.units["x"], model.signals["x"]
    blocks = split(rescaled(1 / unit, P, 1 / unit), states.starts)
    for name, (_, block) in zip(model.names, blocks, strict=True):
        net.update(name, P=(block + block.T) / 2)

    contraction, reach = None, np.full(len(x), np.inf)
    if loop.sets is not None:
        polytopes, contraction = _verified_sets(model, loop, loop.sets.rows())
        centre = model.unscale("x", x)
        for (name, entries), rows in zip(states.slices.items(), polytopes, strict=True):
            H = rows / unit[entries]
            middle, reach[entries] = H @ centre[entries], 1 / np.abs(H).max(axis=0)
            net.constrain(
                name + _SUFFIX, x={name: H}, lower=middle - 1, upper=middle + 1, terminal=True
            )
    gain = rescaled(model.units["u"], loop.gain, 1 / unit)
    return TerminalDesign(net, gain, decrease, contraction, reach)


def _check_supported(net: Network) -> None:
    if not net.dt:
        raise ValueError("design_terminal needs a discrete network; call net.sample(dt) first")
    for name, part in net._subsystems.items():
        rates = any(np.isfinite(du).any() for du in (part.du_min, part.du_max) if du is not None)
        if rates or (part.S is not None and part.S.any()):
            raise ValueError(
                f"design_terminal: subsystem {name!r} has "
                f"{'rate limits (du_min, du_max)' if rates else 'a weight S on input moves'}, so "
                "the terminal ingredients would have to depend on the last input. Drop that, or "
                "make the input a state and its move the input"
            )
        _check_size(name, part.n_x, MAX_COST_STATES, "split it")


def _check_size(name: str, n_x: int, limit: int, advice: str) -> None:
    if n_x > limit:
        raise ValueError(
            f"design_terminal: subsystem {name!r} has {n_x} states, more than {limit}; {advice}"
        )


def _stage(net: Network, model: ScaledModel, x: Array, u: Array) -> Stage:
    """The stage cost about the steady state, which must cost nothing."""
    penalties = {name: part for name, part in net._joint.items() if isinstance(part, Penalty)}
    for name, part in penalties.items():
        if part.terminal:
            raise ValueError(f"design_terminal: penalty {name!r} is a terminal cost; remove it")
    parts = list(penalties.values())
    rows, weight = joint_rows(model, parts), block_weight([part.weight for part in parts])
    sizes = [len(part.target) for part in parts]
    target = np.concatenate([np.zeros(0), *(part.target for part in parts)])
    terms = abs(rows.x) @ abs(x) + abs(rows.u) @ abs(u) + abs(rows.origin) + abs(target)
    pulls = np.abs(weight @ (rows.at(x, u) - target)) > 1e-7 * (abs(weight) @ terms)
    if pulls.any():
        name = str(np.repeat(list(penalties), sizes)[pulls.argmax()])
        raise ValueError(
            f"design_terminal: penalty {name!r} is not zero at the steady state, so the cost "
            "cannot fall to zero; give an x_ref and u_ref that meet its target"
        )
    with_input = np.repeat([float(bool(part.u)) for part in parts], sizes)
    both = sparse.hstack([rows.x, rows.u], format="csr")
    before = sparse.block_diag([model.Q, model.R]) + both.T @ diagonal(with_input) @ weight @ both
    after = model.C.T @ model.Qy @ model.C + rows.x.T @ diagonal(1 - with_input) @ weight @ rows.x
    return Stage(Sparse(before), Sparse(after))


def _room(net: Network, model: ScaledModel, x: Array, u: Array) -> tuple[Sparse, Sparse]:
    """Rows such that |on_x δx + on_u δu| ≤ 1 keeps every limit about the steady state."""
    limits = Limits(net, model, soft=True, terminal=True)
    rows, values = limits.rows, limits.rows.at(x, u)
    room = np.minimum(limits.upper - values, values - limits.lower)
    moves = abs(rows.x).sum(axis=1) + abs(rows.u).sum(axis=1) > 0
    tight = np.where(moves, room <= 1e-9 * np.abs(values), room < -1e-12)
    if tight.any():
        raise ValueError(
            "design_terminal: the steady state must lie strictly inside all limits, but "
            + limits.describe(int(tight.argmax()), values[tight.argmax()])
        )
    kept = moves & np.isfinite(room)
    if kept.any():
        for name, part in net._subsystems.items():
            _check_size(name, part.n_x, MAX_SET_STATES, "split it, or pass sets=False")
    return diagonal(1 / room[kept]) @ rows.x[kept], diagonal(1 / room[kept]) @ rows.u[kept]


def _search(model: ScaledModel, stage: Stage, on_x: Sparse, on_u: Sparse) -> tuple[_Loop, Sparse]:
    """The gain with the best blend of wide sets and low terminal costs, and those costs."""
    loops: list[_Loop] = []
    for gain in candidate_gains(model, stage):
        if any(not (gain - loop.gain).count_nonzero() for loop in loops):
            continue
        closed, limits = Sparse(model.A + model.B @ gain), Sparse(on_x + on_u @ gain)
        sets = SmallGain.find(closed, own(model.blocks, closed), limits)
        loops.append(_Loop(gain, closed, limits, sets))
    limited = on_x.shape[0] > 0
    if limited:
        loops.sort(key=lambda loop: -loop.sets.size if loop.sets else np.inf)

    found: list[tuple[float, _Loop, Sparse]] = []
    for loop in loops:
        if len(found) == _FINALISTS or (found and limited and not loop.sets):
            break
        step_cost = Sparse(_MARGIN * stage.under(loop.gain, loop.closed))
        costs = [dominant_cost(model, loop.closed, step_cost)]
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
        found.append((width - magnitude(P) / 4, loop if limited else loop._replace(sets=None), P))
    if not found:
        raise ValueError(
            "design_terminal found no block-diagonal terminal cost that falls on the coupled "
            f"network: {_obstacle(model, loops)}"
        )
    return max(found, key=lambda entry: entry[0])[1:]


def _obstacle(model: ScaledModel, loops: list[_Loop]) -> str:
    def radius(blocks: Array) -> Array:
        return np.abs(np.linalg.eigvals(blocks)).max(axis=1)[:, None, None] * np.eye(
            blocks.shape[1]
        )

    radii = [model.blocks.map(radius, "xx", (loop.closed, "xx")).diagonal() for loop in loops]
    unstable = np.min(radii, axis=0) > 1 - 1e-9
    if unstable.any():
        return (
            f"no gain stabilises {model.blame('x', unstable.astype(float))} in isolation. Give it "
            "an input that does, or merge it with the subsystem that steers it"
        )
    return (
        "the couplings are too strong. Merge strongly coupled subsystems, or use "
        "MPC(..., terminal='equality')"
    )


def _verified_sets(model: ScaledModel, loop: _Loop, H: Sparse) -> tuple[list[Array], float]:
    """Each subsystem's rows, scaled to just fit the limits, and the sets' exact contraction."""
    starts = model.signals["x"].starts
    polytopes = [Polytope(rows) for _, rows in split(H, starts)]
    H = Sparse(sparse.block_diag([polytope.rows for polytope in polytopes]))
    values = product_support(polytopes, starts, sparse.vstack([H @ loop.closed, loop.limits]))
    contraction, used = float(values[: H.shape[0]].max()), values[H.shape[0] :].max()
    if not (contraction < 1 and used < 1 + 1e-6):
        raise ValueError(
            "design_terminal: rounding errors hide whether the sets are invariant; pass sets=False "
            "for the costs alone"
        )
    return [polytope.rows * max(used, 1e-3) * (1 + 1e-6) for polytope in polytopes], contraction
