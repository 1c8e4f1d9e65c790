"""A run or a plan as plain data: what its plot shows."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from typing import NamedTuple

from dmpc._types import Array, Mask

Choice = str | Iterable[str] | None


class Entry(NamedTuple):
    """Whose signal a row is, and what it is called."""

    owner: str  # a subsystem or a meter
    position: int  # among its owner's entries
    label: str  # as in "air" or "x[0]"
    unit: str | None


class Series(NamedTuple):
    """One kind of signal, with a row for each entry and a column for each instant.

    A signal that is held over a step has a column less. Limits and the reference may have fewer
    columns still: the last one is held.
    """

    entries: Sequence[Entry]
    values: Array
    limits: tuple[Array, ...] = ()
    reference: Array | None = None  # of a meter, its base load


class Trajectory(NamedTuple):
    """Series of the kinds "x", "y", "u", "d", "flows" and "prices", on one clock."""

    time: Array
    clock: str  # "time" or "step"
    series: Mapping[str, Series]
    shown: Sequence[str]  # the kinds to draw unless the user chooses
    dates: Sequence[datetime] | None = None  # of the instants
    unsolved: Mask | None = None  # of a run's steps
    failure: str | None = None  # the legend's words for a run that ended early, or a failed plan
