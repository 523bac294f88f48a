"""SIMD vectors as numba types: `Floats` (16 × float32) and `Words` (16 × 32 bits).

LLVM splits a vector over whatever registers the processor has, so kernels written with these
types do not rely on the auto-vectoriser or on fastmath.

A scalar operand is broadcast to all lanes. Words wrap on overflow, and shift as unsigned.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import (
    intrinsic,
    lower_builtin,
    models,
    register_model,
    type_callable,
)
from numpy.typing import DTypeLike, NDArray

WIDTH = 16

#: A vector, as the annotation in compiled functions.
Vector = Any

#: Marks a function that only compiled code calls, and that allocates nothing. Without reference
#: counts its array arguments cost nothing, and without wrappers for Python it compiles faster.
helper = njit(
    forceinline=True,
    error_model="numpy",
    _nrt=False,
    no_cpython_wrapper=True,
    no_cfunc_wrapper=True,
)

_INDEX = ir.IntType(32)
_CACHE_LINE = 64


def aligned(values: NDArray[Any], kind: DTypeLike = np.float32) -> NDArray[Any]:
    """Return a copy whose vectors lie within lines of the cache, and so load twice as fast."""
    room = np.empty(values.size + _CACHE_LINE, kind)
    copy = room[-room.ctypes.data % _CACHE_LINE // room.itemsize :][: values.size].reshape(
        values.shape
    )
    copy[...] = values
    return copy


class VectorType(types.Type):
    """WIDTH lanes of one scalar type."""

    def __init__(self, name: str, scalar: types.Type) -> None:
        self.scalar = scalar
        super().__init__(name=name)


Floats = VectorType("Floats", types.float32)
Words = VectorType("Words", types.uint32)
_FLOATS = ir.VectorType(ir.FloatType(), WIDTH)
_WORDS = ir.VectorType(_INDEX, WIDTH)


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: VectorType) -> None:
        super().__init__(manager, vector, _FLOATS if vector == Floats else _WORDS)


def _indices(lanes: Any) -> ir.Constant:
    lanes = list(lanes)
    return ir.Constant(ir.VectorType(_INDEX, len(lanes)), lanes)


def _broadcast(context: Any, builder: Any, value: Any, given: Any, wanted: VectorType) -> Any:
    if given == wanted:
        return value
    empty = ir.Constant(context.get_value_type(wanted), None)
    scalar = context.cast(builder, value, given, wanted.scalar)
    first = builder.insert_element(empty, scalar, _INDEX(0))
    return builder.shuffle_vector(first, empty, _indices([0] * WIDTH))


def _lanewise(result: Any, operand: VectorType, given: tuple[Any, ...], emit: Callable) -> Any:
    """Return the signature and code of an intrinsic whose operands are broadcast first."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_broadcast(context, builder, *pair, operand) for pair in pairs))

    return result(*given), generate


def _llvm(name: str) -> Callable:
    def emit(builder: Any, *values: Any) -> Any:
        kind = ir.FunctionType(_FLOATS, [_FLOATS] * len(values))
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f32")
        return builder.call(function, values)

    return emit


def _define_operator(symbol: Callable, instructions: dict[VectorType, str]) -> None:
    @type_callable(symbol)
    def _(context: Any) -> Callable:
        def result(left: Any, right: Any) -> VectorType | None:
            vectors = {side for side in (left, right) if not isinstance(side, types.Number)}
            return vectors.pop() if len(vectors) == 1 and vectors <= set(instructions) else None

        return result

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = signature.return_type
        instruction = getattr(ir.IRBuilder, instructions[vector])
        _, emit = _lanewise(vector, vector, signature.args, instruction)
        return emit(context, builder, signature, values)

    for operands in (
        (VectorType, VectorType),
        (VectorType, types.Number),
        (types.Number, VectorType),
    ):
        lower_builtin(symbol, *operands)(generate)


_define_operator(operator.add, {Floats: "fadd", Words: "add"})
_define_operator(operator.sub, {Floats: "fsub", Words: "sub"})
_define_operator(operator.mul, {Floats: "fmul"})
_define_operator(operator.truediv, {Floats: "fdiv"})
_define_operator(operator.and_, {Words: "and_"})
_define_operator(operator.or_, {Words: "or_"})
_define_operator(operator.xor, {Words: "xor"})
_define_operator(operator.lshift, {Words: "shl"})
_define_operator(operator.rshift, {Words: "lshr"})


