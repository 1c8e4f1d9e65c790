"""A run as a table: the columns' names, pandas and CSV."""

import os
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dmpc._types import Array, Mask
from dmpc.display.text import pandas, with_unit, write_csv
from dmpc.model.keywords import KEYWORDS, PRICE, REFERENCE, WEIGHT
from dmpc.model.labels import port_names, signal_names
from dmpc.model.parts import Meter
from dmpc.model.reader import ScheduleReader
from dmpc.model.schedules import Schedules
from dmpc.model.signals import held
from dmpc.model.structure import Structure
from dmpc.mpc.trajectory import entries


class _Block(NamedTuple):
    names: list[str]
    values: NDArray[Any]  # a row for each name


class Table:
    """Columns in blocks, on an optional pandas time index.

    With `numbered`, named signals stand once more at the end, under labels such as `room_x[0]`.
    """

    def __init__(self, index: Any, numbered: bool) -> None:
        self._index, self._numbered = index, numbered
        self._blocks: list[_Block] = []
        self._repeated: list[_Block] = []
        self._taken: set[str] = set()

    def add_column(self, name: str, values: NDArray[Any], unit: str | None = None) -> None:
        name = with_unit(name, unit)
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        self._blocks.append(_Block([name], values[None]))

    def add_signal(
        self, net: Structure, kind: str, key: str, values: Array, rows: Mask | None = None
    ) -> None:
        """A column for each entry of `kind`, or for these `rows` of a schedule."""
        found, names, numbers = entries(net, kind), [], []
        if rows is not None:
            found, values = [found[k] for k in np.flatnonzero(rows)], values[rows]
        has_unit = key not in KEYWORDS or KEYWORDS[key].role not in (PRICE, WEIGHT)
        for owner, k, label, unit in found:
            number = f"{owner}_{key}[{k}]"
            stem = label if label.startswith(f"{owner}_") else f"{owner}_{label}"
            choices = [stem] * (key == kind) + [f"{stem}_{key}"]
            choices = [number] if label == f"{kind}[{k}]" else choices
            with_units = (with_unit(name, unit if has_unit else None) for name in choices)
            names.append(next((name for name in with_units if name not in self._taken), number))
            numbers.append(number)
            self._taken.add(names[-1])
        self._blocks.append(_Block(names, values))
        again = [k for k, name in enumerate(names) if name != numbers[k]]
        if self._numbered and again and rows is None:
            self._repeated.append(_Block([numbers[k] for k in again], values[again]))

    def add_schedules(self, net: Structure, schedules: Schedules, steps: int) -> None:
        """All of the references and disturbances that were given, and the scheduled entries."""
        for key, (kind, first, role) in KEYWORDS.items():
            if key not in schedules:
                continue
            values, given = held(schedules[key], steps + (first != 0)), schedules.given[key]
            if kind not in ("row", "meter"):
                self.add_signal(net, kind, key, values, None if role == REFERENCE else given)
                continue
            for name, rows in ScheduleReader(net).signals[kind].slices.items():
                for k in np.flatnonzero(given[rows]):
                    number = "" if isinstance(net._joint[name], Meter) else f"[{k}]"
                    self.add_column(f"{name}_{key}{number}", values[rows][k])

    def to_pandas(self) -> Any:
        pd = pandas()
        blocks = self._blocks + self._repeated
        table = pd.concat(
            [pd.DataFrame(values.T, columns=names) for names, values in blocks], axis=1
        )
        if self._index is None:
            return table.rename_axis("step")
        return table.set_axis(self._index.rename(self._index_name()))

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        blocks = self._blocks + self._repeated
        if self._index is not None:
            stamps = np.array([self._index.astype(str)], dtype=object)
            blocks.insert(0, _Block([str(self._index_name() or "timestamp")], stamps))

        def row(k: int) -> Iterator[Any]:
            for names, values in blocks:
                yield from values[:, k].tolist() if k < values.shape[1] else [""] * len(names)

        header = [name for names, _ in blocks for name in names]
        write_csv(path, header, map(row, range(blocks[0].values.shape[1])))

    def _index_name(self) -> Any:
        return "timestamp" if self._index.name == "time" else self._index.name


class Labels(list[str]):
    """The names of a response's signals, among which python-control also finds numbered labels."""

    def __init__(self, net: Structure, kind: str) -> None:
        super().__init__(port_names(net, kind))
        self._numbered = signal_names(net, kind)

    def __contains__(self, label: object) -> bool:
        return super().__contains__(label) or label in self._numbered

    def index(self, label: str, *bounds: Any) -> int:
        names = list(self) if super().__contains__(label) else self._numbered
        return names.index(label, *bounds)
