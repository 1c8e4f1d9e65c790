"""Users' numbers, turned into read-only arrays or refused with the reason.

`where` opens each message, as in "subsystem 'left'".
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from dmpc._numbers import FAR, check_order, floats, rounding_of, side, weight_diagonal, with_length
from dmpc._numbers import unknown as unknown
from dmpc._types import Array

MAX_DENSE_STATES = 5_000  # a dense matrix of this order takes 200 MB
MAX_DELAY = 100_000  # steps; each is a hidden state

_ROUNDING = 1e-9  # in a weight scaled to a unit diagonal, for data in double precision
_ASYMMETRY = 1e-6  # what a Riccati solver may leave in such a weight
_SHORT = 64  # entries up to which summing a list is several times faster than np.isfinite
_SCALARS = {int, float}
_FLOAT = np.dtype(float)


def numbers(where: str, name: str, value: Any) -> Array:
    """A float copy of `value`, of any shape."""
    if hasattr(value, "nnz") and math.prod(value.shape) > MAX_DENSE_STATES**2:
        raise ValueError(
            f"{where}: {name} has shape {value.shape}, but a subsystem's matrices are dense, with "
            f"at most {MAX_DENSE_STATES:,}² entries; Network.from_statespace((A, B), states, "
            "inputs, dt=dt) splits sparse matrices into subsystems"
        )
    if type(value) is dict:
        raise TypeError(f"{where}: {name} is a dict by signal name, but the signals have no names")
    return floats(f"{where}: {name}", value)


def finite(where: str, name: str, value: Any) -> Array:
    """A read-only float copy of `value`, with no NaN or infinity."""
    plain = type(value) is np.ndarray and value.dtype is _FLOAT
    array = value.copy() if plain else numbers(where, name, value)
    if not all_finite(array):
        raise ValueError(f"{where}: {name} must be finite, but holds NaN or infinity")
    array.setflags(write=False)
    return array


def all_finite(array: Array) -> bool:
    if array.size <= _SHORT and math.isfinite(sum(array.ravel().tolist())):
        return True
    return bool(np.isfinite(array).all())


def matrix(where: str, name: str, value: Any, rows: int | None, columns: int | None) -> Array:
    """A finite matrix of the given shape; `None` leaves a size free.

    A scalar or a flat list is taken as the one row or column that fits.
    """
    if type(value) is np.ndarray:  # the usual case in a large network, without further calls
        if value.dtype is _FLOAT and value.ndim == 2 and value.size <= _SHORT:
            height, width = value.shape
            fits = (rows is None or rows == height) and (columns is None or columns == width)
            if fits and math.isfinite(sum(value.ravel().tolist())):
                array = value.copy()
                array.setflags(False)  # type: ignore[call-arg]  # `write`; by keyword it is slower
                return array
    elif type(value) in _SCALARS and abs(value) < FAR and {rows, columns} <= {None, 1}:
        return _scalar(value)
    array = finite(where, name, value)
    given = array.shape
    if array.ndim < 2:
        as_column = columns == 1 or (columns is None and rows != 1)
        array = array.reshape((-1, 1) if as_column else (1, -1))
    shape = array.shape
    if len(shape) != 2 or rows not in (None, shape[0]) or columns not in (None, shape[1]):
        wanted = f"({'any' if rows is None else rows}, {'any' if columns is None else columns})"
        flipped = len(given) == 2 and rows in (None, given[1]) and columns in (None, given[0])
        hint = "; is it transposed?" if flipped else ""
        raise ValueError(f"{where}: {name} must have shape {wanted}, got {given}{hint}")
    return array


def vector(where: str, name: str, value: Any, size: int) -> Array:
    """A finite vector; a scalar is repeated."""
    array = finite(where, name, value)
    if array.ndim == 0:
        return constant(float(array), size)
    return with_length(f"{where}: {name}", array, size)


@lru_cache(maxsize=1024)
def constant(value: float, size: int) -> Array:
    """A read-only vector of equal entries, shared by all who ask for it."""
    array = np.full(size, value, dtype=float)
    array.setflags(write=False)
    return array


@lru_cache(maxsize=1024)
def _scalar(value: float) -> Array:
    return constant(value, 1).reshape(1, 1)


@lru_cache(maxsize=64)
def zeros(rows: int, columns: int) -> Array:
    """A read-only matrix of zeros."""
    return constant(0.0, rows * columns).reshape(rows, columns)


def delay(where: str, value: Any, size: int, dt: float) -> Array | None:
    """Dead times, in whole steps if `dt` is a period and else in time; `None` if all are zero."""
    if isinstance(value, bool | np.bool_):
        raise TypeError(f"{where}: delay must be a dead time, got {value!r}")
    times = vector(where, "delay", value, size)
    if (times < 0).any():
        raise ValueError(f"{where}: delay must be ≥ 0, got {times.min():g}")
    if dt:
        steps = np.rint(times)
        if not np.allclose(times, steps, rtol=_ROUNDING, atol=_ROUNDING):
            raise ValueError(
                f"{where}: delay counts whole steps in a discrete network, got {value!r:.80}; for "
                "a fraction, give the time to a continuous network and call net.sample(dt)"
            )
        check_lag(where, steps.max(initial=0))
        times = finite(where, "delay", steps)
    return times if times.any() else None


def check_lag(where: str, steps: float) -> None:
    """Refuse a dead time that is too long to remember."""
    if steps > MAX_DELAY:
        raise ValueError(f"{where}: delay must be at most {MAX_DELAY:,} steps, got {steps:g}")


def weight(where: str, name: str, value: Any, size: int) -> Array:
    """A semidefinite weight: its diagonal if it has nothing else, otherwise the matrix."""
    if type(value) in _SCALARS and 0 <= value < math.inf:
        return constant(value, size)
    array = finite(where, name, value)
    if array.shape == (size,) and min(array.tolist(), default=0) >= 0:
        return array
    diagonal = weight_diagonal(f"{where}: {name}", array, size)
    if array.ndim == 0:
        return constant(float(array), size)
    if array.ndim == 2 and np.count_nonzero(array) > np.count_nonzero(diagonal):
        return _dense_weight(where, name, array, max(_ROUNDING, rounding_of(value)))
    return diagonal


def _dense_weight(where: str, name: str, array: Array, rounding: float) -> Array:
    # Scaling to a unit diagonal makes both tests independent of the signals' units.
    scale = np.sqrt(array.diagonal())
    scale[scale == 0] = _ROUNDING * (scale.max() or np.sqrt(np.abs(array).max()))
    scaled = array / np.outer(scale, scale)
    if np.abs(scaled - scaled.T).max() > max(_ASYMMETRY, rounding):
        raise ValueError(f"{where}: {name} must be symmetric, got {array.tolist()!r:.120}")
    symmetric = (array + array.T) / 2
    lowest = np.linalg.eigvalsh(scaled + scaled.T)[0] / len(array)
    if lowest < -rounding:
        raise ValueError(
            f"{where}: {name} must be positive semidefinite, but has the eigenvalue "
            f"{np.linalg.eigvalsh(symmetric)[0]:g}"
        )
    if lowest < -_ROUNDING:  # the nearest weight that is semidefinite in double precision too
        values, vectors = np.linalg.eigh((scaled + scaled.T) / 2)
        root = vectors * np.sqrt(np.maximum(values, 0)) * np.sqrt(array.diagonal())[:, None]
        symmetric = root @ root.T
    symmetric.setflags(write=False)
    return symmetric


def limits(
    where: str, names: tuple[str, str], lower: Any, upper: Any, size: int
) -> tuple[Array, Array]:
    """Lower and upper limits as vectors, infinite where there is none."""
    if lower is None and upper is None:
        return constant(-math.inf, size), constant(math.inf, size)
    if type(lower) in _SCALARS and type(upper) in _SCALARS and -FAR < lower < upper < FAR:
        return constant(lower, size), constant(upper, size)
    low = _limit(where, names[0], lower, size, -math.inf)
    high = _limit(where, names[1], upper, size, math.inf)
    check_order(f"{where}: ", names, low, high)
    return low, high


def _limit(where: str, name: str, value: Any, size: int, absent: float) -> Array:
    if value is None:
        return constant(absent, size)
    if type(value) in _SCALARS and abs(value) < FAR:
        return constant(value, size)
    array = side(f"{where}: {name}", value, size, absent)
    array[array >= FAR if absent > 0 else array <= -FAR] = absent
    array.setflags(write=False)
    return array
