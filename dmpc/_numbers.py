"""Reading whatever a user gives as numbers."""

from numbers import Real
from typing import Any

import numpy as np

from dmpc._types import Array

FAR = 1e19  # a limit this far away is none: other tools write 1e20 for that


def floats(label: str, value: Any) -> Array:
    """A float copy of `value`, with NaN where it is masked. Errors open with `label`."""
    try:
        array = np.array(value.toarray() if hasattr(value, "toarray") else value)
    except ValueError:
        raise ValueError(f"{label} has rows of unequal lengths") from None
    if array.dtype.kind == "O" and all(isinstance(entry, Real) for entry in array.flat):
        return array.astype(float)
    if array.dtype.kind not in "fiub":
        raise TypeError(f"{label} must hold real numbers, got {value!r:.80}")
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, array)
    return array.astype(float, copy=False)
