"""The part of MATLAB that a case file needs: literal values assigned to a structure's fields.

Nothing is executed. Any other statement but a conversion of units is refused.
The libraries for this misread valid files: matpowercaseframes 2.1.1 splits rows at white space
only, and powerio 0.11.6 takes assignments inside block comments as data and rejects Latin-1.
"""

import codecs
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dmpc._types import Array, Mask
from plants.opf.conversions import Conversions

MAX_BYTES = 20_000_000

# A continued line ends in this character: it is white space, yet counts in line numbers.
_CONTINUED = "\v"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_CODE = re.compile(
    r"""
      (?P<comment> [%\#] .* )
    | (?P<dots> \.\.\. .* \n? )
    | (?<![\w\])}.']) ' (?:[^'\n]|'')*+ '     # after a value, a quote transposes it
    | " (?:[^"\n]|"")*+ "
    """,
    re.VERBOSE,
)
_BRACKET = re.compile(r"[][(){}]")
_BRACKET_OR_END = re.compile(r"[][(){};,\n]")
_HEADER = re.compile(r"function\s*+\[?([\w\s,]++)\]?\s*+=\s*+[^\s(]++\s*+(?:\([\w\s,]*+\))?")
_ASSIGNMENT = re.compile(r"(\w++)\.([\w.]++)\s*+=(?!=)(.+)", re.DOTALL)
_NUMBER = re.compile(
    r"[+-]?(?:(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eEdD][+-]?[0-9]++)?|[Ii]nf|NaN|nan)"
)
_EXPONENT = str.maketrans("dD", "ee")


@dataclass(frozen=True)
class Field:
    """The text of a value, without comments, and the line on which it starts."""

    name: str
    text: str
    line: int

    @cached_property
    def table(self) -> "Table":
        """The value as a matrix of plain numbers, with the file's conversions applied."""
        return _read_table(self.name, self.text, self.line)


class Table(NamedTuple):
    """A matrix, and the line on which each of its rows starts."""

    name: str
    values: Array
    lines: list[int]

    def column(self, number: int, label: str, allow: float = 0.0) -> Array:
        """Column `number`, counted from 1. Its values must be finite, or the infinity `allow`."""
        values = self.values[:, number - 1]
        self.require(np.isfinite(values) | (values == allow), f"{label} must be a finite number")
        return values

    def where(self, keep: Mask) -> "Table":
        """The rows that `keep` marks; it may cover only the first ones."""
        rows = np.flatnonzero(keep)
        return Table(self.name, self.values[rows], [self.lines[k] for k in rows])

    def require(self, holds: Mask, message: str) -> None:
        """Raise `message` for the first row in which `holds` is false."""
        if not holds.all():
            raise ValueError(f"line {self.lines[holds.argmin()]}: {self.name}: {message}")


