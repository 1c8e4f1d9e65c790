"""Time indices of pandas objects. Only called with one, so pandas is already imported."""

import datetime
import re
import sys
from typing import Any

import numpy as np

# One zone for each rule by which clocks change, to recognise local times that name no zone.
_ZONES = (
    "Europe/Berlin",
    "Europe/London",
    "Europe/Athens",
    "America/New_York",
    "Australia/Sydney",
    "Pacific/Auckland",
)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_DATE = re.compile(r"\d{1,4}([-./])\d{1,2}\1\d{1,4}")
_TIME_OF_DAY = re.compile(r"\d{1,2}:\d\d")
_TIME_NAMES = {"t", "time", "timestamp", "date", "datetime", "step", "hour"}
_HOUR = np.timedelta64(1, "h")


def time_index(index: Any) -> Any:
    """`index` as a DatetimeIndex, PeriodIndex or TimedeltaIndex, or None if it is not of times."""
    pandas = sys.modules["pandas"]
    if isinstance(index, pandas.DatetimeIndex | pandas.PeriodIndex | pandas.TimedeltaIndex):
        return index
    first = index[0] if len(index) else None
    if not (isinstance(first, datetime.date) or (type(first) is str and _ISO_DATE.match(first))):
        return None
    try:  # read_csv leaves times as text when their UTC offset changes with the clocks
        zone = pandas.Timestamp(first).tzinfo
        times = pandas.to_datetime(index, utc=zone is not None, format="ISO8601")
    except (ValueError, TypeError):
        return None
    return times if zone is None else times.tz_convert(zone)


def reads_as_time(index: Any) -> bool:
    """Whether an index that `time_index` does not take is still plainly one of times."""
    first = index[0] if len(index) else None
    return (
        str(index.name).casefold() in _TIME_NAMES
        or isinstance(first, datetime.time | datetime.timedelta)
        or (isinstance(first, str) and bool(_DATE.match(first) or _TIME_OF_DAY.match(first)))
    )


def check_text_times(label: str, index: Any) -> None:
    """Dates as text must be evenly spaced, with either the day or the month first."""
    if not len(index) or not (isinstance(index[0], str) and _DATE.match(index[0])):
        return
    fault = None
    for day_first in (False, True):
        try:
            times = sys.modules["pandas"].to_datetime(index, format="mixed", dayfirst=day_first)
        except ValueError:
            continue
        try:
            check_spacing(label, times)
            return
        except ValueError as error:
            fault = fault or error
    raise fault or ValueError(f"{label}: not all of its index can be read as dates like {index[0]}")


def check_spacing(label: str, index: Any) -> None:
    """An index of times or numbers must rise in equal steps. A change of clocks is no gap."""
    if index.hasnans:
        raise ValueError(f"{label}: row {index.isna().argmax()} has no time in the index")
    steps = np.diff(index.asi8 if hasattr(index, "asi8") else index.to_numpy(float))
    if _equal(steps):
        return
    if hasattr(index, "tz"):
        if index.tz is not None and index[1] - index[0] > 22 * _HOUR:
            steps = np.diff(index.tz_localize(None).asi8)  # a day may have 23 or 25 hours
            if _equal(steps):
                return
        if len(index) > 2 and steps[0] > 0 and (index.inferred_freq or " ")[0] in "MQY":
            return
        if with_zone(index) is not index:
            return
    values, counts = np.unique(steps[steps > 0], return_counts=True)
    usual = np.isclose(steps, values[counts.argmax()] if len(values) else np.nan, 1e-6, 0)
    k, good = int(usual.argmin()), int(usual.argmax())
    spacing = f", where other rows are {index[good + 1] - index[good]} apart" if usual.any() else ""
    raise ValueError(
        f"{label}: the index must be evenly spaced and rising, with a row a step, but step {k} is "
        f"at {index[k]} and step {k + 1} at {index[k + 1]}{spacing}"
    )


def _equal(steps: Any) -> bool:
    return not len(steps) or (steps[0] > 0 and np.ptp(steps) <= 1e-6 * steps[0])


def with_zone(index: Any) -> Any:
    """Local times across a change of clocks, in a zone that spaces them evenly; else `index`."""
    local_times = getattr(index, "tz", "none") is None and len(index) > 2
    if not local_times or np.ptp(np.diff(index.to_numpy())) not in (_HOUR, 2 * _HOUR):
        return index
    for zone in _ZONES:
        try:
            local = index.tz_localize(zone, ambiguous="infer")
        except Exception:  # its class depends on the library of zones that pandas uses
            continue
        if _equal(np.diff(local.asi8)):
            return local
    return index


class Clock:
    """Checks that the time indices given in one call belong together."""

    def __init__(self) -> None:
        self.index: Any = None  # the longest of those that start first
        self._seen: list[tuple[str, Any, bool]] = []

    def add(self, label: str, index: Any, may_lead: bool) -> None:
        """With `may_lead` the index may start one step after the others, as x(1) follows u(0)."""
        if self._seen and may_lead == self._seen[-1][2] and index.equals(self._seen[-1][1]):
            return
        check_spacing(label, index)
        for other, before, leads in self._seen[:1] + self._seen[-1:]:
            agree = _same(index, before) or (may_lead and _follows(index, before))
            if not (agree or (leads and _follows(before, index))):
                raise ValueError(
                    f"{label} has the times {_opening(index)}, but {other} has "
                    f"{_opening(before)}; cut or resample them to the same steps"
                )
        self._seen.append((label, index, may_lead))
        if (
            self.index is None
            or _follows(self.index, index)
            or (_same(self.index, index) and len(index) > len(self.index))
        ):
            self.index = index


def _same(a: Any, b: Any) -> bool:
    if (getattr(a, "tz", None) is None) != (getattr(b, "tz", None) is None):
        a, b = (i if getattr(i, "tz", None) is None else i.tz_localize(None) for i in (a, b))
    return all(p == q for p, q in zip(a[:2], b[:2], strict=False))


def _follows(later: Any, earlier: Any) -> bool:
    return len(earlier) > 1 and _same(later, earlier[1:])


def _opening(index: Any) -> str:
    return ", ".join(map(str, index[:2])) + ", …"