def _address(context: Any, builder: Any, array: Any, values: Any) -> Any:
    data = context.make_array(array)(context, builder, values[0]).data
    vector = _FLOATS if array.dtype == types.float32 else _WORDS
    return builder.bitcast(builder.gep(data, [values[1]]), vector.as_pointer())


def _vector_of(array: Any) -> VectorType:
    if array.layout != "C":
        raise TypeError("vectors need a contiguous array")
    return {types.float32: Floats, types.uint32: Words}[array.dtype]


@intrinsic
def load(typing: Any, array: Any, offset: Any) -> Any:
    """Return ``array.flat[offset : offset + WIDTH]``, with no bounds check."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, values), align=4)

    return _vector_of(array)(array, types.intp), generate


@intrinsic
def store(typing: Any, array: Any, offset: Any, vector: Any) -> Any:
    """Set ``array.flat[offset : offset + WIDTH]``, with no bounds check."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, array, values), align=4)

    return types.void(array, types.intp, _vector_of(array)), generate


@intrinsic
def floats(typing: Any, value: Any) -> Any:
    """Return a scalar in every lane."""
    return _lanewise(Floats, Floats, (value,), lambda builder, vector: vector)


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a·b + c, rounded once where the processor can."""
    return _lanewise(Floats, Floats, (a, b, c), _llvm("fmuladd"))


@intrinsic
def sqrt(typing: Any, x: Any) -> Any:
    """Return the square root."""
    return _lanewise(Floats, Floats, (x,), _llvm("sqrt"))


@intrinsic
def maximum(typing: Any, a: Any, b: Any) -> Any:
    """Return the larger of a and b."""

    def emit(builder: Any, a: Any, b: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", a, b), a, b)

    return _lanewise(Floats, Floats, (a, b), emit)


@intrinsic
def signed_value(typing: Any, words: Any) -> Any:
    """Return the value of each word, read as a signed integer."""
    return _lanewise(Floats, Words, (words,), lambda builder, x: builder.sitofp(x, _FLOATS))


@intrinsic
def truncated(typing: Any, x: Any) -> Any:
    """Return the whole part of each float as a signed word. It must lie within ±2³¹."""
    return _lanewise(Words, Floats, (x,), lambda builder, x: builder.fptosi(x, _WORDS))


@intrinsic
def to_bits(typing: Any, x: Any) -> Any:
    """Return the bit pattern of each float."""
    return _lanewise(Words, Floats, (x,), lambda builder, x: builder.bitcast(x, _WORDS))


@intrinsic
def from_bits(typing: Any, words: Any) -> Any:
    """Return the floats with these bit patterns."""
    return _lanewise(Floats, Words, (words,), lambda builder, x: builder.bitcast(x, _FLOATS))


@intrinsic
def first_lanes(typing: Any, x: Any, count: Any) -> Any:
    """Return x with zeros from lane `count` on."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        limit = _broadcast(context, builder, values[1], count, Words)
        kept = builder.icmp_signed("<", _indices(range(WIDTH)), limit)
        return builder.select(kept, values[0], ir.Constant(_FLOATS, None))

    return Floats(Floats, count), generate


@intrinsic
def lanes_below(typing: Any, x: Any, limit: Any) -> Any:
    """Return an integer with bit i set where lane i is below `limit`."""

    def emit(builder: Any, x: Any, limit: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("<", x, limit), ir.IntType(WIDTH))
        return builder.zext(bits, ir.IntType(64))

    return _lanewise(types.int64, Floats, (x, limit), emit)


@intrinsic
def total(typing: Any, x: Any) -> Any:
    """Return the sum over lanes, added pairwise in a fixed order."""

    def emit(builder: Any, x: Any) -> Any:
        while (half := x.type.count // 2) >= 1:
            low = builder.shuffle_vector(x, x, _indices(range(half)))
            high = builder.shuffle_vector(x, x, _indices(range(half, 2 * half)))
            x = builder.fadd(low, high)
        return builder.fpext(builder.extract_element(x, _INDEX(0)), ir.DoubleType())

    return _lanewise(types.float64, Floats, (x,), emit)
