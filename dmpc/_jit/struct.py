"""C-like structs, which hand many arrays to a kernel as one pointer.

Numba unboxes and reference-counts every array of a tuple at every call, which costs more than
a small network's whole solve. A `Struct` keeps numbers and addresses in one table instead. Its
fields are declared by annotation:

    Annotation             In Python       In a kernel
    int                    a number        a constant
    float, Counter         a number        a variable, which may be assigned
    Floats, Ints, …        an array        a bare pointer
    Table                  a 2-D array     the pair (pointer, columns)
    a subclass of Struct   that struct     that struct

Kernels call each other through addresses in the table too, so each is compiled once, whether
Python or compiled code calls it.
"""

import ctypes
import hashlib
import inspect
import threading
from collections.abc import Callable, Sequence
from functools import cached_property, partial, wraps
from typing import Annotated, Any, ClassVar, get_type_hints

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate
from numba.extending import (
    infer_getattr,
    lower_builtin,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    overload_method,
    register_model,
)

from dmpc._jit.cache import cached
from dmpc._jit.kernel import OPTIONS, Function, address_of, aligned

Floats = Annotated[Any, "float64"]
Singles = Annotated[Any, "float32"]
Ints = Annotated[Any, "int64"]
Offsets = Annotated[Any, "int32"]
Flags = Annotated[Any, "uint8"]
Table = Annotated[Any, "table"]
Counter = Annotated[int, "counter"]

_WORD = ir.IntType(64)
_SCALARS = {"int": types.int64, "counter": types.int64, "float": types.float64}
_VARIABLES = ("counter", "float")

_classes: dict[str, type["Struct"]] = {}  # by the name of their Numba type
_compiling = threading.Lock()


class Struct:
    """The base class. Variables are set like attributes, and all other fields by `assign`.

    A subclass's table begins with its parent's, so the parent's kernels work on it.
    """

    _kinds: ClassVar[dict[str, Any]] = {}
    _slots: ClassVar[dict[str, int]] = {}
    _type: ClassVar["_StructType"]

    def __init_subclass__(cls) -> None:
        kinds = dict(cls._kinds)
        for name, hint in inspect.get_annotations(cls, eval_str=True).items():
            if hint in (int, float):
                kinds[name] = hint.__name__
            elif hasattr(hint, "__metadata__"):
                kinds[name] = hint.__metadata__[0]
            elif isinstance(hint, type) and issubclass(hint, Struct):
                kinds[name] = hint._type
            if kinds.get(name) == "table":
                kinds[f"{name} columns"] = "int"
        kinds |= {name: "kernel" for name, value in vars(cls).items() if isinstance(value, Kernel)}
        cls._kinds, cls._slots = kinds, {name: slot for slot, name in enumerate(kinds)}
        # Numba tells types apart by name, also in its cache.
        digest = hashlib.sha256(repr((cls.__module__, cls.__qualname__, kinds)).encode())
        cls._type = _StructType(cls.__name__ + digest.hexdigest()[:16])
        _classes[cls._type.name] = cls
        for name, kind in kinds.items():
            if kind in _VARIABLES:
                setattr(cls, name, _variable(cls._slots[name], kind == "float"))

    def __init__(self, **values: Any) -> None:
        """The first instance compiles the class's kernels, so that no later call has to."""
        self.words = aligned(len(self._slots), np.int64)
        self.address = address_of(self.words)
        self._views = memoryview(self.words), memoryview(self.words.view(np.float64))
        with _compiling:
            for name, kind in self._kinds.items():
                if kind == "kernel":
                    self.words[self._slots[name]] = getattr(type(self), name).compiled.address
        assign([self], **values)

    def __reduce__(self) -> Any:
        raise TypeError("a struct holds addresses, so it cannot be copied")


def _variable(slot: int, is_float: bool) -> property:
    return property(
        lambda struct: struct._views[is_float][slot],
        lambda struct, value: struct._views[is_float].__setitem__(slot, value),
    )


def assign(structs: Sequence[Struct], **values: Any) -> None:
    """Set fields of structs of one class, none of which may be in a kernel.

    An array is used in place if it is contiguous and has the field's type.
    """
    kinds, slots = structs[0]._kinds, structs[0]._slots
    for name, value in values.items():
        kind, slot = kinds[name], slots[name]
        if kind == "int":
            word = int(value)
        elif isinstance(value, Struct):
            word = value.address
        else:
            value = np.ascontiguousarray(value, "float64" if kind == "table" else kind)
            word = address_of(value)
        for struct in structs:
            struct.__dict__[name], struct._views[0][slot] = value, word
            if kind == "table":
                struct._views[0][slot + 1] = value.shape[1]


def method(function: Function) -> Function:
    """A struct's method that is compiled when a kernel calls it, and plain Python otherwise."""

    @wraps(function)
    def choose(struct: Any, *arguments: Any) -> Any:
        found = getattr(_classes[struct.name], function.__name__, None)
        return function if found is function else None

    overload_method(_StructType, function.__name__, strict=False, jit_options=OPTIONS)(choose)
    return function


