"""Joining a network plant's signals to the model's by their names."""

import warnings
from collections import Counter
from typing import Any

import numpy as np

from dmpc._types import Array, Index
from dmpc.model.labels import port_names
from dmpc.model.network import Network
from dmpc.model.parts import NAME_FIELDS
from dmpc.simulation.plant.base import Map, Plant

Places = dict[str, Index]  # by kind: for each of the model's entries, its place in the plant


def moved_signals(net: Network, model: Network) -> Places:
    """The places of those kinds of signal whose names show another order than the model's."""
    if net is model:
        return {}
    kinds = [kind for kind in "xuyd" if getattr(net, f"n_{kind}") == getattr(model, f"n_{kind}")]
    found = {kind: _by_name(net, model, kind) for kind in kinds}
    if model._origin is not None and net.names != model.names:
        for kind, order in model._origin.order.items():
            if kind in found and (found[kind] < 0).all() and (np.diff(order) < 0).any():
                warnings.warn(
                    f"plant: from_statespace has reordered the model's {NAME_FIELDS[kind]}, and "
                    "no name joins the plant's to them, so they are taken in the model's order",
                    stacklevel=4,
                )
    moved = {}
    for kind, named in found.items():
        positions = np.arange(len(named))
        places = np.where(named < 0, positions, named)
        if not np.array_equal(np.sort(places), positions):
            raise ValueError(
                f"plant: its {NAME_FIELDS[kind]} are {port_names(net, kind)!r:.80}, of which only "
                f"some are the model's {port_names(model, kind)!r:.80}, and those in another "
                "order; give all of them the same names"
            )
        if (places != positions).any():
            moved[kind] = places
    return moved


def reordered(plant: Plant, places: Places) -> Plant:
    """The plant with its signals in the model's order."""
    inverse = {kind: np.argsort(at) for kind, at in places.items()}

    def inward(*signals: Array) -> tuple[Array, ...]:
        return tuple(v[inverse.get(k, slice(None))] for k, v in zip("xud", signals, strict=True))

    def in_order(function: Any, kind: str) -> Map:
        at = places.get(kind, slice(None))
        return lambda x, u, d, t: function(*inward(x, u, d), t)[at]

    return plant._replace(
        advance=in_order(plant.advance, "x"),
        output=in_order(plant.output, "y"),
        settle=lambda resting: plant.settle(resting and inward(*resting)),
    )


def _by_name(net: Network, model: Network, kind: str) -> Index:
    """Each entry's place by `subsystem_name`, or by a name that is unique; otherwise −1."""
    theirs, ours = _spellings(net, kind), _spellings(model, kind)
    place = {word: k for k, words in enumerate(theirs) for word in words}
    found = [next((place[word] for word in words if word in place), -1) for words in ours]
    return np.array(found, np.int64)


def _spellings(net: Network, kind: str) -> list[list[str]]:
    """For each entry, the names that it alone has."""
    spellings = [
        [] if name is None else [f"{owner}_{name}", name]
        for owner, part in net._subsystems.items()
        for name in part.names(kind) or [None] * getattr(part, f"n_{kind}")
    ]
    uses = Counter(word for words in spellings for word in words)
    return [[word for word in words if uses[word] == 1] for words in spellings]
