"""A signal as users give it, taken apart into pieces: which entries, and a column a step."""

import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from dmpc._numbers import floats
from dmpc._types import Array, Index, Mask
from dmpc.model import naming
from dmpc.model.layout import Layout
from dmpc.model.reading.clock import Clock, check_text_times, reads_as_time, time_index
from dmpc.model.reading.lookup import Lookup

_NUMBERS = (float, int, np.float64)


class Piece(NamedTuple):
    entries: Index | None  # None for all
    values: Array  # (entries, steps); nobody else holds it


class Splitter(Lookup):
    """Splits the value of one keyword, `name`.

    With `repeat` a scalar fills its vector. `absent` stands for None in a list. With `uniform`, a
    Series over time holds for all entries alike. `may_lead` is that of `Clock.add`.
    """

    def __init__(
        self,
        layout: Layout,
        name: str,
        *,
        repeat: bool = True,
        absent: float | None = None,
        uniform: bool = False,
        clock: Clock | None = None,
        may_lead: bool = False,
    ) -> None:
        super().__init__(layout, name)
        self._repeat, self._absent = repeat, absent
        self._uniform, self._clock, self._may_lead = uniform, clock, may_lead

    def split(self, value: Any) -> list[Piece]:
        if type(value) not in naming.PLAIN:
            if type(value) is dict or isinstance(value, Mapping):
                return self._dict(value)
            if naming.is_table(value):
                return self._table(None, value)
        return [Piece(None, self._columns(None, value, self._layout.size))]

    def _dict(self, given: Mapping[Any, Any]) -> list[Piece]:
        """Values of one shape are converted together, since there may be many thousands."""
        groups: dict[tuple[int, tuple[int, ...]], list[Any]] = defaultdict(list)
        pieces, spans = [], self._layout.spans
        for key, value in given.items():
            first, size = spans.get(key) or self.require(key)
            if type(value) is np.ndarray:
                groups[size, value.shape] += (first, value)
            elif type(value) in _NUMBERS:
                groups[size, ()] += (first, value)
            elif type(value) is not list and isinstance(value, Mapping) and key in spans:
                for entry, values in self._by_signal(key, value):
                    groups[1, values.shape] += (entry, values)
            elif type(value) is not list and naming.is_table(value):
                pieces += self._table(key if key in spans else (first, size), value)
            else:
                values = self._numbers(key if key in spans else first, value)
                groups[size, values.shape] += (first, values)
        for (size, shape), flat in groups.items():
            values = np.array(flat[1::2])
            owner = flat[0] if size else next(k for k in given if spans.get(k) == (flat[0], 0))
            if values.dtype.kind not in "fiub":
                pairs = zip(flat[::2], flat[1::2], strict=True)
                values = np.array([self._numbers(first, value) for first, value in pairs])
            steps = self._steps(owner, shape, size)
            values = values.astype(float, copy=False)
            values = values.repeat(size) if shape == () else values
            entries = np.array([k for first in flat[::2] for k in range(first, first + size)], int)
            pieces.append(Piece(entries, values.reshape(len(entries), steps)))
        return pieces

    def _by_signal(self, member: str, given: Mapping[Any, Any]) -> Iterator[tuple[int, Array]]:
        first, size = self._layout.spans[member]
        for key, value in given.items():
            numbered = isinstance(key, Integral) and 0 <= int(key) < size
            entry = first + int(key) if numbered else self.single(key, member)
            if naming.is_table(value):
                yield entry, self._table((entry, 1), value)[0].values
            else:
                yield entry, self._numbers(entry, value)

    def _table(self, scope: str | tuple[int, int] | None, table: Any) -> list[Piece]:
        """A Series or DataFrame for all entries, for a part's, or for a span of them."""
        layout = self._layout
        member = scope if isinstance(scope, str) else None
        span = scope if isinstance(scope, tuple) else None
        first, size = span or ((0, layout.size) if member is None else layout.spans[member])
        owner = first if span else member
        entries = None if scope is None else np.arange(first, first + size)

        def named(labels: Any) -> bool:
            return span is None and self.are_names(labels, member, size)

        if scope is None and layout.size > 1:
            table = table.set_axis(self.spelt_out(table.axes[-1]), axis=table.ndim - 1)
        times = time_index(table.index)
        timed = times is not None or (not named(table.index) and reads_as_time(table.index))
        if table.ndim == 1:
            if times is None and named(table.index):
                given = naming.as_dict(self._label(owner), table)
                return self._dict(given if member is None else {member: given})
            if span is None and self.find(table.name, member) not in (None, (first, size)):
                return self._table(scope, table.to_frame())
            values = self._numbers(owner, table)
            if not timed:
                self._warn_of_unread(table.index, member, size)
                return [Piece(entries, self._columns(owner, values, size))]
            values = np.tile(values, (size if self._uniform else 1, 1))
        else:
            by_label = named(table.columns)
            if not timed and not by_label:
                if named(table.index) or time_index(table.columns) is not None:
                    return self._table(scope, table.T)
                if not self._time_in_rows(owner, table, size):
                    self._warn_of_unread(table.index, member, size)
                    return [Piece(entries, self._columns(owner, table, size))]
            values = self._numbers(owner, table).T
            if by_label:
                entries = np.array([self.single(label, member) for label in table.columns])
                size = len(entries)
            else:
                self._warn_of_unread(table.columns, member, size)
        if len(values) != size or not values.size:
            raise ValueError(
                f"{self._label(owner)} has time in its rows, so it must have a row or more and "
                f"{size} columns, one for each entry; got shape {table.shape}"
            )
        if times is not None:
            self._clock = self._clock or Clock()
            self._clock.add(self._label(owner), times, self._may_lead)
        else:
            check_text_times(self._label(owner), table.index)
        return [Piece(entries, values)]

    def _time_in_rows(self, owner: Any, frame: Any, size: int) -> bool:
        """For a DataFrame with no time index and no known label. An array has a column a step."""
        rows, columns = frame.shape
        if columns != size or not size or not isinstance(frame.columns[0], str):
            return False
        if rows == size > 1:
            raise ValueError(
                f"{self._label(owner)} is a square DataFrame whose labels name no signal, so its "
                "rows could be steps or entries; name the signals, give it a time index, or pass "
                "an array with a column a step"
            )
        return True

    def _warn_of_unread(self, labels: Any, member: str | None, size: int) -> None:
        several = member is None and len(np.unique(self._layout.starts)) > 2
        if several and len(labels) == size and isinstance(labels[0], str):
            warnings.warn(
                f"{self._name}: the labels {list(labels[:3])} name no {self._layout.noun} or "
                f"signal, so it is read by position, in the order {self._known(None)[:3]}",
                stacklevel=2,
            )

    def _columns(self, owner: Any, value: Any, size: int) -> Array:
        array = self._numbers(owner, value)
        steps = self._steps(owner, array.shape, size)
        return np.full((size, 1), array) if array.ndim == 0 else array.reshape(size, steps)

    def _steps(self, owner: Any, shape: tuple[int, ...], size: int) -> int:
        """The number of steps in an array of this shape."""
        if shape == (size,) or (shape == () and (size == 1 or (self._repeat and size > 0))):
            return 1
        if (shape[:-1] == (size,) or (len(shape) == size == 1)) and shape[-1]:
            return shape[-1]
        if size == 0 and self._name != "d":
            raise ValueError(f"{self._label(owner)} must have length 0: it has no such signal")
        wanted = f"length {size}" + (f", or shape ({size}, steps)" if self._repeat else "")
        hint = "; disturbances enter through E" if self._name == "d" and size == 0 else ""
        if len(shape) == 2 and shape[1] == size and self._repeat:
            hint = "; an array has a column a step, so is it transposed?"
        raise ValueError(f"{self._label(owner)} must have {wanted}, got shape {shape}{hint}")

    def _numbers(self, owner: Any, value: Any) -> Array:
        """A float copy. The message is made only on failure, as finding an entry's part is slow."""
        try:
            return floats("", value)
        except (TypeError, ValueError):
            pass
        if hasattr(value, "to_numpy"):
            return numbers_in(self._label(owner), value)
        if isinstance(value, list | tuple | np.ndarray):
            array = np.array(value, object)
            gaps = np.equal(array, None)  # type: ignore[call-overload]
            if self._absent is not None:
                value = np.where(gaps, self._absent, array).tolist()
            elif array.ndim and gaps.any():
                place = np.argwhere(gaps)[0].tolist()
                raise TypeError(f"{self._label(owner)} must hold real numbers, got None at {place}")
        return floats(self._label(owner), value)


