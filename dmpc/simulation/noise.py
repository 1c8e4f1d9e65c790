"""Seeded Gaussian noise on a closed loop's signals, and sensors that drop out."""

import itertools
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
    """Standard deviations for a signal's entries."""
    if value is None:
        return None
    columns = _levels(name, value, signal)
    if columns.shape[1] != 1 or (columns < 0).any():
        raise ValueError(
            f"{name} is a standard deviation: a number ≥ 0, or one for each of the {signal.size} "
            "entries. For a sequence of your own, write a plant function that takes t"
        )
    return columns[:, 0]


def chances(value: Any, signal: Signal, observer: Any) -> Array | None:
    """The probability that each sensor gives no reading, with a column a step."""
    if value is None:
        return None
    if getattr(observer, "missing", None) != "skip":
        raise ValueError(
            "dropout needs a controller that can do without a reading: "
            "MPC(..., observer=dmpc.Observer(missing='skip'))"
        )
    columns = _levels("dropout", value, signal)
    if ((columns < 0) | (columns > 1)).any():
        raise ValueError("dropout is the probability that a reading is missing, from 0 to 1")
    return columns


def _levels(name: str, value: Any, signal: Signal) -> Array:
    """Entries that a dict leaves out are zero, whatever the operating point."""
    signal = copy(signal)
    signal.operating_point = np.zeros(signal.size)
    return signal.series(name, value)


def source(sigma: Array | None, stream: list[int]) -> Noise:
    """A function that adds fresh noise. Equal streams give equal noise."""
    if sigma is None:
        return lambda values: values
    draw = np.random.default_rng(stream).standard_normal
    return lambda values: values + sigma * draw(len(sigma))


def with_dropouts(noise: Noise, chance: Array | None, start: int, stream: list[int]) -> Noise:
    """`noise`, and NaN for missing readings. It is called once a step, from step `start` on."""
    if chance is None:
        return noise
    draw, steps = np.random.default_rng(stream).random, itertools.count(start)

    def read(values: Array) -> Array:
        missing = draw(len(values)) < chance[:, min(next(steps), chance.shape[1] - 1)]
        return np.where(missing, np.nan, noise(values))

    return read
