"""Which entries of which signals go into which panel."""

import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from dmpc._types import Index
from dmpc.model import checks
from dmpc.model.network import Network
from dmpc.model.signals import Signal

Choice = str | Iterable[str] | None

# A signal with more components than this gets one panel for all of them.
_COMPONENTS = {"x": 6, "y": 3, "u": 3}


class Panel(NamedTuple):
    """Rows of the signal `kind`, and the subsystem that each belongs to."""

    title: str
    kind: str
    rows: Index
    owners: list[str]


def make_panels(
    nets: Mapping[str, Network], subsystems: Choice, signals: Choice, default: Iterable[str]
) -> list[Panel]:
    """A panel for each component, shared by all subsystems. `nets` lays out each kind of signal."""
    chosen = None if subsystems is None else dict.fromkeys(_listed("subsystems", subsystems))
    for name in chosen or ():
        if not any(name in net._subsystems for net in nets.values()):
            raise ValueError(checks.unknown("subsystem", name, nets["u"]._subsystems))
    panels = []
    for wanted in default if signals is None else _listed("signals", signals):
        match = re.fullmatch(r"([xyu])(?:\[(\d+)\])?", wanted)
        if match is None:
            raise ValueError(f"signals: expected 'x', 'y', 'u' or such as 'x[0]', got {wanted!r}")
        found = _panels(match[1], match[2], nets[match[1]], chosen)
        if not found and signals is not None:
            raise ValueError(f"signals: none of the subsystems to draw has {wanted}")
        panels += found
    return panels


def _listed(argument: str, choice: Any) -> list[str]:
    several = isinstance(choice, Iterable) and not isinstance(choice, str)
    names = list(choice) if several else [choice]
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"{argument} must be a name or a list of names, got {choice!r:.80}")
    if not names:
        raise ValueError(f"{argument} must not be empty; leave it out to draw all")
    return names


def _panels(
    kind: str, component: str | None, net: Network, chosen: Mapping[str, None] | None
) -> list[Panel]:
    starts, names = Signal(kind, net._subsystems).starts, net.names
    owner = np.repeat(np.arange(len(names)), np.diff(starts))
    rows = np.flatnonzero(np.array([chosen is None or name in chosen for name in names])[owner])
    index = rows - starts[owner[rows]]
    width = int(index.max(initial=-1)) + 1
    if component is not None:
        groups = {f"{kind}[{component}]": rows[index == int(component)]}
    elif width > _COMPONENTS[kind]:
        groups = {f"{kind}[0…{width - 1}]": rows}
    else:
        groups = {f"{kind}[{k}]": rows[index == k] for k in range(width)}
    return [
        Panel(title, kind, group, [names[k] for k in owner[group]])
        for title, group in groups.items()
        if len(group)
    ]