class Kernel:
    """A struct's method that always runs compiled, without the GIL.

    The function's first argument is annotated with a struct's class, and the others with `int` or
    `float`. It returns one of those two, or nothing. It sees only the fields and methods of the
    class in its annotation, which its module has to import: so the cache sees all their changes.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def __set_name__(self, owner: type, name: str) -> None:
        kernel, self._name = self, name

        class Call(AbstractTemplate):
            key = object()

            def generic(self, arguments: Any, keywords: Any) -> Any:
                result, given = kernel._signature.return_type, kernel._signature.args[1:]
                return result(*given).replace(recvr=self.this)

        self.template = Call
        lower_builtin(Call.key, types.VarArg(types.Any))(self.emit_call)

    def __get__(self, struct: Any, owner: type | None = None) -> Any:
        return self if struct is None else partial(self._call, struct.address)

    def __call__(self, struct: Struct, *arguments: float) -> Any:
        return self._call(struct.address, *arguments)

    @cached_property
    def _signature(self) -> Any:
        hints = get_type_hints(self._function)
        result = _SCALARS.get(hints.pop("return").__name__, types.void)
        struct, *others = hints.values()
        return result(struct._type, *(_SCALARS[hint.__name__] for hint in others))

    @cached_property
    def compiled(self) -> Any:
        """The machine code, which for this library's functions is kept on disk."""
        ours = self._function.__module__.startswith("dmpc.")
        compiler = partial(cached, numba.cfunc) if ours else numba.cfunc
        return compiler(self._signature, **OPTIONS)(self._function)

    @cached_property
    def _call(self) -> Any:
        plain = {types.void: None, types.int64: ctypes.c_int64, types.float64: ctypes.c_double}
        kinds = self._signature.return_type, *self._signature.args
        prototype: Any = (plain.get(kind, ctypes.c_void_p) for kind in kinds)
        return ctypes.CFUNCTYPE(*prototype)(self.compiled.address)

    def emit_call(self, context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """The instructions of a call from another kernel."""
        void = signature.return_type == types.void
        result = ir.VoidType() if void else context.get_value_type(signature.return_type)
        pointer = ir.FunctionType(result, [value.type for value in arguments]).as_pointer()
        address = read_constant(builder, signature.args[0], arguments[0], self._name)
        value = builder.call(builder.inttoptr(address, pointer), arguments)
        return context.get_dummy_value() if void else value


# How Numba types and compiles the use of a struct.


class _StructType(types.Type):
    def field(self, name: str) -> Any:
        """The Numba type of a field, or None."""
        kind = _classes[self.name]._kinds.get(name)
        if kind is None or isinstance(kind, _StructType):
            return kind
        if kind == "kernel":
            return types.BoundFunction(getattr(_classes[self.name], name).template, self)
        if kind == "table":
            return types.Tuple([types.CPointer(types.float64), types.int64])
        return _SCALARS.get(kind) or types.CPointer(getattr(types, kind))


@register_model(_StructType)
class _StructModel(models.PrimitiveModel):
    def __init__(self, manager: Any, struct: _StructType) -> None:
        super().__init__(manager, struct, _WORD.as_pointer())


@infer_getattr
class _Fields(AttributeTemplate):
    key = _StructType

    def generic_resolve(self, struct: _StructType, name: str) -> Any:
        return struct.field(name)


def _slot(builder: Any, struct: _StructType, words: Any, name: str, kind: Any = _WORD) -> Any:
    slot = builder.gep(words, [_WORD(_classes[struct.name]._slots[name])])
    return builder.bitcast(slot, kind.as_pointer())


def read_constant(builder: Any, struct: _StructType, words: Any, name: str) -> Any:
    """The instructions that read a word which no kernel changes."""
    word = builder.load(_slot(builder, struct, words, name))
    word.set_metadata("invariant.load", builder.module.add_metadata([]))
    return word


@lower_getattr_generic(_StructType)
def _read(context: Any, builder: Any, struct: _StructType, words: Any, name: str) -> Any:
    kind, field = _classes[struct.name]._kinds[name], struct.field(name)
    if kind in _VARIABLES:
        return builder.load(_slot(builder, struct, words, name, context.get_value_type(field)))
    word = read_constant(builder, struct, words, name)
    if kind == "table":
        pointer = builder.inttoptr(word, ir.DoubleType().as_pointer())
        columns = read_constant(builder, struct, words, f"{name} columns")
        return context.make_tuple(builder, field, [pointer, columns])
    return word if kind == "int" else builder.inttoptr(word, context.get_value_type(field))


@lower_setattr_generic(_StructType)
def _write(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    (struct, given), (words, value) = signature.args, arguments
    if _classes[struct.name]._kinds[name] not in _VARIABLES:
        raise TypeError(f"a kernel may assign only a float or a Counter, which {name} is not")
    value = context.cast(builder, value, given, struct.field(name))
    builder.store(value, _slot(builder, struct, words, name, value.type))
