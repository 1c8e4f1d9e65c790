"""Which entries of which signals go into which panel."""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dmpc._numbers import unknown
from dmpc.display.trajectory import Choice, Entry, Series, Trajectory

# For one kind of signal, so that a figure fits on a page. States and named signals get more.
_MOST_PANELS, _MOST_NUMBERED_PANELS = 6, 3
_MOST_LABELS = 2  # in one title
# The first grouping that needs few enough panels is taken.
Groupings = tuple[Callable[[Entry], Hashable], ...]
_BY_POSITION: Groupings = (lambda entry: entry.position, lambda entry: None)
_BY_NAME: Groupings = (
    lambda entry: (entry.label, entry.unit),
    lambda entry: (entry.position, entry.unit),
    lambda entry: entry.unit,
    lambda entry: None,
)


class Panel(NamedTuple):
    """Rows of the series `kind`, and the owner of each."""

    title: str
    unit: str | None
    kind: str
    rows: list[int]
    owners: list[str]


def make_panels(
    trajectory: Trajectory, subsystems: Choice, signals: Choice, ax: Any
) -> list[Panel]:
    """A panel for each signal's name, or for each position if that suits the user's axes."""
    chosen = None if subsystems is None else _listed("subsystems", subsystems)
    wanted = None if signals is None else _listed("signals", signals)
    panels = _panels(trajectory, chosen, wanted, _BY_NAME)
    if ax is not None and np.size(ax) != len(panels):
        by_position = _panels(trajectory, chosen, wanted, _BY_POSITION)
        return by_position if np.size(ax) == len(by_position) else panels
    return panels


def _panels(
    trajectory: Trajectory, subsystems: list[str] | None, signals: list[str] | None, ways: Groupings
) -> list[Panel]:
    series = trajectory.series
    rows = _chosen_rows(series, subsystems)
    panels = []
    for wanted in signals or trajectory.shown:
        kind, fits = _meaning(wanted, series)
        entries = series[kind].entries
        found = _grouped(kind, entries, [k for k in rows[kind] if fits(entries[k])], ways)
        if not found and signals is not None:
            raise ValueError(f"signals: none of the subsystems to draw has {wanted}")
        panels += found
    return panels


def _chosen_rows(
    series: Mapping[str, Series], subsystems: list[str] | None
) -> dict[str, Sequence[int]]:
    if subsystems is None:
        return {kind: range(len(one.entries)) for kind, one in series.items()}
    chosen = set(subsystems)
    known = {entry.owner for one in series.values() for entry in one.entries}
    for name in sorted(chosen - known):
        raise ValueError(unknown("subsystem", name, known))
    return {
        kind: [k for k, entry in enumerate(one.entries) if entry.owner in chosen]
        for kind, one in series.items()
    }


def _meaning(wanted: str, series: Mapping[str, Series]) -> tuple[str, Callable[[Entry], bool]]:
    """The kind that an item of `signals` stands for, and a test of its entries."""
    if wanted in series:
        return wanted, lambda entry: True
    if match := re.fullmatch(r"([xyud])\[(\d+)\]", wanted):
        return match[1], lambda entry: entry.position == int(match[2])
    kinds = {entry.label: kind for kind in reversed(list(series)) for entry in series[kind].entries}
    if wanted not in kinds:
        raise ValueError(
            f"signals: expected {', '.join(map(repr, series))}, such as 'x[0]', or a signal's "
            f"name; {unknown('signal', wanted, kinds)}"
        )
    return kinds[wanted], lambda entry: entry.label == wanted


def _listed(argument: str, choice: Any) -> list[str]:
    several = isinstance(choice, Iterable) and not isinstance(choice, str)
    names = list(choice) if several else [choice]
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"{argument} must be a name or a list of names, got {choice!r:.80}")
    if not names:
        raise ValueError(f"{argument} must not be empty; leave it out to draw all")
    return names


def _grouped(kind: str, entries: Sequence[Entry], rows: list[int], ways: Groupings) -> list[Panel]:
    numbered = ways is _BY_POSITION or all(entries[k].label.startswith(f"{kind}[") for k in rows)
    most = _MOST_NUMBERED_PANELS if numbered and kind != "x" else _MOST_PANELS
    for grouping in ways:
        groups = defaultdict(list)
        for k in rows:
            groups[grouping(entries[k])].append(k)
        if len(groups) <= most:
            break
    return [_panel(kind, [entries[k] for k in group], group) for group in groups.values()]


def _panel(kind: str, entries: list[Entry], rows: list[int]) -> Panel:
    owners, positions, labels, units = zip(*entries, strict=True)
    names, first, last = dict.fromkeys(labels), min(positions), max(positions)
    if len(names) <= _MOST_LABELS:
        title = ", ".join(names)
    else:
        title = f"{kind}[{first}]" if first == last else f"{kind}[{first}…{last}]"
    return Panel(title, units[0] if len(set(units)) == 1 else None, kind, rows, list(owners))
