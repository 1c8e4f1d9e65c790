"""Terminal costs and sets, one for each subsystem, that hold on the coupled network."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dmpc._types import Array
from dmpc.design.augmented import Augmented
from dmpc.design.polytope import split
from dmpc.design.scaled import check_whole, whole_model
from dmpc.design.stage import stage_cost, stage_limits
from dmpc.design.steady import check_rest
from dmpc.design.terminal_cost import least_factor
from dmpc.design.terminal_search import search, verified_sets
from dmpc.linalg.small_blocks import Sparse, rescaled
from dmpc.model.delay_lines import Slot
from dmpc.model.network import Network

MAX_STATES = 300  # of one subsystem with its past signals, whose cost is a dense matrix
_SET, _COST = " terminal set", " terminal cost"


@dataclass(frozen=True, eq=False)
class TerminalDesign:
    """What `design_terminal` found.

    Attributes
    ----------
    network
        A copy of the network with each P set, and a constraint "NAME terminal set" for each set.
        A cost that P cannot express is a penalty "NAME terminal cost".
    gain
        The sparse K of the law u = u_s + K (z − z_s), which the proof uses and MPC never runs.
        z is x, followed by the signals in `past`.
    decrease
        Under that law, the terminal cost falls by at least this multiple (> 1) of the stage cost.
    contraction
        A step takes the sets into this multiple (< 1) of themselves. `None` without sets.
    reach
        How far each state, alone, may be from the steady state within the sets.
    steady_state
        The x_s and u_s about which all this holds.
    past
        The earlier signals that the ingredients depend on, with move costs, rate limits, dead time
        or feedthrough. Each is (subsystem, "x", "u" or "d", entry, steps ago).
    """

    network: Network = field(repr=False)
    gain: Sparse = field(repr=False)
    decrease: float
    contraction: float | None
    reach: Array
    steady_state: tuple[Array, Array] = field(repr=False)
    past: tuple[tuple[str, str, int, int], ...] = field(repr=False)


def design_terminal(
    net: Network, *, x_ref: Any = None, u_ref: Any = None, d: Any = None, sets: bool = True
) -> TerminalDesign:
    """Terminal costs and sets with which the controller stays feasible and its cost falls.

    Parameters
    ----------
    net
        A discrete, linear network without prices.
    x_ref, u_ref, d
        The steady state that the controller will be given; by default the operating point. Where
        a penalty is not zero there, the design holds about the steady state of least cost.
    sets
        `False` designs the costs alone, whose guarantee holds while no limit is active at the end
        of the horizon.

    Raises
    ------
    ValueError
        It says why none was found.

    Examples
    --------
    >>> net = Network(dt=1)
    >>> net.add("cart", A=1, B=1, u_min=-1, u_max=1)
    >>> design = design_terminal(net)
    >>> design.contraction < 1 < design.decrease
    True
    """
    check_whole("design_terminal", net)
    _check_supported(net)
    net = net.copy()
    for name in [name + suffix for name in net.names for suffix in (_SET, _COST)]:
        net._joint.pop(name, None)
    model = whole_model(net.copy())
    plant, signals = Augmented(model), model.lumped.signals
    _check_sizes(plant)
    x, u, d = (
        signals[kind].operating_point if value is None else signals[kind].vector(name, value)
        for kind, name, value in (("x", "x_ref", x_ref), ("u", "u_ref", u_ref), ("d", "d", d))
    )
    x, u, d = map(model.scale, "xud", (model.constant(x, u, d), u, d))
    check_rest("design_terminal at x_ref, u_ref and d", model, x, u, d)
    stage, steady, slope = stage_cost(plant, np.r_[plant.stack(x, u), u])
    what = "the steady state" + " at which the penalties cost least" * (slope is not None)
    limits = stage_limits(plant, steady, what) if sets else Sparse((0, len(steady)))
    loop, P = search(plant, stage, limits)
    decrease = 1 / (least_factor(P, loop.closed, stage.under(loop.gain, loop.closed)) or np.inf)
    if not decrease > 1:
        raise ValueError("design_terminal: rounding errors hide whether the terminal cost falls")

    x, u = model.unscale("x", plant.x @ steady), model.unscale("u", plant.u @ steady)
    centre, unit = plant.stack(x, u), plant.unit
    blocks = list(zip(net.names, map(slice, plant.starts[:-1], plant.starts[1:]), strict=True))
    for (name, own), (_, block) in zip(blocks, split(P, plant.starts), strict=True):
        least = centre[own] - (
            0 if slope is None else unit[own] * np.linalg.solve(block, slope[own])
        )
        weight = (block + block.T) / 2 / np.outer(unit[own], unit[own])
        if slope is None and not any(plant.slots[own]):
            net.update(name, P=weight)
        else:
            net.update(name, P=0)
            fields = {"weight": weight, "target": least}
            _add_rows(net, name, _COST, np.eye(len(weight)), plant.slots[own], fields)
    contraction, reach = None, np.full(len(unit), np.inf)
    if loop.sets is not None:
        polytopes, contraction = verified_sets(plant, loop, loop.sets.rows())
        for (name, own), rows in zip(blocks, polytopes, strict=True):
            H = rows / unit[own]
            reach[own] = 1 / np.abs(H).max(axis=0)
            fields = {"lower": H @ centre[own] - 1, "upper": H @ centre[own] + 1}
            _add_rows(net, name, _SET, H, plant.slots[own], fields)

    order = np.argsort([slot is not None for slot in plant.slots], kind="stable")
    gain = rescaled(model.units["u"], loop.gain, 1 / unit)[:, order]
    past = tuple(slot for slot in plant.slots if slot)
    reach = reach[order[: net.n_x]]
    return TerminalDesign(net, gain, decrease, contraction, reach, (x[model.states], u), past)


def _add_rows(
    net: Network, name: str, suffix: str, H: Array, slots: Sequence[Slot | None], fields: Any
) -> None:
    """A terminal penalty or constraint on a subsystem's states and past signals."""
    add = net.penalize if suffix == _COST else net.constrain
    add(name + suffix, x={name: H[:, : net._subsystems[name].n_x]}, terminal=True, **fields)
    past: dict[tuple[str, str, int], Array] = {}
    for slot, column in zip(slots, H.T, strict=True):
        if slot:
            shape = len(H), getattr(net._subsystems[slot.source], f"n_{slot.kind}")
            past.setdefault((slot.kind, slot.source, slot.lag), np.zeros(shape))[:, slot.k] += (
                column
            )
    if past:
        net._add_past(name + suffix, past)


def _check_supported(net: Network) -> None:
    if net._nonlinear:
        raise ValueError(
            "design_terminal does not work on a nonlinear network (f=); use "
            "MPC(..., terminal='equality'), or a P from its linearisation"
        )
    tariffs = {
        f"subsystem {name!r}": (part.x_price, part.u_price)
        for name, part in net._subsystems.items()
    } | {f"meter {name!r}": (m.buy, m.sell, m.peak) for name, m in net._meters.items()}
    for where, prices in tariffs.items():
        if any(np.any(price) for price in prices if price is not None):
            raise ValueError(
                f"design_terminal does not work with prices, and {where} has one: its guarantee is "
                "for tracking a steady state. End an economic plan with limits on the last state"
            )


def _check_sizes(plant: Augmented) -> None:
    for name, size in zip(plant.names, np.diff(plant.starts), strict=True):
        if size > MAX_STATES:
            raise ValueError(
                f"design_terminal: subsystem {name!r} has {size} states and past signals, more "
                f"than {MAX_STATES}; split it, or sample more slowly if dead time is the cause"
            )
