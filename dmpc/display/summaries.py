"""How a network and a plan show themselves in a terminal and in Jupyter."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable
from itertools import islice

import numpy as np

from dmpc._types import Array
from dmpc.display.text import Summary, count, duration
from dmpc.horizon.conflicts import advice
from dmpc.model.network import Network
from dmpc.model.parts import Constraint, Penalty, Subsystem
from dmpc.model.signals import Signal
from dmpc.mpc.plan import Plan

_ROWS = 10
_ENTRIES = 4


def network_text(net: Network) -> str:
    return _network(net).text()


def network_html(net: Network) -> str:
    return _network(net).html()


def plan_text(plan: Plan) -> str:
    return _plan(plan).text()


def plan_html(plan: Plan) -> str:
    return _plan(plan).html()


def by_subsystem(
    net: Network, header: list[str], cells: Callable[[str], list[str]]
) -> list[list[str]]:
    """A table with a row for each of the first few subsystems."""
    rows = [[name, *cells(name)] for name in islice(net._subsystems, _ROWS)]
    if len(net) > _ROWS:
        rows.append([f"... {len(net) - _ROWS:,} more", *[""] * len(header)])
    return [["subsystem", *header], *rows] if rows else []


def numbers(values: Array) -> str:
    """The first few entries of a vector."""
    return _some([f"{value + 0.0:.4g}" for value in values])


def _some(items: Collection[str]) -> str:
    more = f" and {len(items) - _ENTRIES:,} more" if len(items) > _ENTRIES else ""
    return ", ".join(islice(items, _ENTRIES)) + more


def _network(net: Network) -> Summary:
    sizes = [
        count(net.n_x, "state"),
        count(net.n_u, "input"),
        count(sum(map(len, net._incoming.values())), "coupling"),
    ]
    if net.n_d:
        sizes.insert(2, count(net.n_d, "disturbance"))
    period = f"dt={net.dt}" if net.dt else "continuous time"

    def cells(name: str) -> list[str]:
        part = net._subsystems[name]
        return [str(part.n_x), str(part.n_u), _limited(part), _some(net._incoming[name])]

    notes = [_joint(name, part) for name, part in islice(net._joint.items(), _ROWS)]
    if len(net._joint) > _ROWS:
        rest = Counter(type(part) for part in islice(net._joint.values(), _ROWS, None))
        notes.append(f"... more constraints: {rest[Constraint]:,}, penalties: {rest[Penalty]:,}")
    if net._neighbors:
        notes.append(f"Neighbours on other ranks: {_some(net._neighbors)}")
    return Summary(
        f"Network of {count(len(net), 'subsystem')} ({period}): {', '.join(sizes)}",
        by_subsystem(net, ["states", "inputs", "limits on", "coupled from"], cells),
        notes,
    )


def _limited(part: Subsystem) -> str:
    def has(limits: Iterable[Array | None]) -> bool:
        return any(limit is not None and np.isfinite(limit).any() for limit in limits)

    return ", ".join(
        kind + (" (soft)" if part.soft and kind in ("x", "y") else "")
        for kind in ("x", "y", "u", "du")
        if has(getattr(part, f"{kind}_{side}") for side in ("min", "max"))
    )


def _joint(name: str, part: Constraint | Penalty) -> str:
    rows = len(part.lower if isinstance(part, Constraint) else part.target)
    soft = "soft " * (isinstance(part, Constraint) and part.soft is not None)
    kind = f"{soft}{'terminal ' * part.terminal}{type(part).__name__}".capitalize()
    return f"{kind} {name}: {count(rows, 'row')} on {_some(part.x | part.u)}"


def _plan(plan: Plan) -> Summary:
    net = plan._net
    states, inputs = (Signal(kind, net._subsystems).slices for kind in "xu")

    def cells(name: str) -> list[str]:
        x, u = plan.states[states[name]], plan.inputs[inputs[name]]
        return [numbers(u[:, 0]), numbers(x[:, 0]), numbers(x[:, -1])]

    horizon = plan.inputs.shape[1]
    effort = f"{count(plan.iterations, 'iteration')} of {plan.method}, {duration(plan.solve_time)}"
    headline = f"Plan over {count(horizon, 'step')}: {plan.status} ({effort})"
    if plan.conflicts:
        rows = [["these limits cannot all hold"], *([str(c)] for c in plan.conflicts[:_ROWS])]
        if len(plan.conflicts) > _ROWS:
            rows.append([f"... {len(plan.conflicts) - _ROWS:,} more in plan.conflicts"])
        return Summary(headline, rows, [advice(plan.conflicts)])
    return Summary(
        f"{headline}, cost {plan.cost:.6g}, violation {plan.violation:.2g}",
        by_subsystem(net, ["u(0)", "x(0)", f"x({horizon})"], cells),
        [] if plan.status == "solved" else [plan.status.advice],
    )
