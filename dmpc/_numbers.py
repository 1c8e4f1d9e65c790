"""Reading whatever a user gives: the checks that a network and a general problem share.

`label` opens each message, as in "subsystem 'left': u_min".
"""

import difflib
import math
from collections.abc import Iterable
from itertools import islice
from numbers import Real
from typing import Any

import numpy as np

from dmpc._types import Array

FAR = 1e19  # a limit this far away is none: other tools write 1e20 for that
_COMPARED = 5_000  # names in the search for a misspelling, which then takes a tenth of a second
_OBJECT = np.dtype(object)


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """The message for a name that does not exist, with the nearest one that does."""
    close = nearest(name, known)
    return f"unknown {kind} {name!r}" + ("" if close is None else f"; did you mean {close!r}?")


def nearest(name: object, known: Iterable[str], likeness: float = 0.6) -> str | None:
    """The known name that `name` may be a misspelling of, whatever the letter case."""
    folded = {entry.casefold().strip(): entry for entry in known}
    text = str(name).casefold().strip()
    if text in folded:
        return folded[text]
    close = difflib.get_close_matches(text, list(islice(folded, _COMPARED)), 1, likeness)
    return folded[close[0]] if close else None


def floats(label: str, value: Any) -> Array:
    """A float copy of `value`, with NaN where it is masked."""
    try:
        array = np.array(value.toarray() if hasattr(value, "toarray") else value)
    except ValueError:
        raise ValueError(f"{label} has rows of unequal lengths") from None
    if array.dtype.kind == "O" and all(isinstance(entry, Real) for entry in array.flat):
        return array.astype(float)
    if array.dtype.kind not in "fiub":
        raise TypeError(f"{label} must hold real numbers, got {value!r:.80}")
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, array.astype(float))
    return array.astype(float, copy=False)


def rounding_of(value: Any) -> float:
    """The relative error of numbers that took a few operations in the precision of `value`."""
    array = np.asarray(value.tocsr().data if hasattr(value, "nnz") else value)
    if array.dtype == float:  # single precision may have been widened on the way here
        with np.errstate(over="ignore"):
            single = array.astype(np.float32)
        array = single if np.array_equal(single, array) else array
    return 16 * float(np.finfo(array.dtype if array.dtype.kind == "f" else float).eps)


def with_length(label: str, array: Array, size: int) -> Array:
    """`array` as a vector of `size` entries; a scalar is repeated."""
    if array.ndim == 0:
        return np.full(size, array)
    if array.shape not in ((size,), (size, 1), (1, size)):
        raise ValueError(f"{label} must have length {size} or be a scalar, got shape {array.shape}")
    return array.reshape(size)


def side(label: str, value: Any, size: int, absent: float) -> Array:
    """One side of a limit as a vector, with `absent` (±inf) for None."""
    if value is None:
        return np.full(size, absent)
    if isinstance(value, list | tuple) or getattr(value, "dtype", None) == _OBJECT:
        value = [absent if entry is None else entry for entry in value]
    array = floats(label, value)
    for entry in array.ravel().tolist():
        if math.isnan(entry) or entry == -absent:
            found = "NaN" if math.isnan(entry) else entry
            raise ValueError(f"{label} holds {found}; write None or {absent} for no limit")
    return with_length(label, array, size)


def check_order(opening: str, names: tuple[str, str], lower: Array, upper: Array) -> None:
    """Refuse limits that cross."""
    for k, (a, b) in enumerate(zip(lower.tolist(), upper.tolist(), strict=True)):
        if a > b:
            raise ValueError(f"{opening}{names[0]}[{k}] = {a:g} is above {names[1]}[{k}] = {b:g}")


def weight_diagonal(label: str, weight: Any, size: int) -> Array:
    """The diagonal of a scalar, a diagonal, or a dense or sparse matrix. It is not negative."""
    if weight.shape not in ((), (size,), (size, size)):
        raise ValueError(
            f"{label} must be a scalar, a diagonal of length {size} or a matrix of shape "
            f"({size}, {size}), got shape {weight.shape}"
        )
    diagonal = weight.diagonal() if weight.ndim == 2 else with_length(label, weight, size)
    if min(diagonal.tolist(), default=0) < 0:
        raise ValueError(
            f"{label} must be positive semidefinite, but has {diagonal.min():g} at "
            f"position {diagonal.argmin()} of its diagonal"
        )
    return diagonal
