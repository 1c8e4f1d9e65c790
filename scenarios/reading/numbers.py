"""Numbers with a decimal point or a decimal comma. One file has one of them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dmpc._types import Array
from scenarios.reading.table import Table

MARKS = {"point": (".", ","), "comma": (",", ".")}  # the decimal mark, and that of thousands
LARGEST = 1e9  # beyond any load or price; meters write such values for a failed reading


def read_numbers(table: Table, units: Mapping[Any, str], decimal: str | None = None) -> Array:
    """A row for each column in `units`, which has a pattern for the unit that a cell may name."""
    import pandas as pd

    if decimal not in (None, *MARKS):
        raise ValueError(f"decimal must be 'point' or 'comma', got {decimal!r}")
    text = pd.concat([_plain(table.cells[k], unit) for k, unit in units.items()], ignore_index=True)

    def place(cell: int) -> tuple[int, Any]:
        column, row = divmod(cell, len(table.cells))
        return table.cells.index[row], list(units)[column]

    readings = {mark: _read(text, *MARKS[mark]) for mark in ([decimal] if decimal else MARKS)}
    faults = {mark: int(np.isnan(values).sum()) for mark, values in readings.items()}
    mark = min(faults, key=faults.__getitem__)
    values = readings[mark]
    if faults[mark]:
        cell = int(np.isnan(values).argmax())
        other = not np.isnan(_read(text[cell : cell + 1], *MARKS[mark][::-1])[0])
        table.fail(*place(cell), "is not a number" + f" with a decimal {mark}" * other)
    if not decimal and not faults["comma"] and not faults["point"]:
        differ = readings["point"] != readings["comma"]
        cell = int(differ.argmax())
        # Points in a file that is separated by commas are decimal points.
        if differ.any() and (table.separator != "," or "," in text[cell]):
            either = f"{readings['point'][cell]:g} or {readings['comma'][cell]:g}"
            table.fail(*place(cell), f"could be {either}; give --decimal point or --decimal comma")
    if (large := np.abs(values) > LARGEST).any():
        table.fail(*place(int(large.argmax())), f"is beyond the limit of {LARGEST:g}")
    return values.reshape(len(units), -1)


def _plain(column: Any, unit: str) -> Any:
    """The cells without their unit, with ASCII digits and with a leading minus sign."""
    text = column.str.normalize("NFKC").str.replace("[−–]", "-", regex=True)
    text = text.str.replace(f"(?i)^(?:{unit}) ?| ?(?:{unit})$|^'", "", regex=True)
    return text.str.replace(r"^\((.*)\)$|^(.*)-$", r"-\1\2", regex=True)


def _read(text: Any, mark: str, thousands: str) -> Array:
    """The values, with NaN for cells that are no number with this decimal mark."""
    gap = f"[{thousands} '’]"
    whole = f"(?:[1-9][0-9]{{0,2}}(?:{gap}[0-9]{{3}})+|[0-9]+)"
    number = f"[+-]?(?:{whole}(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?"
    digits = text.str.replace(gap, "", regex=True).str.replace(mark, ".", regex=False)
    return digits.where(text.str.fullmatch(number), "nan").to_numpy(dtype=object).astype(float)
