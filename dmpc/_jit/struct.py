"""Handing many arrays to a kernel as one pointer.

Numba unboxes and reference-counts every array of a tuple at every call, which costs more than
a small network's whole solve. A `Bundle` keeps the addresses of its arrays in a table instead.
In a kernel `self.name` is a bare pointer; in Python it is the array. Kernels call each other
through addresses too, so each is compiled once, whether Python or compiled code drives it.
"""

import ctypes
import hashlib
import threading
from collections.abc import Callable, Sequence
from functools import partial, wraps
from typing import Annotated, Any, ClassVar, TypeVar, get_type_hints

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_getattr_generic,
    models,
    overload_method,
    register_jitable,
    register_model,
)

from dmpc._jit.cache import cached

Floats = Annotated[Any, "float64"]
Singles = Annotated[Any, "float32"]
Ints = Annotated[Any, "int64"]
Truths = Annotated[Any, "uint8"]
Offsets = Annotated[Any, "int32"]

Function = TypeVar("Function", bound=Callable[..., Any])
_OPTIONS = {"error_model": "numpy", "_nrt": False}
_LINE = 64  # bytes in a cache line

_loading = threading.Lock()


def aligned(size: int, dtype: Any = np.float64) -> Any:
    """Zeros that start on a cache line, with a spare line on either side for shifted reads."""
    spare = _LINE // np.dtype(dtype).itemsize
    memory = np.zeros(size + 3 * spare, dtype)
    start = spare + -_address(memory) % _LINE // memory.itemsize
    return memory[start : start + size]


class _BundleType(types.Type):
    """Its name holds a hash of the fields, since Numba tells types apart by name."""

    def __init__(self, fields: dict[str, str]) -> None:
        self.fields = fields
        self.places = {name: k for k, name in enumerate(fields)}
        self.elements = {k: None if kind == "int" else np.dtype(kind) for k, kind in fields.items()}
        digest = hashlib.sha256(repr(fields).encode())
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
    word = builder.load(builder.gep(table, [ir.IntType(64)(bundle.places[name])]))
    word.set_metadata("invariant.load", builder.module.add_metadata([]))
    if bundle.fields[name] == "int":
        return word
    return builder.inttoptr(word, context.get_value_type(bundle.kind(name)))


@intrinsic
def follower(_: Any, bundle: Any, k: Any) -> Any:
    """The k-th of a bundle's followers."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        table = _read_field(context, builder, bundle, args[0], "followers")
        address = builder.load(builder.gep(table, [builder.add(args[1], args[1].type(1))]))
        return builder.inttoptr(address, args[0].type)

    return bundle(bundle, types.int64), emit


class Bundle:
    """Arrays and integers, declared by annotation in a subclass. Only `assign` may set them."""

    _type: ClassVar[_BundleType]
    _kernels: Ints
    # A count, then addresses of bundles on which compiled code repeats each call of a kernel.
    followers: Ints

    def __init_subclass__(cls) -> None:
        hints = get_type_hints(cls, include_extras=True)
        fields = {
            name: "int" if hint is int else hint.__metadata__[0]
            for name, hint in hints.items()
            if hint is int or hasattr(hint, "__metadata__")
        }
        cls._type = _BundleType(fields)

    def __init__(self, **values: Any) -> None:
        self._table = (ctypes.c_int64 * len(self._type.fields))()
        self.address = ctypes.addressof(self._table)
        assign([self], _kernels=_addresses(self._type), **values)

    @classmethod
    def element(cls, name: str) -> Any:
        """The type of an array's entries."""
        return cls._type.elements[name]

    def __reduce__(self) -> Any:
        raise TypeError("a bundle holds addresses, so it cannot be copied")


