"""The passes over vectors that every iteration makes, fused and compiled."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numba import njit
from numpy.typing import NDArray

from dmpc._jit.cache import cached
from dmpc._types import Array

Function = TypeVar("Function", bound=Callable[..., Any])
Places = NDArray[np.uint32]  # unsigned, which spares every access a test for negative indices

_TYPES = {Array: "f8[::1]", Places: "u4[::1]", NDArray[np.int64]: "i8[::1]", float: "f8", int: "i8"}
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc"}}
_kernels: list[Any] = []


def kernel(function: Function) -> Function:
    """Compile for the annotated types when `prepare` is called."""
    _kernels.append(cached(njit, **_OPTIONS)(function))
    return _kernels[-1]


def prepare() -> None:
    """Compile all kernels, or load them from the cache, so that no solve has to."""
    for compiled in _kernels:
        if not compiled.overloads:
            hints = compiled.py_func.__annotations__
            compiled.compile(f"({''.join(_TYPES[hints[k]] + ',' for k in hints if k != 'return')})")


@kernel
def multiply(starts: Places, columns: Places, entries: Array, x: Array, out: Array) -> None:
    """out ← A x, for A in compressed rows."""
    k, one = np.uint64(0), np.uint64(1)
    for row in range(len(out)):
        even, odd, stop = 0.0, 0.0, np.uint64(starts[row + 1])
        while k + one < stop:
            even += entries[k] * x[columns[k]]
            odd += entries[k + one] * x[columns[k + one]]
            k += one + one
        if k < stop:
            even += entries[k] * x[columns[k]]
            k += one
        out[row] = even + odd


@kernel
def dot(a: Array, b: Array) -> float:
    """aᵀb. BLAS would wake its threads for this, which then spin and slow the solve down."""
    total = 0.0
    for k in range(len(a)):
        total += a[k] * b[k]
    return total


@kernel
def weigh(a: Array, b: Array) -> tuple[float, float, float]:
    """Σ |a b|, max |a| and max |b|. A NaN shows in the sum."""
    total = a_peak = b_peak = 0.0
    for k in range(len(a)):
        total += abs(a[k] * b[k])
        a_peak, b_peak = max(a_peak, abs(a[k])), max(b_peak, abs(b[k]))
    return total, a_peak, b_peak


@kernel
def side_residuals(
    index: Places,
    sign: Array,
    limit: Array,
    v: Array,
    s: Array,
    lam: Array,
    dual: Array,
    out: Array,
) -> None:
    """out ← sign · v + s − limit, and dual ← dual + Σ sign · λ.

    A far limit's slack cannot hold the last digits of v, and need not: that counts as zero.
    """
    for k in range(len(s)):
        residual = sign[k] * v[index[k]] + s[k] - limit[k]
        out[k] = 0.0 if abs(residual) < 1e-15 * s[k] else residual
        dual[index[k]] += sign[k] * lam[k]


@kernel
def add_stiffness(index: Places, s: Array, lam: Array, theta: Array) -> None:
    """theta ← theta + Σ λ / s."""
    for k in range(len(s)):
        theta[index[k]] += lam[k] / s[k]


@kernel
def eliminate_sides(
    index: Places, sign: Array, s: Array, lam: Array, side: Array, change: Array, right: Array
) -> None:
    """right ← right − Σ sign · (change + λ · side) / s."""
    for k in range(len(s)):
        right[index[k]] -= sign[k] * (change[k] + lam[k] * side[k]) / s[k]


@kernel
def recover_sides(
    index: Places, sign: Array, s: Array, lam: Array, dv: Array, ds: Array, dlam: Array
) -> tuple[float, float]:
    """ds ← ds − sign · dv, then dλ ← (dλ − λ ds) / s. Returns max −ds / s and max −dλ / λ."""
    s_fall = lam_fall = 0.0
    for k in range(len(s)):
        ds[k] -= sign[k] * dv[index[k]]
        dlam[k] = (dlam[k] - lam[k] * ds[k]) / s[k]
        if -ds[k] > s_fall * s[k]:
            s_fall = -ds[k] / s[k]
        if -dlam[k] > lam_fall * lam[k]:
            lam_fall = -dlam[k] / lam[k]
    return s_fall, lam_fall
