"""Kernels that take plain arrays, the helpers of all kernels, and aligned memory."""

import ctypes
from collections import defaultdict
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numba import njit, types
from numba.extending import intrinsic, register_jitable
from numpy.typing import NDArray

from dmpc._jit.cache import cached
from dmpc._types import Array, Index

Function = TypeVar("Function", bound=Callable[..., Any])
Unsigned = NDArray[np.uint32]  # indices that spare every access a test for negative ones
Pointer = Any  # in annotations of helpers: what `simd.advance` returns

_TYPES = {Array: "f8[::1]", Index: "i8[::1]", Unsigned: "u4[::1]", float: "f8", int: "i8"}
OPTIONS = {"error_model": "numpy", "_nrt": False}  # a kernel neither allocates nor raises
_LINE = 64  # bytes in a cache line

_kernels: dict[str, list[Any]] = defaultdict(list)


def kernel(function: Function) -> Function:
    """A function of contiguous arrays and numbers that runs compiled and without the GIL."""
    options = {"nogil": True, "no_cfunc_wrapper": True, "fastmath": {"contract"}}
    _kernels[function.__module__].append(cached(njit, **options, **OPTIONS)(function))
    return _kernels[function.__module__][-1]


def helper(function: Function) -> Function:
    """A part of kernels, merged into its callers so that constant arguments unroll its loops."""
    return register_jitable(forceinline=True, **OPTIONS)(function)


def merged(function: Function) -> Function:
    """A large helper with one caller. Numba merges it itself, so that it is optimised only once."""
    return njit(inline="always")(function)


@intrinsic
def short_loops(_: Any) -> Any:
    """Tell LLVM that the calling function's loops have few trips, so that it leaves them whole.

    Unrolling such a loop costs more instructions than it saves, and most of the compile time.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        attributes = builder.function.attributes
        attributes.add("optsize")
        if "alwaysinline" not in attributes:
            attributes.add("noinline")

    return types.void(), emit


def load_kernels(*modules: Any) -> None:
    """Compile these modules' kernels, or read them from the cache, so that no solve has to."""
    for module in modules:
        for compiled in _kernels[module.__name__]:
            if not compiled.overloads:
                hints = compiled.py_func.__annotations__
                arguments = (_TYPES[hint] for name, hint in hints.items() if name != "return")
                compiled.compile(f"({', '.join(arguments)},)")


def aligned(size: int, dtype: Any = np.float64, allocate: Any = np.zeros) -> Any:
    """Zeros that start on a cache line, so that none of their packs straddles two.

    A spare line on either side allows shifted reads.
    """
    spare = _LINE // np.dtype(dtype).itemsize
    memory = allocate(size + 3 * spare, dtype)
    start = spare + -address_of(memory) % _LINE // memory.itemsize
    return memory[start : start + size]


def empty(size: int) -> Array:
    """As `aligned`, but not cleared."""
    return aligned(size, allocate=np.empty)


def address_of(array: Any) -> int:
    if array.size and array.flags.writeable:  # three times quicker
        return ctypes.addressof(ctypes.c_char.from_buffer(array))
    return array.ctypes.data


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
