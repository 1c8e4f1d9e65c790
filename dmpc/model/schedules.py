"""Checked schedules and references, and windows on them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dmpc._types import Array, Index, Mask
from dmpc.model.keywords import KEYWORDS, REFERENCE
from dmpc.model.signals import held

Matrices = dict[str, dict[tuple[str, str], Array]]  # "A" or "B" → (source, target) → matrix

TERMINAL = -1  # in place of the first step of a row that holds at t = N alone


@dataclass(eq=False, repr=False)
class Schedules(Mapping[str, Array]):
    """For each keyword that was given, an array (entries, steps) whose last column is held.

    Entries that the user left out have the network's value. For one plan there are 1 or N
    columns, and column j belongs to u(j) and x(j + 1). For a run, column k belongs to time k.
    Nobody changes it or writes into its arrays.
    """

    arrays: dict[str, Array] = field(default_factory=dict)
    given: dict[str, Mask] = field(default_factory=dict)  # the entries that the user gave
    matrices: Matrices = field(default_factory=dict)  # time is the third axis
    index: Any = None  # the pandas time index, from now on
    foreseen: frozenset[str] = frozenset()  # the keywords that a forecast gave
    first_steps: Index | None = None  # of each row, where `lower` or `upper` is given

    def __getitem__(self, key: str) -> Array:
        return self.arrays[key]

    def __contains__(self, key: object) -> bool:
        return key in self.arrays

    def get(self, key: str, default: Any = None) -> Any:
        return self.arrays.get(key, default)

    def __iter__(self) -> Iterator[str]:
        return iter(self.arrays)

    def __len__(self) -> int:
        return len(self.arrays)

    def __bool__(self) -> bool:
        return bool(self.arrays or self.matrices)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Schedules):
            return NotImplemented
        return self is other or _equal(self._numbers(), other._numbers())

    def __repr__(self) -> str:
        return f"Schedules({', '.join([*self.arrays, *self.matrices])})"

    def window(self, k: int, horizon: int, preview: bool = False) -> Schedules:
        """What a controller is given at time k of a run.

        Without `preview`, it sees only the present references and disturbances, unless they are
        part of a forecast.
        """
        if not self:
            return self
        arrays = {}
        for key, columns in self.arrays.items():
            if columns.shape[1] == 1:
                if key != "paid" or k == 0:
                    arrays[key] = columns
            elif KEYWORDS[key].role == REFERENCE and not (preview or key in self.foreseen):
                arrays[key] = held(columns, 1, k)
            else:
                first: Any = KEYWORDS[key].first
                first = self.first_steps if first is None else first
                arrays[key] = ahead(columns, first, k, horizon, horizon)
        return self._from(k, arrays, horizon)

    def since(self, k: int) -> Schedules:
        """The same for a run that begins at time k."""
        if k == 0:
            return self
        return self._from(k, {key: _since(a, k) for key, a in self.arrays.items()}, None)

    def take(self, entries: Mapping[str, Index]) -> Schedules:
        """Only these entries of each kind of signal. `matrices` stay whole."""
        rows = {key: entries[KEYWORDS[key].signal] for key in self.arrays}
        return replace(
            self,
            arrays={key: self.arrays[key][own] for key, own in rows.items()},
            given={key: self.given[key][own] for key, own in rows.items()},
            first_steps=None if self.first_steps is None else self.first_steps[entries["row"]],
        )

    def _from(self, k: int, arrays: dict[str, Array], steps: int | None) -> Schedules:
        matrices = {
            key: {
                pair: _since(M, k) if steps is None or M.shape[2] == 1 else held(M, steps, k)
                for pair, M in by_pair.items()
            }
            for key, by_pair in self.matrices.items()
        }
        given = {key: self.given[key] for key in arrays}
        index = None if self.index is None or k >= len(self.index) else self.index[k:]
        return Schedules(arrays, given, matrices, index, self.foreseen, self.first_steps)

    def _numbers(self) -> dict[Any, Array]:
        blocks = {(key, pair): M for key, Ms in self.matrices.items() for pair, M in Ms.items()}
        return {**self.arrays, **blocks}


EMPTY = Schedules()


def ahead(columns: Array, first: int | Index, k: int, steps: int, horizon: int) -> Array:
    """`steps` columns for a plan made at time k, from columns by time.

    `first` is the first step of the plan at which the entries count, for all or for each.
    """
    if isinstance(first, int):
        return held(columns, steps, k + first)
    times = np.where(first[:, None] == TERMINAL, horizon, first[:, None] + np.arange(steps))
    return np.take_along_axis(columns, np.minimum(k + times, columns.shape[1] - 1), axis=1)


def _since(columns: Array, k: int) -> Array:
    return columns[..., min(k, columns.shape[-1] - 1) :]


def _equal(a: dict[Any, Array], b: dict[Any, Array]) -> bool:
    return a.keys() == b.keys() and all(
        a[key] is b[key] or np.array_equal(a[key], b[key], equal_nan=key == "paid") for key in a
    )