def numbers_in(label: str, table: Any) -> Array:
    """A float copy of a Series or DataFrame, with NaN for what is missing."""
    values = table.to_numpy()
    if values.dtype.kind in "fiub":
        return np.array(values, float)
    missing = table.isna().to_numpy()
    for place, value in np.ndenumerate(table.to_numpy(object)):
        if not missing[place] and not isinstance(value, Real | np.bool_):
            column = f" of column {table.columns[place[1]]!r}" if table.ndim == 2 else ""
            raise TypeError(
                f"{label} must hold real numbers, got {value!r:.40} at step {place[0]}{column}"
            )
    return np.where(missing, np.nan, values).astype(float)


def assemble(layout: Layout, name: str, pieces: list[Piece], default: Array) -> tuple[Array, Mask]:
    """The pieces in one array, and which entries they cover. The others get their `default`.

    A piece with fewer steps than the longest holds its last column.
    """
    if len(pieces) == 1 and pieces[0].entries is None:
        return pieces[0].values, np.ones(layout.size, bool)
    steps = max([piece.values.shape[1] for piece in pieces], default=1)
    columns, given, total = default[:, None].repeat(steps, axis=1), np.zeros(layout.size, bool), 0
    for entries, values in pieces:
        rows = slice(None) if entries is None else entries
        columns[rows] = values if values.shape[1] in (1, steps) else held(values, steps)
        given[rows] = True
        total += len(values)
    if total > np.count_nonzero(given):
        every = [np.arange(layout.size) if p.entries is None else p.entries for p in pieces]
        twice = int(np.bincount(np.concatenate(every)).argmax())
        raise ValueError("{}: {} is given twice".format(*layout.describe(twice, name)))
    return columns, given


def held(columns: Array, steps: int, first: int = 0) -> Array:
    """`steps` columns from `first` on, with the last one held. Time is the last axis."""
    return columns.take(np.arange(first, first + steps), axis=-1, mode="clip")
