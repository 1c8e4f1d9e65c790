"""The DC model of a MATPOWER case: what is in service, in MW and radians."""

import math
import os
import warnings
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dmpc._types import Array, Index, Mask
from plants.opf.offers import Offer, read_offers
from plants.opf.syntax import Field, Table, read_fields

MAX_BUSES = 20_000
CONVENTIONS = {
    "pglib": "flow = angle difference * x / (r^2 + x^2); taps and phase shifts are ignored",
    "matpower": "flow = (angle difference - phase shift) / (x * tap)",
}
_LISTED_FIELDS = 10

_READ = {"version", "baseMVA", "bus", "gen", "gencost", "branch", "dcline"}
# Fields that cannot change a DC optimal power flow, and those that would.
_HARMLESS = {"areas", "bus_name", "gentype", "genfuel", "dclinecost", "freq", "basekVA"}
_UNSUPPORTED = {
    "A": "user-defined constraints",
    "N": "user-defined costs",
    "userfcn": "callback functions",
    "storage": "storage units",
    "switch": "switches",
    "busdc": "DC grids",
    "dcbus": "DC grids",
    "if": "interface flow limits",
    "reserves": "reserves",
    "softlims": "soft limits",
    **dict.fromkeys(
        ("bus3p", "buslink", "gen3p", "load3p", "line3p", "xfmr3p", "shunt3p"),
        "three-phase networks",
    ),
}


class Buses(NamedTuple):
    number: Index
    load: Array
    angle: Array  # of the reference buses; NaN where it is free
    island: Index


class Generators(NamedTuple):
    row: Index  # in the file's table, from 1
    bus: Index  # position in `Buses`
    p_min: Array
    p_max: Array
    offers: list[Offer]


class Lines(NamedTuple):
    """flow = susceptance · (θ_start − θ_end − shift)."""

    row: Index
    start: Index
    end: Index
    susceptance: Array
    shift: Array
    rating: Array
    angle_min: Array
    angle_max: Array


class Case(NamedTuple):
    buses: Buses
    generators: Generators
    lines: Lines
    convention: str


def read_case(path: str | os.PathLike[str], convention: str) -> Case:
    """Read and check a case file. An error names the file, the line and the cause."""
    if not isinstance(convention, str) or convention not in CONVENTIONS:
        raise ValueError(f"convention must be 'pglib' or 'matpower', got {convention!r}")
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must name a case file, got {path!r:.80}")
    try:
        fields = read_fields(path)
        case = _interpret(fields, convention)
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None
    if unknown := [name for name in _filled(fields) if name not in _READ | _HARMLESS]:
        listed = (f"mpc.{name} (line {fields[name].line})" for name in unknown[:_LISTED_FIELDS])
        warnings.warn(
            f"{os.fspath(path)}: the case is solved without these fields, which the reader does "
            f"not know: {', '.join(listed)}{' and more' * (len(unknown) > _LISTED_FIELDS)}",
            stacklevel=3,
        )
    return case


def _filled(fields: dict[str, Field]) -> list[str]:
    """The names of the fields that are not empty."""
    return [name for name, f in fields.items() if "".join(f.text.split()) not in ("[]", "{}")]


def _interpret(fields: dict[str, Field], convention: str) -> Case:
    _refuse_extensions(fields)
    base = _table(fields, "baseMVA", 1)
    if base.values.size != 1 or not 0 < base.values.item() < math.inf:
        raise ValueError(f"line {fields['baseMVA'].line}: baseMVA must be one positive number")
    mva = base.values.item()

    bus = _table(fields, "bus", 13)
    if len(bus.values) > MAX_BUSES:
        raise ValueError(f"the case has {len(bus.values):,} buses; the limit is {MAX_BUSES:,}")
    number, kind = bus.column(1, "the bus number"), bus.column(2, "the bus type")
    whole = (number % 1 == 0) & (number >= 0) & (number < 2**53)
    bus.require(whole, "a bus number must be a whole number, not negative")
    firsts = np.unique(number, return_index=True)[1]
    bus.require(np.isin(np.arange(len(number)), firsts), "this bus number is used twice")
    bus.require(np.isin(kind, (1, 2, 3, 4)), "the bus type must be 1, 2, 3 or 4")
    live = kind != 4
    if not live.any():
        raise ValueError("the case has no bus in service")
    position = dict(
        zip(number.tolist(), np.where(live, live.cumsum() - 1, -1).tolist(), strict=True)
    )

    generators = _generators(_table(fields, "gen", 10), _table(fields, "gencost", 4), position)
    lines = _lines(_table(fields, "branch", 11), position, mva, convention)
    return Case(_buses(bus.where(live), lines, convention), generators, lines, convention)


