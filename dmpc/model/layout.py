"""Where each part's entries lie in a stacked signal, and what they are called."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from dmpc._types import Array, Index
from dmpc.model.labels import entries_by_label


class Layout:
    """The entries of "x", "u", "y" or "d" by subsystem, or of "row" or "meter" by such a part."""

    def __init__(self, kind: str, parts: Mapping[str, Any], sizes: Index | None = None) -> None:
        self.kind, self.parts, self._sizes = kind, parts, sizes
        self.noun = {"row": "constraint or meter", "meter": "meter"}.get(kind, "subsystem")

    @cached_property
    def starts(self) -> Index:
        """Where each part's entries begin, with the total at the end."""
        sizes: Any = self._sizes
        if sizes is None:
            sizes = [getattr(part, f"n_{self.kind}") for part in self.parts.values()]
        starts = np.zeros(len(sizes) + 1, np.int64)
        starts[1:] = sizes
        return starts.cumsum()

    @cached_property
    def size(self) -> int:
        return int(self.starts[-1])

    @cached_property
    def slices(self) -> dict[str, slice]:
        """Each part's entries, by name."""
        edges = self.starts.tolist()
        return dict(zip(self.parts, map(slice, edges, edges[1:]), strict=True))

    @cached_property
    def operating_point(self) -> Array:
        parts = (part.operating_point(self.kind) for part in self.parts.values())
        point = np.concatenate([np.zeros(0), *parts])
        point.setflags(write=False)
        return point

    def locate(self, entry: int) -> tuple[str, int]:
        """The part that an entry belongs to, and its index there."""
        position = int(np.searchsorted(self.starts, entry, side="right")) - 1
        return list(self.parts)[position], int(entry - self.starts[position])

    @cached_property
    def spans(self) -> dict[str, tuple[int, int]]:
        """Each part's first entry and number of entries, by name."""
        pairs = zip(self.starts.tolist(), np.diff(self.starts).tolist(), strict=False)
        return dict(zip(self.parts, pairs, strict=True))

    @cached_property
    def labelled(self) -> dict[str, int]:
        """Single entries by label, such as `room.air` or `room_x[0]`; −1 if it names several."""
        return entries_by_label(self.kind, self.parts, np.diff(self.starts).tolist())

    def names(self, member: str) -> tuple[str, ...] | None:
        """The user's names of a part's entries."""
        return self.parts[member].names(self.kind) if self.noun == "subsystem" else None

    def where(self, member: str) -> str:
        """How a message about this part opens."""
        noun = type(self.parts[member]).__name__.lower() if self.kind == "row" else self.noun
        return f"{noun} {member!r}"

    def describe(self, entry: int, field: str) -> tuple[str, str]:
        """An entry's part and field for messages, as "subsystem 'room'" and "x_min['air']"."""
        member, k = self.locate(entry)
        if names := self.names(member):
            return self.where(member), f"{field}[{names[k]!r}]"
        single = self.noun != "subsystem" and self.spans[member][1] == 1
        return self.where(member), field if single else f"{field}[{k}]"

    def remap(self, old: Layout, values: Array, default: Array) -> Array:
        """`values` moved from the layout `old` to this one, with `default` for new entries."""
        moved = np.empty((self.size, *values.shape[1:]))
        moved.T[...] = default
        names, before = list(self.parts), list(old.parts)
        if names[: len(before)] == before and (self.starts[: len(old.starts)] == old.starts).all():
            moved[: old.size] = values
            return moved
        number = dict(zip(before, itertools.count()))
        was = np.fromiter(map(number.get, names, itertools.repeat(-1)), int, len(names))
        sizes = np.diff(self.starts)
        stays = np.repeat((was >= 0) & (np.append(np.diff(old.starts), 0)[was] == sizes), sizes)
        source = np.arange(self.size) + np.repeat(old.starts[was] - self.starts[:-1], sizes)
        moved[stays] = values[source[stays]]
        return moved