def assign(bundles: Sequence[Bundle], **values: Any) -> None:
    """Set fields of bundles of one type, none of which may be in a kernel."""
    kind = bundles[0]._type
    for name, value in values.items():
        if (element := kind.elements[name]) is not None:
            values[name] = array = np.ascontiguousarray(value, element)
            value = _address(array)
        for bundle in bundles:
            bundle._table[kind.places[name]] = value
    for bundle in bundles:
        bundle.__dict__.update(values)


def _address(array: Any) -> int:
    """Three times quicker than `array.ctypes.data`."""
    return ctypes.addressof(ctypes.c_char.from_buffer(array)) if array.size else 0


def inline(function: Function) -> Function:
    """A helper of kernels, merged into its callers so that constant arguments unroll its loops."""
    return register_jitable(forceinline=True, **_OPTIONS)(function)


def merged(function: Function) -> Function:
    """A large helper with one caller. Numba merges it itself, so that it is optimised only once."""
    return numba.njit(inline="always")(function)


def operation(function: Function) -> Function:
    """A bundle's method that is compiled when a kernel calls it, and plain Python otherwise."""
    overload_method(_BundleType, function.__name__, strict=False, jit_options=_OPTIONS)(
        wraps(function)(lambda *args: function)
    )
    return function


class Kernel:
    """A bundle's method that always runs compiled, without the GIL, and is cached on disk.

    The function takes the bundle and up to two more arguments, each annotated as `int` or
    `float`. It returns `int` or nothing.
    """

    all: ClassVar[list["Kernel"]] = []

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._index = function, len(Kernel.all)
        Kernel.all.append(self)

    def __set_name__(self, owner: type, name: str) -> None:
        @intrinsic
        def invoke(_: Any, bundle: Any, a: Any, b: Any) -> Any:
            return types.void(bundle, a, b), self._emit_call

        @overload_method(_BundleType, name, jit_options=_OPTIONS | {"forceinline": True})
        def _(bundle, a=0, b=0):  # type: ignore[no-untyped-def]
            def call(bundle, a=0, b=0):  # type: ignore[no-untyped-def]
                invoke(bundle, a, b)
                for k in range(bundle.followers[0]):
                    invoke(follower(bundle, k), a, b)

            return call

    def __get__(self, bundle: Any, owner: type | None = None) -> Any:
        return self if bundle is None else partial(self._call, bundle.address)

    def load(self, bundle: _BundleType) -> int:
        """Compile the function or read it from the cache, and return its address."""
        signature = self._signature(bundle)
        self._compiled = cached(numba.cfunc, signature, **_OPTIONS)(self._function)
        plain = {types.void: None, types.int64: ctypes.c_int64, types.float64: ctypes.c_double}
        kinds: Any = (
            plain.get(k, ctypes.c_void_p) for k in (signature.return_type, *signature.args)
        )
        self._call = ctypes.CFUNCTYPE(*kinds)(self._compiled.address)
        return self._compiled.address

    def _signature(self, bundle: _BundleType) -> Any:
        known = {int: types.int64, float: types.float64}
        hints = dict(self._function.__annotations__)
        result = known.get(hints.pop("return"), types.void)
        return result(*(known.get(hint, bundle) for hint in hints.values()))

    def _emit_call(self, context: Any, builder: Any, signature: Any, args: Any) -> None:
        bundle = signature.args[0]
        wanted = zip(args, signature.args, self._signature(bundle).args, strict=False)
        values = [context.cast(builder, *cast) for cast in wanted]
        table = _read_field(context, builder, bundle, args[0], "_kernels")
        address = builder.load(builder.gep(table, [ir.IntType(64)(self._index)]))
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.inttoptr(address, kind.as_pointer()), values)


_loaded: dict[_BundleType, Any] = {}


def _addresses(bundle: _BundleType) -> Any:
    """Every kernel's address. The first bundle loads them all, so that no step has to."""
    with _loading:
        if bundle not in _loaded:
            _loaded[bundle] = np.array([kernel.load(bundle) for kernel in Kernel.all])
        return _loaded[bundle]
