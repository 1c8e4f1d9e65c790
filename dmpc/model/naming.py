"""The names and units of one subsystem's signals, and fields that are given by those names."""

import sys
from collections.abc import Collection, Iterable, Mapping
from functools import lru_cache
from itertools import compress
from numbers import Integral
from operator import is_not
from typing import Any

import numpy as np

from dmpc.model import checks

Names = tuple[str, ...]
PLAIN = {type(None), int, float, np.float64, list, tuple, np.ndarray}  # types without labels


def is_series(value: object) -> bool:
    """Whether `value` is a pandas Series. Whoever has made one has imported pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series)


def is_frame(value: object) -> bool:
    """Whether `value` is a pandas DataFrame."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.DataFrame)


def is_table(value: object) -> bool:
    """Whether `value` is a Series or a DataFrame."""
    return is_series(value) or is_frame(value)


def check_unique(label: str, index: Any) -> None:
    """Refuse a pandas index in which a label stands twice."""
    if not index.is_unique:
        raise ValueError(f"{label} has the label {index[index.duplicated()][0]!r} twice")


def as_dict(label: str, series: Any) -> dict[Any, Any]:
    """A Series as a dict by label."""
    check_unique(label, series.index)
    return dict(zip(series.index, series.tolist(), strict=True))


def count_and_names(where: str, field: str, value: Any) -> tuple[int, Names | None]:
    """How many signals a count, a name or a list of names stands for, and the names."""
    if type(value) is not list and type(value) is not tuple:
        if isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 0:
            return int(value), None
        if isinstance(value, str):
            value = [value]
        elif not isinstance(value, Iterable) or isinstance(value, set | frozenset | Mapping):
            raise TypeError(f"{where}: {field} must be a count or a list of names, got {value!r}")
    names = tuple(value)
    try:
        return len(names), _checked(names) or None
    except ValueError as error:
        raise ValueError(f"{where}: {field} {error}") from None
    except TypeError:
        raise TypeError(f"{where}: {field} must hold strings, got {value!r:.80}") from None


@lru_cache(maxsize=256)
def _checked(names: Names) -> Names:
    """The many subsystems of a large network have the same names, and keep one tuple of them."""
    if not all(isinstance(name, str) for name in names):
        raise TypeError
    if "" in names:
        raise ValueError("has an empty name")
    if len(set(names)) < len(names):
        raise ValueError(f"has the name {max(names, key=names.count)!r} twice")
    return tuple(map(str, names))


def reordered(old: Names, new: Names) -> bool:
    """Whether a name that both have stands at another position."""
    return any(name in old and old.index(name) != k for k, name in enumerate(new))


def check_order(old: Mapping[str, Any], new: Mapping[str, Any], kept: str) -> None:
    """Refuse subsystems that stay but move a named signal, as what is `kept` goes by position."""
    for name in compress(new, map(is_not, new.values(), map(old.get, new))):
        for kind in "xuyd" if name in old else ():
            was, now = old[name].names(kind), new[name].names(kind)
            if was and now and reordered(was, now):
                raise ValueError(
                    f"subsystem {name!r}: its signals were in the order {list(was)} and are now "
                    f"{list(now)}, but {kept} would go by position; keep the order, or "
                    "remove the subsystem and then add it again"
                )


@lru_cache(maxsize=256)
def numbered(kind: str, size: int) -> Names:
    """The labels of signals without names: x[0], x[1] and so on."""
    return tuple(f"{kind}[{k}]" for k in range(size))


def units(given: Mapping[str, str], labels: Collection[str]) -> dict[str, str] | None:
    """A copy of the units, each of which belongs to one of `labels`."""
    for name, unit in given.items():
        if name not in labels:
            raise ValueError(f"units: {checks.unknown('signal', name, labels)}")
        if not isinstance(unit, str):
            raise TypeError(f"the unit of {name!r} must be a string, got {unit!r}")
    return dict(given) or None


def by_columns(label: str, value: Any, names: Names | None, absent: Any = 0.0) -> Any:
    """A dict, Series or DataFrame by signal name, as an array with the signals in the last axis.

    Signals that it leaves out get `absent`. Other values, and pandas objects whose labels are
    not signals, are returned as they are.
    """
    if type(value) in PLAIN:
        return value
    if names and is_series(value) and _names_any(value.index, names):
        value = as_dict(label, value)
    elif is_frame(value):
        return _ordered(label, value.T, names).T
    if not isinstance(value, Mapping):
        return value
    if names is None:
        raise TypeError(f"{label} is a dict by signal name, but those signals have no names")
    for name in value:
        if name not in names:
            raise ValueError(f"{label}: {checks.unknown('signal', name, names)}")
    entries = [value.get(name, absent) for name in names]
    if all(np.ndim(entry) == 0 for entry in entries):
        return entries
    try:
        return np.stack(np.broadcast_arrays(*entries), axis=-1)
    except ValueError:
        raise ValueError(f"{label} has entries of unequal lengths") from None


def by_rows_and_columns(label: str, value: Any, rows: Names | None, columns: Names | None) -> Any:
    """A DataFrame with its rows and columns in the signals' order, where it names them."""
    if not is_frame(value):
        return value
    return _ordered(label, _ordered(label, value, rows).T, columns).T


def _ordered(label: str, frame: Any, names: Names | None) -> Any:
    if names is None or not _names_any(frame.index, names):
        return frame
    check_unique(label, frame.index)
    for name in frame.index:
        if name not in names:
            raise ValueError(f"{label}: {checks.unknown('signal', name, names)}")
    return frame.reindex(list(names), fill_value=0.0)


def _names_any(labels: Iterable[Any], names: Names) -> bool:
    return any(label in names for label in labels)
