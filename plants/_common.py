"""What the plants of any size share."""

import math
from numbers import Integral
from typing import Any

import numpy as np

from dmpc._types import Index
from dmpc.solvers.settings import positive_integer

MAX_SIZE = 2_000_000


def generator(size: int, seed: int, stream: int = 0) -> np.random.Generator:
    """The random numbers of a plant, once its size and seed have been checked."""
    if positive_integer("size", size) > MAX_SIZE:
        raise ValueError(f"size must be at most {MAX_SIZE:,}, got {size:,}")
    if isinstance(seed, bool) or not isinstance(seed, Integral):
        raise TypeError(f"seed must be an integer, got {seed!r}")
    if seed < 0:
        raise ValueError(f"seed must not be negative, got {seed}")
    return np.random.default_rng([seed, stream])


def signals(**units: dict[str, str]) -> dict[str, Any]:
    """The names and units for `Network.add`, from a dict of units for each kind of signal."""
    merged = {name: unit for own in units.values() for name, unit in own.items()}
    return {kind: tuple(own) for kind, own in units.items()} | {"units": merged}


def side(size: int) -> int:
    """The width of the smallest square lattice with room for `size` nodes."""
    return math.isqrt(size - 1) + 1


def lattice(size: int, width: int | None = None) -> Index:
    """The edges (count, 2) of a lattice that is filled row by row; square unless `width` is set."""
    width = width or side(size)
    nodes = np.arange(size)
    left, upper = nodes[(nodes % width < width - 1) & (nodes < size - 1)], nodes[:-width]
    return np.concatenate([np.c_[left, left + 1], np.c_[upper, upper + width]])
