"""How a network shows itself: its summary and its graph."""

from collections import Counter
from itertools import islice
from typing import Any

import numpy as np

from dmpc._types import Array
from dmpc.display.text import ROWS, Summary, count, first_rows, some, with_unit
from dmpc.model.parts import Constraint, Joint, Meter, Penalty, Subsystem
from dmpc.model.structure import Structure


def summary(net: Structure) -> Summary:
    """The sizes, the first few subsystems, and the rows that span several."""
    sizes = [count(net.n_x, "state"), count(net.n_u, "input")]
    if net.n_d:
        sizes.append(count(net.n_d, "disturbance"))
    sizes.append(count(sum(len(net._incoming[name]) for name in net._subsystems), "coupling"))
    period = f"dt={net.dt}" if net.dt else "continuous time"

    def cells(name: str) -> list[str]:
        part, sources = net._subsystems[name], net._incoming[name].items()
        coupled = [source + _features(coupling, "f", "delay") for source, coupling in sources]
        states = _signals(part, "x") + _features(part, "f")
        inputs = _signals(part, "u") + _features(part, "delay", "D")
        return [states, inputs, _limited(part), some(coupled)]

    notes = [_joint(name, part) for name, part in islice(net._joint.items(), ROWS)]
    if rest := Counter(type(part) for part in islice(net._joint.values(), ROWS, None)):
        meters = f", meters: {rest[Meter]:,}" * bool(rest[Meter])
        notes.append(
            f"... more constraints: {rest[Constraint]:,}, penalties: {rest[Penalty]:,}{meters}"
        )
    if net._neighbors:
        notes.append(f"Neighbours on other ranks: {some(net._neighbors)}")
    return Summary(
        f"Network of {count(len(net), 'subsystem')} ({period}): {', '.join(sizes)}",
        first_rows(net._subsystems, ["states", "inputs", "limits on", "coupled from"], cells),
        notes,
    )


def plot_graph(net: Structure, ax: Any) -> Any:
    """Draw subsystems, couplings, constraints, penalties and meters, and return the axes."""
    from dmpc.display.plots import graph

    kinds = {name: "subsystem" if p.n_u else "no input" for name, p in net._subsystems.items()}
    kinds |= dict.fromkeys(net._neighbors, "on another rank")
    kinds |= {name: type(part).__name__.lower() for name, part in net._joint.items()}
    arrows = [(source, target) for target, sources in net._incoming.items() for source in sources]
    joints = {name: part.x | part.u for name, part in net._joint.items()}
    return graph.plot_graph(kinds, arrows, joints, ax)


def readings(part: Subsystem, kind: str, values: Array) -> str:
    """The first few of a subsystem's values, as in "air 21 °C, wall 19.5 °C"."""
    names = part.names(kind) or [None] * len(values)
    return some(
        [
            " ".join(filter(None, (name, f"{value + 0.0:.4g}", part.unit(kind, k))))
            for k, (name, value) in enumerate(zip(names, values, strict=True))
        ]
    )


def flow_unit(net: Structure, meter: Meter) -> str | None:
    """The unit of a flow that adds or subtracts signals of one unit."""
    units = set()
    for kind, terms in (("x", meter.x), ("u", meter.u)):
        for name, (row,) in terms.items():
            part = net._subsystems.get(name)
            for k in np.flatnonzero(row).tolist():
                units.add(part.unit(kind, k) if part and abs(row[k]) == 1 else None)
    return units.pop() if len(units) == 1 else None


def _signals(part: Subsystem, kind: str) -> str:
    """Their names and units, or else their number."""
    entries = range(getattr(part, f"n_{kind}"))
    if not part.names(kind) and not any(part.unit(kind, k) for k in entries):
        return str(len(entries))
    return some([with_unit(part.label(kind, k), part.unit(kind, k)) for k in entries])


def _features(part: Any, *fields: str) -> str:
    words = {"f": "nonlinear", "delay": "dead time", "D": "feedthrough"}
    found = [words[field] for field in fields if getattr(part, field) is not None]
    return f" ({', '.join(found)})" if found else ""


def _limited(part: Subsystem) -> str:
    def has(kind: str) -> bool:
        sides = (getattr(part, f"{kind}_{side}") for side in ("min", "max"))
        return any(limit is not None and np.isfinite(limit).any() for limit in sides)

    return ", ".join(
        kind + (" (soft)" if part.soft and kind in ("x", "y") else "")
        for kind in filter(has, ("x", "y", "u", "du"))
    )


def _joint(name: str, part: Joint) -> str:
    members = some(part.x | part.u)
    soft = "soft " * (not isinstance(part, Penalty) and part.soft is not None)
    if isinstance(part, Meter):
        values = {key: getattr(part, key) for key in ("base", "buy", "peak") if getattr(part, key)}
        values |= {"sell": part.sell, f"{soft}lower": part.lower[0], f"{soft}upper": part.upper[0]}
        terms = [f"{key} {v:g}" for key, v in values.items() if v is not None and np.isfinite(v)]
        return f"Meter {name} on {members}" + (f": {', '.join(terms)}" if terms else "")
    rows = len(part.target if isinstance(part, Penalty) else part.lower)
    kind = f"{soft}{'terminal ' * part.terminal}{type(part).__name__}".capitalize()
    return f"{kind} {name}: {count(rows, 'row')} on {members}"
