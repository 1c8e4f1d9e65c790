"""Seeded Gaussian noise on a closed loop's signals."""

from collections.abc import Callable
from copy import copy
from typing import Any

import numpy as np

from dmpc._types import Array
from dmpc.model.signals import Signal

Noise = Callable[[Array], Array]


def entropy(seed: Any) -> int:
    """A number that stands for `seed`, and that a float holds exactly, so ranks can share it."""
    try:
        return int(np.random.default_rng(seed).integers(2**53))
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"seed must be an integer ≥ 0, a NumPy generator or None, got {seed!r:.80}"
        ) from None


def deviations(name: str, value: Any, signal: Signal) -> Array | None:
    """Standard deviations for a signal's entries. Those that a dict leaves out are zero."""
    if value is None:
        return None
    signal = copy(signal)
    signal.operating_point = np.zeros(signal.size)
    columns = signal.series(name, value)
    if columns.shape[1] != 1 or (columns < 0).any():
        raise ValueError(
            f"{name} is a standard deviation: a number ≥ 0, or one for each of the {signal.size} "
            "entries. For a sequence of your own, write a plant function that takes t"
        )
    return columns[:, 0]


def source(sigma: Array | None, stream: list[int]) -> Noise:
    """A function that adds fresh noise. Equal streams give equal noise."""
    if sigma is None:
        return lambda values: values
    draw = np.random.default_rng(stream).standard_normal
    return lambda values: values + sigma * draw(len(sigma))
