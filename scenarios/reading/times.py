"""Dates and times in the spellings of several regions, with or without an offset from UTC."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from scenarios.reading.table import Table

ORDERS = {"day-first": r"\4-\3-\1 ", "month-first": r"\4-\1-\3 "}
_YEAR_LAST = r"^([0-9]{1,2})([./-]) ?([0-9]{1,2})\2 ?([0-9]{4})\b,?"
_SHORT_YEAR = r"^([0-9]{1,2}([./])[0-9]{1,2}\2)([0-9]{2})\b"  # with hyphens it may come first
_OFFSET = (
    r"(?i)^(.*:[0-9]{2}(?:\.[0-9]+)?(?: ?[ap]m)?) ?"
    r"(?:z|utc|gmt|(?:utc|gmt)?([+-])([0-9]{2}):?([0-9]{2})?)$"
)
# Counts that stand for the years from about 1980 to 2100: their range, seconds each, and origin.
_COUNTS = ((3e4, 7e4, 86400, "1899-12-30"), (3e8, 4e9, 1, "1970"), (3e11, 4e12, 1e-3, "1970"))
_EXAMPLE = "is not a date and time such as 2024-03-31 14:30"


class Times(NamedTuple):
    """Instants, and how far the local clock is ahead of them; `None` if the file does not say."""

    instants: NDArray[np.datetime64]
    offsets: NDArray[np.timedelta64] | None = None

    @property
    def local(self) -> NDArray[np.datetime64]:
        """What the local clock shows."""
        return self.instants if self.offsets is None else self.instants + self.offsets

    def at(self, instants: NDArray[np.datetime64]) -> "Times":
        """Other instants on the same clock: each has the offset of the last one known before it."""
        if self.offsets is None:
            return Times(instants)
        order = np.argsort(self.instants)
        before = np.searchsorted(self.instants[order], instants, side="right") - 1
        return Times(instants, self.offsets[order[np.maximum(before, 0)]])

    def text(self) -> list[str]:
        """As in "2024-03-31 14:30:00+02:00"."""
        clock = [t.replace("T", " ") for t in np.datetime_as_string(self.local, "s").tolist()]
        if self.offsets is None:
            return clock
        minutes = (self.offsets // np.timedelta64(1, "m")).tolist()
        zones = (f"{'-' if m < 0 else '+'}{abs(m) // 60:02}:{abs(m) % 60:02}" for m in minutes)
        return [time + zone for time, zone in zip(clock, zones, strict=True)]


def read_times(
    table: Table,
    columns: Sequence[str],
    dates: str | None = None,
    timezone: str | None = None,
    even: bool = False,
) -> Times:
    """The times of `columns`, one after the other.

    `dates` is "day-first" or "month-first". Without it, the order is the only one in which all
    dates exist or, with `even`, are evenly spaced. `timezone` names the local clock.
    """
    import pandas as pd

    if dates not in (None, *ORDERS):
        raise ValueError(f"dates must be 'day-first' or 'month-first', got {dates!r}")
    text = pd.concat([table.cells[k] for k in columns], ignore_index=True).str.normalize("NFKC")

    def require(good: Any, problem: str) -> None:
        for column, part in zip(columns, np.split(np.asarray(good), len(columns)), strict=True):
            table.require(part, column, problem)

    if (counted := _from_counts(text)) is not None:
        return _in_zone(counted, timezone, require)
    parts = text.str.extract(_OFFSET)
    has_offset = parts[0].notna().to_numpy()
    text = parts[0].fillna(text).str.replace(_SHORT_YEAR, r"\g<1>20\3", regex=True)
    if dates is None and text.str.match(r"[0-9]{1,2}\.").all():  # points go with the day first
        dates = "day-first"
    year_last = text.str.match(_YEAR_LAST).any()
    orders = [dates] if dates else list(ORDERS)[: 1 + year_last]
    readings = [_parse(text.str.replace(_YEAR_LAST, ORDERS[k], regex=True)) for k in orders]
    require(~np.isnat(min(readings, key=lambda r: np.isnat(r).sum())), _EXAMPLE)
    require(has_offset == has_offset[0], "and the first time must both have an offset, or neither")
    offsets = None
    if has_offset[0]:
        minutes = 60 * parts[2].fillna("0").astype(int) + parts[3].fillna("0").astype(int)
        offsets = np.where(parts[1] == "-", -minutes, minutes).astype("timedelta64[m]")
        readings = [clock - offsets for clock in readings]
    readings = [r for r in readings if not np.isnat(r).any()]
    if even:
        readings = [r for r in readings if len(set(np.diff(r))) == 1] or readings
    require(
        readings[0] == readings[-1],
        "could have the day or the month first; give --dates day-first or --dates month-first",
    )
    return _in_zone(Times(readings[0], offsets), timezone, require)


def _parse(text: Any) -> NDArray[np.datetime64]:
    """NaT for what is no date. Only spellings that leave pandas nothing to guess reach it."""
    import pandas as pd

    text = text.str.replace(r"^([0-9]{4})([./])([0-9]{1,2})\2", r"\1-\3-", regex=True)
    text = text.str.replace(r" +", " ", regex=True).str.strip()
    clock = r"(?:,?(?: at |[ t])[0-9]{1,2}:[0-9]{2}(?::[0-9]{2}(?:\.[0-9]+)?)?(?: ?[ap]\.?m\.?)?)?"
    day, month = r"[0-9]{1,2}(?:st|nd|rd|th|\.)?", r"[a-z]{3,9}\.?"
    named = (
        f"(?:[a-z]{{3,9}},? )?(?:{day}[ -]{month}|{month}[ -]{day}),?[ -][0-9]{{2}}(?:[0-9]{{2}})?"
    )
    numeric = r"[0-9]{4}-(?:0?[1-9]|1[0-2])-[0-9]{1,2}"
    text = text.where(text.str.fullmatch(f"(?:{numeric}|{named}){clock}", case=False))
    times = pd.to_datetime(text, format="mixed", errors="coerce")
    return times.dt.round("s").to_numpy("datetime64[s]")


def _from_counts(text: Any) -> Times | None:
    """A spreadsheet's days, or Unix seconds or milliseconds, if all cells are one of these."""
    if not text.str.fullmatch(r"[0-9]+(?:[.,][0-9]+)?").all():
        return None
    counts = text.str.replace(",", ".").to_numpy(dtype=object).astype(float)
    for least, most, seconds, origin in _COUNTS:
        if least <= counts.min() and counts.max() <= most:
            instants = np.datetime64(origin) + np.round(counts * seconds).astype("timedelta64[s]")
            return Times(instants, np.zeros(len(text), "timedelta64[m]") if seconds <= 1 else None)
    return None


def _in_zone(times: Times, timezone: str | None, require: Any) -> Times:
    import pandas as pd

    if timezone is None:
        return times
    index = pd.DatetimeIndex(times.instants)
    try:
        index[:0].tz_localize(timezone)
    except (KeyError, ValueError, OSError):
        raise ValueError(f"unknown time zone {timezone!r}; give one like Europe/Berlin") from None
    if times.offsets is not None:
        index = index.tz_localize("UTC").tz_convert(timezone)
    else:  # of two rows in the hour that the clocks repeat, the first is in summer time
        summer = index == np.maximum.accumulate(times.instants)
        index = index.tz_localize(
            timezone, ambiguous=summer & ~index.duplicated(), nonexistent="NaT"
        )
        require(index.notna(), f"does not exist in {timezone}, where the clocks skip it")
    instants = index.tz_convert(None).to_numpy("datetime64[s]")
    return Times(instants, index.tz_localize(None).to_numpy("datetime64[s]") - instants)
