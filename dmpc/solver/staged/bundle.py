"""Handing many arrays to a kernel as one pointer.

Numba unboxes and reference-counts every array of a tuple at every call, which costs more than
a small network's whole solve. A `Bundle` keeps the addresses of its arrays in a table instead.
In a kernel `self.name` is a bare pointer; in Python it is the array.
"""

import hashlib
import logging
import os
import tempfile
from collections.abc import Callable
from functools import cache, wraps
from pathlib import Path
from typing import Annotated, Any, ClassVar, TypeVar, get_type_hints

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    models,
    overload_method,
    register_jitable,
    register_model,
    unbox,
)

Floats = Annotated[Any, "float64"]
Singles = Annotated[Any, "float32"]
Ints = Annotated[Any, "int64"]
Offsets = Annotated[Any, "int32"]

Function = TypeVar("Function", bound=Callable[..., Any])
_OPTIONS = {"error_model": "numpy", "_nrt": False}
_LINE = 64  # bytes in a cache line

_log = logging.getLogger("dmpc")


def aligned(size: int, dtype: Any = np.float64) -> Any:
    """Zeros that start on a cache line, with a spare line on either side for shifted reads."""
    spare = _LINE // np.dtype(dtype).itemsize
    memory = np.zeros(size + 3 * spare, dtype)
    start = spare + -memory.__array_interface__["data"][0] % _LINE // memory.itemsize
    return memory[start : start + size]


class _BundleType(types.Type):
    """Its name holds a hash of the kernels' source: Numba's cache sees only one file's changes."""

    def __init__(self, fields: dict[str, str]) -> None:
        self.fields = fields
        here = Path(__file__).parent
        sources = [*sorted(here.glob("*.py")), here.parent / "ascent.py"]
        digest = hashlib.sha256(b"".join(p.read_bytes() for p in sources if p.exists()))
        super().__init__(f"Bundle{digest.hexdigest()[:16]}")

    def kind(self, name: str) -> Any:
        element = self.fields[name]
        return types.int64 if element == "int" else types.CPointer(getattr(types, element))


@register_model(_BundleType)
class _BundleModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _BundleType) -> None:
        super().__init__(manager, kind, ir.IntType(64).as_pointer())


@infer_getattr
class _Fields(AttributeTemplate):
    key = _BundleType

    def generic_resolve(self, bundle: _BundleType, name: str) -> Any:
        return bundle.kind(name) if name in bundle.fields else None


@lower_getattr_generic(_BundleType)
def _read_field(context: Any, builder: Any, bundle: _BundleType, table: Any, name: str) -> Any:
    word = builder.load(builder.gep(table, [ir.IntType(64)(list(bundle.fields).index(name))]))
    word.set_metadata("invariant.load", builder.module.add_metadata([]))
    if bundle.fields[name] == "int":
        return word
    return builder.inttoptr(word, context.get_value_type(bundle.kind(name)))


@unbox(_BundleType)
def _unbox(bundle: _BundleType, instance: Any, c: Any) -> Any:
    address = c.pyapi.object_getattr_string(instance, "_address")
    table = c.builder.bitcast(c.pyapi.long_as_voidptr(address), ir.IntType(64).as_pointer())
    c.pyapi.decref(address)
    return NativeValue(table)


class Bundle:
    """Arrays and integers, declared by annotation in a subclass. None may be replaced later."""

    _numba_type_: ClassVar[_BundleType]

    def __init_subclass__(cls) -> None:
        hints = get_type_hints(cls, include_extras=True)
        fields = {
            name: "int" if hint is int else hint.__metadata__[0]
            for name, hint in hints.items()
            if hint is int or hasattr(hint, "__metadata__")
        }
        cls._numba_type_ = _BundleType(fields)

    def __init__(self, **values: Any) -> None:
        words = []
        for name, element in self._numba_type_.fields.items():
            value = values[name]
            if element != "int":
                value = values[name] = np.ascontiguousarray(value, element)
                value = value.__array_interface__["data"][0]
            words.append(value)
        self.__dict__.update(values)
        self._table = np.array(words, np.int64)
        self._address = self._table.__array_interface__["data"][0]

    def __reduce__(self) -> Any:
        raise TypeError("a bundle holds addresses, so it cannot be copied")


def inline(function: Function) -> Function:
    """A helper of kernels, merged into its callers so that constant arguments unroll its loops."""
    return register_jitable(forceinline=True, **_OPTIONS)(function)


def operation(function: Function) -> Function:
    """A bundle's method that is compiled when a kernel calls it, and plain Python otherwise."""
    overload_method(_BundleType, function.__name__, strict=False, jit_options=_OPTIONS)(
        wraps(function)(lambda *args: function)
    )
    return function


def kernel(function: Function) -> Function:
    """A bundle's method that always runs compiled, without the GIL, and is cached on disk."""
    operation(function)
    try:
        return numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:  # neither the installation nor the home directory can be written
        before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, _private_directory()
        try:
            return numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
        finally:
            numba.config.CACHE_DIR = before


@cache
def _private_directory() -> str:
    """A cache among the temporary files that no other user can have written to."""
    user = getattr(os, "getuid", lambda: "user")()
    path = Path(tempfile.gettempdir(), f"dmpc-kernels-{user}")
    path.mkdir(mode=0o700, exist_ok=True)
    found = path.lstat()
    private = found.st_uid == user and found.st_mode & 0o077 == 0
    return str(path) if private else tempfile.mkdtemp(prefix="dmpc-kernels-")


def prepare(bundle: type[Bundle], kernels: dict[Any, tuple[Any, ...]]) -> None:
    """Load or compile kernels for the given types of further arguments, so that no call must."""
    announced = False
    for compiled, arguments in kernels.items():
        if compiled.overloads:
            continue
        signature = (bundle._numba_type_, *arguments)
        if not announced and not _is_cached(compiled, signature):
            _log.info("Compiling the solver's kernels for this machine. This happens once.")
            announced = True
        compiled.compile(signature)
        compiled.disable_compile()


def _is_cached(compiled: Any, signature: tuple[Any, ...]) -> bool:
    try:
        return any(key[0] == signature for key in compiled._cache._cache_file._load_index())
    except AttributeError:  # Numba has no public way to ask, and only a log line depends on it
        return True