def _refuse_extensions(fields: dict[str, Field]) -> None:
    if "version" in fields and fields["version"].text.strip().strip("'") not in ("2", "2.0"):
        raise ValueError(f"line {fields['version'].line}: only case format version 2 is supported")
    for name in _filled(fields):
        if what := _UNSUPPORTED.get(name.partition(".")[0]):
            raise ValueError(f"line {fields[name].line}: {what} (mpc.{name}) are not supported")
    if "dcline" in fields:
        table = _table(fields, "dcline", 3)
        table.require(
            table.column(3, "the status") <= 0,
            "DC lines are not supported; set the status to 0 to solve the case without this one",
        )


def _table(fields: dict[str, Field], name: str, columns: int) -> Table:
    if name not in fields:
        hint = "optimal power flow needs costs" if name == "gencost" else "is it a whole case file?"
        raise ValueError(f"mpc.{name} is missing; {hint}")
    table = fields[name].table
    if not table.lines:
        return table._replace(values=np.zeros((0, columns)))
    if table.values.shape[1] < columns:
        raise ValueError(
            f"line {table.lines[0]}: {name} needs at least {columns} columns, "
            f"got {table.values.shape[1]}"
        )
    return table


def _attached(
    table: Table, status: int, ends: list[int], position: dict[float, int]
) -> tuple[Mask, Index]:
    """Which rows are in service, and the positions (ends, rows) of their buses."""
    used = table.column(status, "the status") > 0
    numbers = np.array([table.column(k, "the bus number") for k in ends])
    for column in numbers:
        known = np.isin(column, list(position)) | ~used
        if not known.all():
            table.require(known, f"bus {column[~known][0]:.15g} is not in the bus table")
    places = np.array([[position.get(n, -1) for n in column] for column in numbers.tolist()], int)
    used &= (places >= 0).all(axis=0)
    return used, places[:, used]


def _generators(table: Table, costs: Table, position: dict[float, int]) -> Generators:
    count = len(table.lines)
    if len(costs.lines) not in (count, 2 * count):  # a second half prices reactive power
        raise ValueError(f"gen has {count} rows, but gencost has {len(costs.lines)}")
    used, (bus,) = _attached(table, 8, [1], position)
    table, rows = table.where(used), np.flatnonzero(used)
    p_max, p_min = (
        table.column(9, "Pmax", allow=math.inf),
        table.column(10, "Pmin", allow=-math.inf),
    )
    table.require(p_min <= p_max, "Pmin is above Pmax")
    return Generators(rows + 1, bus, p_min, p_max, read_offers(costs.where(used), p_min, p_max))


def _lines(table: Table, position: dict[float, int], base: float, convention: str) -> Lines:
    used, (start, end) = _attached(table, 11, [1, 2], position)
    table = table.where(used)
    table.require(start != end, "the line joins a bus to itself")
    r, x = table.column(3, "r"), table.column(4, "x")
    with np.errstate(all="ignore"):
        if convention == "pglib":
            susceptance, shift = base * x / (r**2 + x**2), np.zeros(len(x))
        else:
            tap = table.column(9, "the tap ratio")
            susceptance = base / (x * np.where(tap == 0, 1, tap))
            shift = np.radians(table.column(10, "the phase shift"))
    table.require(
        np.isfinite(susceptance),
        "zero impedance is not supported; merge the two buses, or give the line a small reactance",
    )
    rating = table.column(6, "rateA", allow=math.inf)
    table.require(rating >= 0, "rateA must not be negative")
    low = high = np.zeros(len(x))
    table.require(np.full(len(x), table.values.shape[1] != 12), "angmin comes without angmax")
    if table.values.shape[1] > 12:
        low = table.column(12, "angmin", allow=-math.inf)
        high = table.column(13, "angmax", allow=math.inf)
    table.require(low <= high, "angmin is above angmax")
    free = (low == 0) & (high == 0)
    return Lines(
        np.flatnonzero(used) + 1,
        start,
        end,
        susceptance,
        shift,
        np.where(rating == 0, np.inf, rating),
        np.where(free | (low <= -360), -np.inf, np.radians(low)),
        np.where(free | (high >= 360), np.inf, np.radians(high)),
    )


def _buses(table: Table, lines: Lines, convention: str) -> Buses:
    from scipy.sparse.csgraph import connected_components

    count = len(table.lines)
    graph = sparse.coo_array((np.ones(len(lines.row)), (lines.start, lines.end)), (count, count))
    island = connected_components(graph, directed=False)[1].astype(np.int64)
    reference = table.column(2, "the bus type") == 3
    given = np.radians(table.column(9, "Va")) if convention == "matpower" else 0.0
    angle = np.where(reference, given, np.nan)
    # Only differences of angles matter, so any bus serves an island that lacks a reference.
    labels, firsts = np.unique(island, return_index=True)
    angle[firsts[~np.isin(labels, island[reference])]] = 0.0
    number = table.column(1, "the bus number").astype(np.int64)
    return Buses(number, table.column(3, "Pd") + table.column(5, "Gs"), angle, island)
