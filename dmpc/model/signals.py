"""Stacked signals: where each subsystem's part lies, and how users may give them."""

import itertools
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from dmpc._types import Array, Index
from dmpc.model import checks
from dmpc.model.parts import Subsystem


class Signal:
    """The layout of one kind of signal: "x", "u", "y" or "d"."""

    def __init__(
        self, kind: str, subsystems: Mapping[str, Subsystem], sizes: Index | None = None
    ) -> None:
        self.kind = kind
        self._subsystems = subsystems
        self._sizes = sizes

    @cached_property
    def starts(self) -> Index:
        """Where each subsystem's entries begin, with the total at the end."""
        sizes: Any = self._sizes
        if sizes is None:
            sizes = [getattr(part, f"n_{self.kind}") for part in self._subsystems.values()]
        starts = np.zeros(len(sizes) + 1, np.int64)
        starts[1:] = sizes
        return starts.cumsum()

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
        plain = type(value) is np.ndarray and value.dtype == float and value.shape == (self.size,)
        if plain and checks.all_finite(value):
            return value.copy()
        if isinstance(value, Mapping):
            for member, entries in self.slices.items():
                if member not in value and entries.stop > entries.start:
                    self._check_names(name, value)
                    raise ValueError(f"{name} has no entry for subsystem {member!r}")
        if value is None:
            raise TypeError(f"{name} must be a vector of length {self.size}, got None")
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

    def carry(self, old: "Signal", values: Array, default: Array) -> Array:
        """`values` moved from the layout `old` to this one, with `default` for new entries."""
        moved = np.empty((self.size, *values.shape[1:]))
        moved.T[...] = default
        names, before = list(self._subsystems), list(old._subsystems)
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
