"""Stacked signals, as users may give them."""

from typing import Any

import numpy as np

from dmpc._types import Array, Mask
from dmpc.model import checks
from dmpc.model.layout import Layout
from dmpc.model.reading.pieces import Splitter, assemble
from dmpc.model.reading.pieces import held as held

_NUMBERS = {float, int, np.float64}
_FEW = 16  # parts in a dict, beyond which the general reader is the quicker


class Signal(Layout):
    """Reads an array, a dict by subsystem and signal name, or a pandas object by its labels."""

    def vector(self, name: str, value: Any, *, missing: bool = False) -> Array:
        """One finite value for each entry. With `missing`, NaN is let through."""
        if (plain := self.plain(value)) is not None:
            return plain
        if value is None:
            raise TypeError(f"{name} must be a vector of length {self.size}, got None")
        columns, given = self._read(name, value, False, missing)
        if not given.all():
            entry = int(given.argmin())
            member = self.locate(entry)[0]
            if not given[self.slices[member]].any():
                raise ValueError(f"{name} has no entry for subsystem {member!r}")
            raise ValueError("{}: {} is missing".format(*self.describe(entry, name)))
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
        if (plain := self.plain(value, repeat)) is not None:
            return plain if plain.ndim == 2 else plain[:, None]
        return self._read(name, value, repeat, False)[0]

    def plain(self, value: Any, repeat: bool = False) -> Array | None:
        """A copy of `value` if it is a finite vector of plain numbers; else None.

        With `repeat`, a scalar or a column a step will do too. Small controllers take microseconds
        a step, so these usual cases skip the general reader.
        """
        if type(value) is np.ndarray and value.dtype == float:
            array = value.copy()
        elif type(value) is float or type(value) is int:
            array = np.full(self.size if repeat and self.size else 1, float(value))
        elif type(value) is list and _NUMBERS.issuperset(map(type, value)):
            array = np.array(value, float)
        else:
            return None
        fits = array.shape == (self.size,) or (
            repeat and array.ndim == 2 and len(array) == self.size and array.size
        )
        return array if fits and checks.all_finite(array) else None

    def plain_parts(self, value: Any) -> tuple[Array, Mask] | None:
        """The same for a short dict of vectors by subsystem, with the entries that it gives."""
        if type(value) is not dict or not 0 < len(value) <= _FEW:
            return None
        vector, given = self.operating_point.copy(), np.zeros(self.size, bool)
        for member, own in value.items():
            entries = self.slices.get(member)
            own = [own] if type(own) in _NUMBERS else own
            if type(own) is np.ndarray:
                flat = own.dtype == float and own.ndim == 1
            else:
                flat = type(own) is list and _NUMBERS.issuperset(map(type, own))
            if not flat or entries is None or len(own) != entries.stop - entries.start:
                return None
            vector[entries], given[entries] = own, True
        return (vector, given) if checks.all_finite(vector) else None

    def _read(self, name: str, value: Any, repeat: bool, missing: bool) -> tuple[Array, Mask]:
        if (plain := self.plain_parts(value)) is not None:
            return plain[0][:, None], plain[1]
        pieces = Splitter(self, name, repeat=repeat).split(value)
        whole = len(pieces) == 1 and pieces[0].entries is None
        default = np.zeros(0) if whole else self.operating_point
        columns, given = assemble(self, name, pieces, default)
        if not checks.all_finite(columns):
            wrong = np.isinf(columns) if missing else ~np.isfinite(columns)
            if wrong.any():
                entry, step = first_in_time(wrong)
                where, field = self.describe(entry, name)
                at = f" at step {step}" if columns.shape[1] > 1 else ""
                found = spelt(columns[entry, step])
                raise ValueError(f"{where}: {field} must be finite, got {found}{at}")
        return columns, given


def first_in_time(wrong: Mask) -> tuple[int, int]:
    """The entry and the step of the earliest fault."""
    step = int(wrong.any(axis=0).argmax())
    return int(wrong[:, step].argmax()), step


def spelt(value: float) -> str:
    """A number for a message."""
    return "nan (NaN)" if np.isnan(value) else f"{value:g}"