def read_fields(path: str | os.PathLike[str]) -> dict[str, Field]:
    """Each field that the file assigns, by name."""
    with open(path, "rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise ValueError(f"the file is larger than the limit of {MAX_BYTES // 10**6} MB")
    code = _NOT_CODE.sub(_blank, _without_block_comments(_decode(data)))
    fields: dict[str, Field] = {}
    structure, ended = "mpc", False
    conversions = Conversions(lambda name: fields[name].table.values)
    for line, statement in _statements(code):
        header, assignment = _HEADER.fullmatch(statement), _ASSIGNMENT.fullmatch(statement)
        if header and not fields:
            structure, *others = header[1].replace(",", " ").split() or [structure]
            if others:
                raise ValueError(
                    f"line {line}: case format version 1 is not supported; "
                    "convert the file with MATPOWER's loadcase and savecase"
                )
        elif statement in ("end", "endfunction", "return"):
            ended = True
        elif assignment and assignment[1] == structure and not ended:
            name = assignment[2]
            if name in fields:
                raise ValueError(
                    f"line {line}: {structure}.{name} was already set on line "
                    f"{fields[name].line}; keep one of the two"
                )
            fields[name] = Field(name, assignment[3], line)
        elif not ended and conversions.apply(statement, structure):
            continue
        elif fields:
            raise ValueError(
                f"line {line}: {_quote(statement)} is a statement that could change the case, and "
                "files are never executed; only whole columns times a known number are read. Run "
                "it in MATPOWER and write the result with savecase"
            )
        else:
            raise ValueError(
                f"line {line}: expected a MATPOWER case, with assignments such as "
                f"{structure}.bus = [...], got {_quote(statement)}; files are never executed"
            )
    return fields


def _read_table(name: str, text: str, line: int) -> Table:
    """A single number is a 1 × 1 matrix."""
    body = text.strip()
    if body.startswith("[") and body.endswith("]"):
        text = text.replace("[", " ", 1).rstrip()[:-1]
    elif not _NUMBER.fullmatch(body):
        raise ValueError(
            f"line {line}: {name} must be a plain number or matrix, since expressions are not "
            f"evaluated; got {_quote(body)}"
        )
    if "." not in text and re.search(r"\d,\d", text) and re.search(r"\d[ \t]+-?\d+,\d", text):
        raise ValueError(f"line {line}: {name} seems to use decimal commas; write 1.5, not 1,5")
    rows: list[list[float]] = []
    lines = []
    for logical_line in text.split("\n"):
        for row in logical_line.split(";"):
            if entries := _numbers(row, name, line):
                rows.append(entries)
                lines.append(line)
            line += row.count(_CONTINUED)
        line += 1
    widths = [len(row) for row in rows]
    usual = int(np.bincount(widths, minlength=1).argmax()) if rows else 0
    for width, line in zip(widths, lines, strict=True):
        if width != usual:
            raise ValueError(
                f"line {line}: this row of {name} has {width} values, but the one on line "
                f"{lines[widths.index(usual)]} has {usual}"
            )
    return Table(name, np.array(rows).reshape(len(rows), usual), lines)


def _numbers(row: str, name: str, line: int) -> list[float]:
    words = row.replace(",", " ").split()
    for word in words:
        if not _NUMBER.fullmatch(word):
            raise ValueError(f"line {line}: {name} holds {_quote(word)}, which is not a number")
    if re.search(r",\s*+,", row):
        raise ValueError(f"line {line}: {name} has no value between two commas")
    return [float(word.translate(_EXPONENT)) for word in words]


def _decode(data: bytes) -> str:
    """The text with plain line ends. Code is ASCII, so a wrong code page only alters comments."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:2].count(0) == 1:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.removeprefix(codecs.BOM_UTF8).decode("latin-1")
    if "\0" in text or text.startswith("MATLAB "):
        raise ValueError("the file is not text; save the case as a .m file with savecase")
    text = text.replace("\ufeff", "").replace(_CONTINUED, " ").rstrip("\x1a")
    return re.sub(r"\r\r\n|\r\n?", "\n", text)


def _without_block_comments(text: str) -> str:
    lines = text.split("\n")
    opened: list[int] = []
    for k, line in enumerate(lines):
        mark = line.strip()
        if mark in ("%{", "#{"):
            opened.append(k + 1)
        if opened:
            lines[k] = ""
            if mark in ("%}", "#}"):
                opened.pop()
    if opened:
        raise ValueError(f"line {opened[0]}: this block comment is never closed")
    return "\n".join(lines)


def _blank(match: re.Match[str]) -> str:
    """What stands in for a comment, a continuation or a string."""
    if match.lastgroup:
        return _CONTINUED if match.lastgroup == "dots" else ""
    return "'" + re.sub(r"[^\w .]", "", match[0]) + "'"


def _statements(code: str) -> Iterator[tuple[int, str]]:
    """Each statement and its line number."""
    code += "\n"
    start = position = 0
    line = 1
    closers: list[str] = []
    while found := (_BRACKET if closers else _BRACKET_OR_END).search(code, position):
        mark, position = found[0], found.end()
        if mark in "[({":
            closers.append("])}"["[({".index(mark)])
        elif mark in "])}":
            if not closers or closers.pop() != mark:
                line += _line_ends(code[start:position])
                raise ValueError(f"line {line}: this {mark!r} matches no opening bracket")
        else:
            if statement := code[start : position - 1].strip():
                yield line, statement
            line += _line_ends(code[start:position])
            start = position
    if closers:
        raise ValueError(
            f"line {line}: {_quote(code[start:].strip().splitlines()[0])} lacks its closing "
            f"{closers[0]!r}; is the file cut short?"
        )


def _line_ends(text: str) -> int:
    return text.count("\n") + text.count(_CONTINUED)


def _quote(text: str) -> str:
    """A short, printable excerpt."""
    text = " ".join(text[:1000].split())
    return repr(text if len(text) <= 50 else f"{text[:30]} … {text[-15:]}")
