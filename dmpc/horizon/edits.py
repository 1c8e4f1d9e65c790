"""Changes to a staged problem that leave all other arrays the very same objects."""

from dataclasses import replace
from typing import Any

import numpy as np

from dmpc._types import Array, Index
from dmpc.qp.staged import StagedQP


class Edits:
    """Copies a field when it is first written, and gives it a column a stage only if it must."""

    def __init__(self, qp: StagedQP) -> None:
        self._qp = qp
        self._copies: dict[str, Array] = {}

    def put(self, field: str, lines: Index, values: Array) -> None:
        """Overwrite lines with `values`, which has one column or one a stage."""
        if len(lines):
            self.writable(field, values.shape[-1])[lines] = values

    def add(self, field: str, lines: Index | slice, values: Array) -> None:
        """Add to lines, none of which is named twice."""
        if len(values):
            self.writable(field, values.shape[-1])[lines] += values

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
        changes: dict[str, Any] = self._copies
        return replace(self._qp, **changes) if changes else self._qp
