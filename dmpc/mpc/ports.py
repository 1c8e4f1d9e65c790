"""The inputs of the controller's python-control block, and their labels."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from dmpc._numbers import unknown
from dmpc._types import Array
from dmpc.model.keywords import KEYWORDS, MATRICES, PRICE, WEIGHT
from dmpc.model.labels import port_names, signal_names, stems
from dmpc.model.parts import Meter
from dmpc.model.reader import ScheduleReader
from dmpc.model.reading.lookup import Lookup
from dmpc.model.structure import Structure

_FIELDS = [key for key in KEYWORDS if key != "paid"]


class Port(NamedTuple):
    """Adjacent inputs of the block: the measurement, a keyword of `step`, or one entry of it."""

    keyword: str
    entry: str | None  # as in "room.air", where it is not the whole keyword
    labels: list[str]
    numbered: list[str]
    origin: Array  # what a deviation of zero stands for


def measurement(net: Structure, reader: ScheduleReader, observed: bool) -> Port:
    """The outputs, or the states. A subsystem without C puts out its state as its outputs."""
    kind, signals = "y" if observed else "x", reader.signals
    both = []
    for names in (port_names, signal_names):
        labels, outputs = names(net, kind), names(net, "y")
        for name, part in net._subsystems.items():
            if part.C is None:
                labels[signals[kind].slices[name]] = outputs[signals["y"].slices[name]]
        both.append(labels)
    return Port(kind, None, both[0], both[1], signals[kind].operating_point)


def further(net: Structure, reader: ScheduleReader, references: Any) -> list[Port]:
    """A port for each keyword, such as "x_ref", or forecast column, such as "site.buy"."""
    listed = [references] if isinstance(references, str) else references
    wanted: list[Any] = list(listed) if isinstance(listed, Iterable) else [None]
    if not all(isinstance(name, str) for name in wanted):
        raise TypeError(f"references must be names such as 'y_ref' or 'd', got {references!r:.80}")
    ports, taken = [], set[str]()
    for name in wanted:
        port = _port(net, reader, name)
        if not taken.isdisjoint(port.numbered):
            raise ValueError(f"references: {name!r} is named twice")
        taken.update(port.numbered)
        ports.append(port)
    return ports


def _port(net: Structure, reader: ScheduleReader, name: str) -> Port:
    entry, dot, key = name.rpartition(".")
    if key in (*MATRICES, "paid", "forecast"):
        raise ValueError(
            f"references: {key} cannot be an input of the block; give it as to_iosystem({key}=...)"
        )
    if key not in _FIELDS:
        raise ValueError(f"references: {unknown('signal', key, _FIELDS)}")
    kind, _, role = KEYWORDS[key]
    layout = reader.signals[kind]
    if not layout.size:
        lacking = f"signal {kind}" if layout.noun == "subsystem" else layout.noun
        raise ValueError(f"references: the network has no {lacking}, so {name!r} is empty")
    origin = np.zeros(layout.size)
    if layout.noun == "subsystem":
        labels, numbered = (_labels(names, net, kind, key) for names in (port_names, signal_names))
        if role not in (PRICE, WEIGHT) and not key.startswith("du"):
            origin = layout.operating_point
    else:
        labels = numbered = [
            f"{stem}_{key}" + ("" if isinstance(net._joint[part], Meter) else f"[{k}]")
            for part, stem in stems(layout.slices).items()
            for k in range(layout.slices[part].stop - layout.slices[part].start)
        ]
    if not dot:
        return Port(key, None, labels, numbered, origin)
    k = Lookup(layout, key).single(entry)
    return Port(key, entry, labels[k : k + 1], numbered[k : k + 1], origin[k : k + 1])


def _labels(names: Any, net: Structure, kind: str, key: str) -> list[str]:
    """As in `cart_x_ref[0]`, `cart_du_max[0]` and `level_Q`."""
    if key == kind:
        return list(names(net, kind))
    return [label.replace(f"_{kind}.", f"_{key}") for label in names(net, kind, ".")]
