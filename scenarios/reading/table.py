"""The cells of a CSV file as text, once its encoding, separator and header have been found."""

import codecs
import csv
import io
import os
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NoReturn

MAX_BYTES = 20_000_000
MAX_CELLS = 2_000_000  # about 150 MB as text
_MOST_TITLE_LINES = 50
_SEPARATORS = ",;\t|"
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, with which it begins
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_UNIT = re.compile(r"[\s_(\[/](m?wh?|(ct|cents?)(/kwh)?)[\])]?$", re.IGNORECASE)


@dataclass
class Table:
    """`cells` is a DataFrame of text whose index is the line in the file.

    The required columns have their standard names, and `others` has the headings of the rest by
    their position. `notes` says what was left out.
    """

    path: str
    separator: str
    cells: Any
    others: dict[int, str]
    notes: list[str] = field(default_factory=list)

    def fail(self, line: int, column: str | int, problem: str) -> NoReturn:
        heading = self.others[column] if isinstance(column, int) else column
        value = self.cells.at[line, column]
        cell = f"{value!r:.60} {problem}" if value else "the cell is empty"
        raise ValueError(f"{self.path}, line {line}, column {heading!r:.60}: {cell}")

    def require(self, good: Any, column: str | int, problem: str) -> None:
        """Fail at the first row that is not `good`."""
        if not good.all():
            self.fail(self.cells.index[good.argmin()], column, problem)


def read_table(path: str | os.PathLike[str], required: Mapping[str, str]) -> Table:
    """The table in a file. `required` maps each column's name to a pattern for its heading.

    Headings are matched in lower case, without spaces and punctuation.
    """
    try:
        import pandas as pd
    except ImportError:
        raise ValueError("reading a data file needs pandas: run `pip install pandas`") from None

    name = os.fspath(path)
    lines = re.split(r"\r\n|\r|\n", _text(name))
    first, separator = _find_header(name, lines, required)
    lines = lines[first:]
    width = 1 + max(line.count(separator) for line in lines)
    if width * len(lines) > MAX_CELLS:
        raise ValueError(f"{name} has {width * len(lines):,} cells; the limit is {MAX_CELLS:,}")
    try:
        cells = pd.read_csv(
            io.StringIO("\n".join(lines)),
            sep=separator,
            names=range(width),
            dtype=str,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError:
        raise ValueError(f"{name}: a quotation mark is opened and not closed") from None
    cells = cells.fillna("")
    breaks: Any = sum(cells[k].str.count("\n") for k in cells)  # a quoted cell may span lines
    cells.index = first + 1 + cells.index + (breaks.cumsum() - breaks).to_numpy()
    cells = cells.apply(lambda column: column.str.strip())
    headings = dict(enumerate(cells.iloc[0]))
    table = Table(name, separator, cells.iloc[1:], headings)
    _drop_other_rows(table)
    _name_columns(table, required)
    return table


def same_name(text: str) -> str:
    """A key that is equal for names that differ only in letter case, spacing or Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def in_other_unit(text: str) -> bool:
    """Whether a heading ends in a unit other than kW, kWh or money for a kWh."""
    return bool(_OTHER_UNIT.search(text))


def _text(name: str) -> str:
    try:
        with open(name, "rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ValueError(f"{name}: {error.strerror}") from None
    if len(data) > MAX_BYTES:
        raise ValueError(f"{name} is larger than the limit of {MAX_BYTES // 10**6} MB")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{name} is a workbook or an archive; save the sheet as CSV")
    marked = [code for mark, code in _BYTE_ORDER_MARKS.items() if data.startswith(mark)]
    if not marked and b"\0" in data[:2]:
        marked = ["utf-16-be" if data[0] == 0 else "utf-16-le"]
    for encoding in marked[:1] or ["utf-8-sig", "cp1252", "latin-1"]:
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text
    raise ValueError(f"{name} is not a text file; save it as CSV in UTF-8")


def _matches(pattern: str, heading: str) -> bool:
    return bool(re.fullmatch(pattern, re.sub(r"[\W_]", "", same_name(heading))))


def _find_header(name: str, lines: list[str], required: Mapping[str, str]) -> tuple[int, str]:
    """The first line that has all required headings, and its separator."""
    nearest, missing = None, list(required)
    for number, line in enumerate(lines[:_MOST_TITLE_LINES]):
        for separator in _SEPARATORS:
            try:
                headings = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
            except csv.Error:
                continue
            absent = [k for k, p in required.items() if not any(_matches(p, h) for h in headings)]
            if not absent:
                return number, separator
            if len(absent) < len(missing):
                nearest, missing = number, absent
    if nearest is None:
        problem = "no header was found" if any(map(str.strip, lines)) else "the file is empty"
        raise ValueError(f"{name}: {problem}; it needs the columns {', '.join(required)}")
    raise ValueError(
        f"{name}, line {nearest + 1}: the header has no column {' or '.join(map(repr, missing))}; "
        f"it reads {lines[nearest]!r:.120}"
    )


def _drop_other_rows(table: Table) -> None:
    """Leave out empty rows, rules, comments, repeated headers, a row of units and a total."""
    cells = table.cells
    worded = cells.apply(lambda column: column.str.contains(r"[^\s\-=_*]"))
    comment = cells[0].str.startswith(("#", "```")) & ~worded.iloc[:, 1:].any(axis=1)
    repeated = (cells == list(table.others.values())).all(axis=1)
    cells = cells[worded.any(axis=1) & ~comment & ~repeated]
    if len(cells) and not re.search(r"\d", "".join(cells.iloc[0])):
        for column, unit in cells.iloc[0].items():
            if in_other_unit(f" {unit}"):
                table.fail(cells.index[0], column, "is not a unit that is read: use kW and kWh")
        table.notes.append(f"Line {cells.index[0]} has no number, and is taken for units")
        cells = cells.iloc[1:]
    untimed = len(cells) and not re.search(r"\d:\d", " ".join(cells.iloc[-1]))
    if untimed and _matches("(grand)?totals?|sum", cells.iat[-1, 0]):
        table.notes.append(f"Line {cells.index[-1]} is a total, and is left out")
        cells = cells.iloc[:-1]
    if not len(cells):
        raise ValueError(f"{table.path} has a header, but no rows")
    table.cells = cells


def _name_columns(table: Table, required: Mapping[str, str]) -> None:
    headings, cells = table.others, table.cells
    for column in [k for k, heading in headings.items() if not heading]:
        filled = cells[column] != ""
        if filled.any() and not (column == 0 and cells[0].str.isdecimal().all()):  # row numbers
            raise ValueError(
                f"{table.path}, line {filled.idxmax()}: {cells[column][filled].iloc[0]!r:.60} is "
                f"in a column without a heading; does a cell hold an unquoted {table.separator!r}?"
            )
        del headings[column]
    names = {}
    for name, pattern in required.items():
        found = [k for k, heading in headings.items() if _matches(pattern, heading)]
        if len(found) != 1:
            raise ValueError(f"{table.path}: {len(found)} columns could be {name!r}; one must be")
        names[found[0]] = name
        del headings[found[0]]
    table.cells = cells[[*names, *headings]].rename(columns=names)
