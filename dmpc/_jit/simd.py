"""Packs of eight floats for Numba kernels.

A horizon is about twenty steps long, too short for LLVM's loop vectoriser to pay. These
operations emit vector instructions directly; LLVM splits a pack to fit the processor's registers.
There is no fastmath beyond fused multiply-add, so a NaN is never lost in a sum.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 8
AHEAD = 256  # how many floats before their use `fetch` must be called to hide the memory's delay
Pack = Any  # in annotations of kernels

_INT = ir.IntType(32)
_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)


class _PackType(types.Type):
    """A pack of floats, or of the truth values that comparing two gives."""

    def __init__(self, truth: bool) -> None:
        self.truth = truth
        super().__init__("Truths" if truth else "Pack")


_PACK, _TRUTHS = _PackType(False), _PackType(True)


@register_model(_PackType)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _PackType) -> None:
        super().__init__(
            manager, kind, ir.VectorType(ir.IntType(1), WIDTH) if kind.truth else _DOUBLES
        )


def _shuffle(builder: Any, a: Any, b: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INT, len(order)), order))


def _packed(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    """The values as packs, with each plain number repeated."""
    packs = []
    for kind, value in zip(kinds, values, strict=True):
        if not isinstance(kind, _PackType):
            number = context.cast(builder, value, kind, types.float64)
            one = builder.insert_element(ir.Constant(_DOUBLES, ir.Undefined), number, _INT(0))
            value = _shuffle(builder, one, one, [0] * WIDTH)
        packs.append(value)
    return packs


def _start(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """The address of the first entry of a contiguous array. A pointer stands for itself."""
    if isinstance(kind, types.Array):
        return context.make_array(kind)(context, builder, value).data
    return value


def _address(builder: Any, pointer: Any, index: Any) -> Any:
    element = pointer.type.pointee
    return builder.bitcast(
        builder.gep(pointer, [index]), ir.VectorType(element, WIDTH).as_pointer()
    )


@intrinsic
def load(_: Any, pointer: Any, index: Any) -> Any:
    """pointer[index : index + 8], widened if it holds single precision."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pack = builder.load(
            _address(builder, _start(context, builder, pointer, args[0]), args[1]), align=4
        )
        return pack if pointer.dtype == types.float64 else builder.fpext(pack, _DOUBLES)

    return _PACK(pointer, types.intp), emit


@intrinsic
def store(_: Any, pointer: Any, index: Any, value: Any) -> Any:
    """pointer[index : index + 8] = value."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (pack,) = _packed(context, builder, [value], args[2:])
        address = _address(builder, _start(context, builder, pointer, args[0]), args[1])
        if pointer.dtype != types.float64:
            pack = builder.fptrunc(pack, address.type.pointee)
        builder.store(pack, address, align=4)

    return types.void(pointer, types.intp, value), emit


@intrinsic
def advance(_: Any, pointer: Any, index: Any) -> Any:
    """pointer[index:], as a bare pointer even if `pointer` is an array."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.gep(_start(context, builder, pointer, args[0]), args[1:])

    return types.CPointer(pointer.dtype)(pointer, types.intp), emit


@intrinsic
def fetch(_: Any, pointer: Any, index: Any) -> Any:
    """Start to bring the cache line of pointer[index], which may lie outside the array.

    It goes to the second-level cache only. Fetching to the first makes a large gradient slower.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = builder.bitcast(builder.gep(args[0], args[1:]), ir.IntType(8).as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
        function = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind)
        builder.call(function, [address, _INT(0), _INT(2), _INT(1)])  # to read, level 2, data

    return types.void(pointer, types.intp), emit


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    for bit in (1, 2, 4):  # swap the off-diagonal blocks of side `bit`
        low = [WIDTH + j - bit if j & bit else j for j in range(WIDTH)]
        high = [j + bit for j in low]
        rows = [
            _shuffle(builder, rows[k & ~bit], rows[k | bit], high if k & bit else low)
            for k in range(WIDTH)
        ]
    return rows


@intrinsic
def transpose(_: Any, target: Any, target_rows: Any, source: Any, source_rows: Any) -> Any:
    """target[target_rows[i] + j] = source[source_rows[j] + i] for i, j < 8.

    Rows are given by a pointer to their eight offsets, or by the step from one to the next.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def addresses(pointer: Any, rows: Any) -> list[Any]:
            if isinstance(rows.type, ir.PointerType):
                offsets = [builder.load(builder.gep(rows, [_INT(k)])) for k in range(WIDTH)]
            else:
                offsets = [builder.mul(rows, rows.type(k)) for k in range(WIDTH)]
            return [_address(builder, pointer, offset) for offset in offsets]

        packs = _transposed(builder, [builder.load(a, align=8) for a in addresses(*args[2:])])
        for pack, address in zip(packs, addresses(*args[:2]), strict=True):
            builder.store(pack, address, align=8)

    def rows(kind: Any) -> Any:
        return kind if isinstance(kind, types.CPointer) else types.intp

    return types.void(target, rows(target_rows), source, rows(source_rows)), emit


