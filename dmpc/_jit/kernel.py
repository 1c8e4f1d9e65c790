"""Kernels that take plain arrays, and are compiled for their annotations before they are needed."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numba import njit
from numba.extending import register_jitable
from numpy.typing import NDArray

from dmpc._jit.cache import cached
from dmpc._types import Array, Index

Function = TypeVar("Function", bound=Callable[..., Any])
Unsigned = NDArray[np.uint32]  # indices that spare every access a test for negative ones
Pointer = Any  # in annotations of helpers: what `simd.advance` returns

_TYPES = {Array: "f8[::1]", Index: "i8[::1]", Unsigned: "u4[::1]", float: "f8", int: "i8"}
_OPTIONS = {"error_model": "numpy", "_nrt": False}  # a kernel neither allocates nor raises
_LINE = 64  # bytes in a cache line

_kernels: dict[str, list[Any]] = defaultdict(list)


def kernel(function: Function) -> Function:
    """A function of contiguous arrays and numbers that runs compiled and without the GIL."""
    options = {"nogil": True, "no_cfunc_wrapper": True, "fastmath": {"contract"}}
    _kernels[function.__module__].append(cached(njit, **options, **_OPTIONS)(function))
    return _kernels[function.__module__][-1]


def helper(function: Function) -> Function:
    """A part of kernels, merged into its callers so that constant arguments unroll its loops."""
    return register_jitable(forceinline=True, **_OPTIONS)(function)


def load_kernels(*modules: Any) -> None:
    """Compile these modules' kernels, or read them from the cache, so that no solve has to."""
    for module in modules:
        for compiled in _kernels[module.__name__]:
            if not compiled.overloads:
                hints = compiled.py_func.__annotations__
                arguments = (_TYPES[hint] for name, hint in hints.items() if name != "return")
                compiled.compile(f"({', '.join(arguments)},)")


def empty(size: int) -> Array:
    """An array that starts on a cache line, so that none of its packs straddles two."""
    memory = np.empty(size + _LINE // 8)
    return memory[-memory.ctypes.data % _LINE // 8 :][:size]


class Workspace:
    """Named arrays that outlast a solve, because touching new memory costs as much as a pass."""

    def __init__(self) -> None:
        self._arrays: dict[str, Array] = {}

    def __call__(self, name: str, size: int) -> Array:
        """The array of this name, with whatever it held."""
        if name not in self._arrays or len(self._arrays[name]) < size:
            # With an eighth to spare, which takes no memory until it is touched.
            self._arrays[name] = empty(size + size // 8)
        return self._arrays[name][:size]
