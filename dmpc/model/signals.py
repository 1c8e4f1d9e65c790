"""Stacked signals: where each subsystem's part lies, and how users may give them."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from dmpc._types import Array, Index
from dmpc.model import checks
from dmpc.model.parts import Subsystem


class Signal:
    """The layout of one kind of signal: "x", "u", "y" or "d"."""

    def __init__(self, kind: str, subsystems: Mapping[str, Subsystem]) -> None:
        self.kind = kind
        self._subsystems = subsystems

    @cached_property
    def starts(self) -> Index:
        """Where each subsystem's entries begin, with the total at the end."""
        size = f"n_{self.kind}"
        return np.cumsum([0, *(getattr(part, size) for part in self._subsystems.values())])

    @cached_property
    def size(self) -> int:
        return int(self.starts[-1])

    @cached_property
    def slices(self) -> dict[str, slice]:
        """Each subsystem's entries, by name."""
        edges = self.starts.tolist()
        return dict(zip(self._subsystems, map(slice, edges, edges[1:]), strict=True))

    @cached_property
    def operating_point(self) -> Array:
        parts = (part.operating_point(self.kind) for part in self._subsystems.values())
        point = np.concatenate([np.zeros(0), *parts])
        point.setflags(write=False)
        return point

    def locate(self, entry: int) -> tuple[str, int]:
        """The subsystem that an entry belongs to, and its index there."""
        position = int(np.searchsorted(self.starts, entry, side="right")) - 1
        return list(self._subsystems)[position], int(entry - self.starts[position])

    def vector(self, name: str, value: Any) -> Array:
        """One finite value for each entry, from a vector or from a dict of every subsystem."""
        if isinstance(value, Mapping):
            for member, entries in self.slices.items():
                if member not in value and entries.stop > entries.start:
                    self._check_names(name, value)
                    raise ValueError(f"{name} has no entry for subsystem {member!r}")
        columns = self.series(name, value, repeat=False)
        if columns.shape[1] != 1:
            raise ValueError(
                f"{name} must be one vector of length {self.size}, got shape {columns.shape}"
            )
        return columns[:, 0]

    def series(self, name: str, value: Any, *, repeat: bool = True) -> Array:
        """A finite array (size, steps), from a vector, a column a step, or a dict of those.

        What is left out stands at the operating point. With `repeat`, a scalar fills its vector.
        """
        if value is None:
            return self.operating_point[:, None]
        if isinstance(value, Mapping):
            self._check_names(name, value)
            parts = [(self.slices[key], part, f"subsystem {key!r}") for key, part in value.items()]
            blocks = [_columns(where, name, v, s.stop - s.start, repeat) for s, v, where in parts]
            steps = max((block.shape[1] for block in blocks), default=1)
            columns = np.tile(self.operating_point[:, None], steps)
            for (entries, _, _), block in zip(parts, blocks, strict=True):
                columns[entries] = held(block, steps)
        else:
            columns = _columns("the network", name, value, self.size, repeat)
        if not np.isfinite(columns).all():
            entry, step = np.argwhere(~np.isfinite(columns))[0]
            member, k = self.locate(entry)
            raise ValueError(
                f"subsystem {member!r}: {name}[{k}] must be finite, got {columns[entry, step]}"
                + (" (NaN)" if np.isnan(columns[entry, step]) else "")
            )
        return columns

    def _check_names(self, name: str, value: Mapping[str, Any]) -> None:
        for member in value:
            if member not in self._subsystems:
                raise ValueError(f"{name}: {checks.unknown('subsystem', member, self._subsystems)}")


def held(columns: Array, steps: int, first: int = 0) -> Array:
    """`steps` columns from `first` on, with the last one held."""
    return columns[:, np.minimum(np.arange(first, first + steps), columns.shape[1] - 1)]


def _columns(where: str, name: str, value: Any, size: int, repeat: bool) -> Array:
    array = checks.numbers(where, name, value)
    if array.ndim == 0 and (size == 1 or (repeat and size > 0)):
        return np.full((size, 1), array)
    if array.shape == (size,):
        return array[:, None]
    if array.ndim == 1 and size == 1 and array.size:
        return array[None, :]
    if array.ndim == 2 and len(array) == size and array.shape[1]:
        return array
    wanted = f"length {size}" + (f", or shape ({size}, steps)" if repeat else "")
    hint = "; disturbances enter through E" if name == "d" and size == 0 else ""
    raise ValueError(f"{where}: {name} must have {wanted}, got shape {array.shape}{hint}")