@intrinsic
def to_bits(_: Any, truths: Any) -> Any:
    """The integer whose bit k is lane k."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.zext(builder.bitcast(args[0], ir.IntType(WIDTH)), ir.IntType(64))

    return types.int64(truths), emit


@intrinsic
def from_bits(_: Any, bits: Any) -> Any:
    """The truth values whose lane k is bit k."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        byte = builder.trunc(args[0], ir.IntType(WIDTH))
        return builder.bitcast(byte, ir.VectorType(ir.IntType(1), WIDTH))

    return _TRUTHS(types.int64), emit


def _lanewise(result: Any, build: Callable[..., Any]) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return build(builder, *_packed(context, builder, signature.args, args))

    typers = {
        1: lambda _, a: (result(a), emit),
        2: lambda _, a, b: (result(a, b), emit),
        3: lambda _, a, b, c: (result(a, b, c), emit),
    }
    return intrinsic(typers[build.__code__.co_argcount - 1])


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", b, a), b, a)


def _smaller(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", b, a), b, a)


def _fold(builder: Any, pack: Any, combine: Callable[[Any, Any], Any]) -> Any:
    for bit in (4, 2, 1):
        pack = combine(pack, _shuffle(builder, pack, pack, [j ^ bit for j in range(WIDTH)]))
    return builder.extract_element(pack, _INT(0))


def _call(builder: Any, name: str, pack: Any) -> Any:
    kind = ir.FunctionType(_DOUBLES, [_DOUBLES])
    return builder.call(builder.module.declare_intrinsic(f"llvm.{name}.v8f64", fnty=kind), [pack])


def _anywhere(builder: Any, pack: Any) -> Any:
    lanes = builder.fcmp_unordered("!=", pack, ir.Constant(_DOUBLES, None))
    return builder.icmp_unsigned(
        "!=", builder.bitcast(lanes, ir.IntType(WIDTH)), ir.IntType(WIDTH)(0)
    )


# Each takes packs or plain numbers. `maximum` and `minimum` keep a NaN in their first argument.
fill = _lanewise(_PACK, lambda builder, a: a)
maximum = _lanewise(_PACK, _larger)
minimum = _lanewise(_PACK, _smaller)
magnitude = _lanewise(_PACK, lambda builder, a: _call(builder, "fabs", a))
root = _lanewise(_PACK, lambda builder, a: _call(builder, "sqrt", a))
where = _lanewise(_PACK, lambda builder, truths, a, b: builder.select(truths, a, b))
# The pack that begins one lane before b, or one lane after a, if a and b follow each other.
one_earlier = _lanewise(_PACK, lambda builder, a, b: _shuffle(builder, a, b, [*range(7, 15)]))
one_later = _lanewise(_PACK, lambda builder, a, b: _shuffle(builder, a, b, [*range(1, 9)]))
anywhere = _lanewise(types.boolean, _anywhere)  # whether any lane is not zero
total = _lanewise(types.float64, lambda builder, a: _fold(builder, a, builder.fadd))
largest = _lanewise(
    types.float64, lambda builder, a: _fold(builder, a, lambda p, q: _larger(builder, p, q))
)


def _operator(function: Any, result: Any, build: Callable[..., Any]) -> None:
    @type_callable(function)
    def _(context: Any) -> Any:
        return lambda a, b: result if _PACK in (a, b) else None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return build(builder, *_packed(context, builder, signature.args, args))

    for kinds in ((_PackType, _PackType), (_PackType, types.Number), (types.Number, _PackType)):
        lower_builtin(function, *kinds)(emit)


_FUSE = ("contract",)
for _function in (operator.add, operator.iadd):
    _operator(_function, _PACK, lambda builder, a, b: builder.fadd(a, b, flags=_FUSE))
for _function in (operator.sub, operator.isub):
    _operator(_function, _PACK, lambda builder, a, b: builder.fsub(a, b, flags=_FUSE))
_operator(operator.mul, _PACK, lambda builder, a, b: builder.fmul(a, b, flags=_FUSE))
_operator(operator.truediv, _PACK, lambda builder, a, b: builder.fdiv(a, b))
_operator(operator.lt, _TRUTHS, lambda builder, a, b: builder.fcmp_ordered("<", a, b))
_operator(operator.gt, _TRUTHS, lambda builder, a, b: builder.fcmp_ordered(">", a, b))
_operator(operator.eq, _TRUTHS, lambda builder, a, b: builder.fcmp_ordered("==", a, b))
