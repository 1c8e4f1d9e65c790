"""Changes to a staged problem that leave all other arrays the very same objects."""

from dataclasses import fields

import numpy as np

from dmpc._types import Array, Index
from dmpc.qp.staged import StagedQP

_FIELDS = frozenset(field.name for field in fields(StagedQP))


class Edits:
    """Copies a field when it is first written, and gives it a column a stage only if it must."""

    def __init__(self, qp: StagedQP) -> None:
        self._qp = qp
        self._copies: dict[str, Array] = {}

    def put(self, field: str, lines: Index, values: Array) -> None:
        """Overwrite lines with `values`, which has one column or one a stage."""
        if len(lines):
            self.writable(field, values.shape[-1])[lines] = values

    def add(self, field: str, lines: Index, values: Array) -> None:
        """Add to lines, none of which is named twice."""
        if len(values):
            self.writable(field, values.shape[-1])[lines] += values

    def add_all(self, field: str, values: Array) -> None:
        """Add to every line. `values` becomes the field's copy if it is wide enough."""
        current = self._copies.get(field, getattr(self._qp, field))
        if values.shape[1] < current.shape[1]:
            self._copies[field] = current + values
        else:
            self._copies[field] = np.add(values, current, out=values)

    def writable(self, field: str, columns: int = 1) -> Array:
        """The copy of a field, with at least so many columns."""
        copy = self._copies.get(field)
        source = getattr(self._qp, field) if copy is None else copy
        if source.ndim == 1:
            copy = source.copy() if copy is None else copy
        elif copy is None or copy.shape[1] < columns:
            copy = np.empty((len(source), max(columns, source.shape[1])))
            copy[:] = source
        self._copies[field] = copy
        return copy

    def restore(self, field: str, values: Array) -> None:
        """Start a field again from `values`."""
        self._copies[field] = values.copy()

    def result(self) -> StagedQP:
        if not self._copies:
            return self._qp
        # `dataclasses.replace` would take a quarter of a small controller's step.
        qp, known = object.__new__(StagedQP), vars(self._qp)
        vars(qp).update(known, **self._copies)
        for cached in known.keys() - _FIELDS:
            del vars(qp)[cached]
        return qp
