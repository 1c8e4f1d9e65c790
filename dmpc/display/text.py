"""Summaries as text and HTML, and CSV files, in which users' names stay plain text."""

import csv
import html
import os
import re
from collections.abc import Callable, Collection, Iterable, Sequence
from importlib import import_module
from itertools import chain, islice
from typing import Any, NamedTuple

ROWS = 10  # of a summary's table, which should fit on a screen
_ENTRIES = 4  # in one of its cells
_UNBROKEN = 16  # characters below which a cell stays on one line

# Spreadsheets in some regions also split a line at semicolons and tabs.
_FORMULA = re.compile(r"""(^|[;\t\r\n])(?=[\s"]*[=+\-@＝＋－＠'])""")


class Summary(NamedTuple):
    """A headline, a table whose first row is its header, and closing sentences."""

    headline: str
    table: Sequence[Sequence[str]] = ()
    notes: Sequence[str] = ()

    def text(self) -> str:
        rows = [[printable(cell) for cell in row] for row in self.table]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join([printable(self.headline), *lines, *map(printable, self.notes)])

    def html(self) -> str:
        def element(tag: str, text: str) -> str:
            unbroken = tag == "td" and len(text) < _UNBROKEN
            style = "text-align:left" + ";white-space:nowrap" * unbroken
            return f'<{tag} style="{style}">{html.escape(printable(text))}</{tag}>'

        rows = [
            "<tr>" + "".join(element("td" if k else "th", cell) for cell in row) + "</tr>"
            for k, row in enumerate(self.table)
        ]
        table = (
            f'<table style="margin-left:0"><thead>{rows[0]}</thead>'
            f"<tbody>{''.join(rows[1:])}</tbody></table>"
            if rows
            else ""
        )
        notes = "".join(element("p", note) for note in self.notes)
        # These classes keep Jupyter from reading text between dollar signs as a formula.
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"{element('p', self.headline)}{table}{notes}</div>"
        )


def first_rows(
    names: Collection[str], header: list[str], cells: Callable[[str], list[str]]
) -> list[list[str]]:
    """A table with a row for each of the first few subsystems."""
    rows = [[name, *cells(name)] for name in islice(names, ROWS)]
    if len(names) > ROWS:
        rows.append([f"... {len(names) - ROWS:,} more", *[""] * len(header)])
    return [["subsystem", *header], *rows] if rows else []


def some(items: Collection[str]) -> str:
    """The first few of `items`, and how many more there are."""
    more = f" and {len(items) - _ENTRIES:,} more" if len(items) > _ENTRIES else ""
    return ", ".join(islice(items, _ENTRIES)) + more


def with_unit(label: str, unit: str | None) -> str:
    """As in "air [°C]"."""
    return f"{label} [{unit}]" if unit else label


def printable(text: str) -> str:
    """`text` with its control characters written out, so that it stays on one line."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def count(number: int, noun: str) -> str:
    """As in "1 state" and "2,000 states"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def duration(seconds: float) -> str:
    """A time in seconds or milliseconds, with its unit."""
    return f"{seconds:,.2f} s" if seconds >= 0.9995 else f"{1e3 * seconds:.3g} ms"


def pandas() -> Any:
    """The pandas module, which is optional."""
    try:
        return import_module("pandas")
    except ImportError:
        raise ImportError("to_pandas needs pandas: run `pip install pandas`") from None


def write_csv(
    path: str | os.PathLike[str], header: Sequence[str], rows: Iterable[Iterable[Any]]
) -> None:
    """Write rows, with an empty cell for NaN, and with text that no spreadsheet evaluates."""

    def cell(value: Any) -> Any:
        if isinstance(value, str):
            return _FORMULA.sub(r"\1'", value)
        return value if value == value else None

    # Excel needs the byte-order mark to see UTF-8, but other readers trip over it.
    encoding = "utf-8" if all(map(str.isascii, header)) else "utf-8-sig"
    with open(os.fspath(path), "w", newline="", encoding=encoding, errors="replace") as file:
        csv.writer(file).writerows(map(cell, row) for row in chain([header], rows))
