"""A vector of `LANES` doubles as a value in compiled code.

No instruction is named: LLVM splits the vector to suit the processor, be it AVX-512, AVX2 or NEON. Every
operation rounds as its scalar does, and sums have a fixed order, so all processors give the same digits.

Vectors live in the rows of a C-contiguous array of shape (n, LANES). A set of lanes is an integer, with
bit l for lane l.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model
from numpy.typing import DTypeLike

from pyomo_splt.core.arrays import Floats
from pyomo_splt.core.jit import inline

LANES = 16
EVERY_LANE = (1 << LANES) - 1
# Names for the reader of a signature. numba and llvmlite have no types that mypy could check.
Lanes: TypeAlias = Any  # Such a vector, inside a kernel.
NumbaType: TypeAlias = Any  # An intrinsic is called with the types of its arguments.
Intrinsic: TypeAlias = Any  # It returns a signature, and a function that writes its instructions.
Context: TypeAlias = Any
Signature: TypeAlias = Any
Value: TypeAlias = Any  # A value in LLVM's intermediate representation.
Operation: TypeAlias = Callable[[ir.IRBuilder, Value, Value], Value]

_I32 = ir.IntType(32)
_I64 = ir.IntType(64)
_BITS = ir.IntType(LANES)
_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_INDICES = ir.VectorType(_I32, LANES)
_FLAGS = ir.VectorType(ir.IntType(1), LANES)
_CACHE_LINE = 64
# A number added to this is left, as an integer, in the last bits of the sum.
_ROUNDER = 1.5 * 2**52
_LOG_2 = (0.6931471803691238, 1.9082149292705877e-10)  # The first part's multiples are exact.


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(f"Lanes{LANES}")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: object, kind: NumbaType) -> None:
        super().__init__(manager, kind, _DOUBLES)


_lanes = _LanesType()


def rows(count: int, dtype: DTypeLike = np.float64) -> Floats:
    """Return zeros of shape (count, LANES), whose rows begin at cache lines."""
    size = count * LANES * np.dtype(dtype).itemsize
    raw = np.zeros(size + _CACHE_LINE, np.uint8)
    skip = -raw.__array_interface__["data"][0] % _CACHE_LINE
    return raw[skip : skip + size].view(dtype).reshape(count, LANES)


def _row(
    context: Context,
    builder: ir.IRBuilder,
    signature: Signature,
    arguments: Sequence[Value],
    vector: ir.VectorType,
) -> Value:
    """Return the address of a row. The intrinsic's first two arguments are the array and the row."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    i = context.cast(builder, arguments[1], signature.args[1], types.int64)
    return builder.bitcast(builder.gep(data, [builder.mul(i, _I64(LANES))]), vector.as_pointer())


def _store_whole(builder: ir.IRBuilder, value: Value, place: Value, align: int) -> None:
    """Store a whole vector, behind a fence for this thread alone, which emits no instruction.

    Without the fence, LLVM turns a load, a choice and a store into a masked store, which is very
    slow on some processors.
    """
    builder.fence("release", "singlethread")
    builder.store(value, place, align=align)


def _repeated(builder: ir.IRBuilder, value: Value, vector: ir.VectorType) -> Value:
    """Return a vector with one value in every lane."""
    first = builder.insert_element(ir.Constant(vector, ir.Undefined), value, _I32(0))
    return builder.shuffle_vector(first, first, ir.Constant(_INDICES, [0] * LANES))


def _as_flags(builder: ir.IRBuilder, bits: Value) -> Value:
    """Turn a set of lanes from an integer into a vector of flags."""
    return builder.bitcast(builder.trunc(bits, _BITS), _FLAGS)


def _as_bits(builder: ir.IRBuilder, flags: Value) -> Value:
    """Turn a set of lanes from a vector of flags into an integer."""
    return builder.zext(builder.bitcast(flags, _BITS), _I64)


def _lesser(builder: ir.IRBuilder, x: Value, y: Value) -> Value:
    return builder.select(builder.fcmp_ordered("<", x, y), x, y)


def _greater(builder: ir.IRBuilder, x: Value, y: Value) -> Value:
    return builder.select(builder.fcmp_ordered(">", x, y), x, y)


@intrinsic
def load(_: Context, array: NumbaType, i: NumbaType) -> Intrinsic:
    """Return row i of an array as a vector."""

    def read(
        context: Context, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[Value]
    ) -> Value:
        return builder.load(_row(context, builder, signature, arguments, _DOUBLES), align=8)

    return _lanes(array, i), read


@intrinsic
def store(_: Context, array: NumbaType, i: NumbaType, value: NumbaType) -> Intrinsic:
    """Write a vector into row i of an array."""

    def write(
        context: Context, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[Value]
    ) -> None:
        place = _row(context, builder, signature, arguments, _DOUBLES)
        _store_whole(builder, arguments[2], place, 8)

    return types.none(array, i, value), write


@intrinsic
def splat(_: Context, value: NumbaType) -> Intrinsic:
    """Return a vector with one number in every lane."""

    def repeat(
        context: Context, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[Value]
    ) -> Value:
        return _repeated(builder, arguments[0], _DOUBLES)

    return _lanes(types.float64), repeat


def _lanewise(build: Operation) -> Intrinsic:
    """Make an intrinsic that applies an operation to each lane of two vectors."""

    @intrinsic
    def operation(_: Context, x: NumbaType, y: NumbaType) -> Intrinsic:
        def apply(
            context: Context,
            builder: ir.IRBuilder,
            signature: Signature,
            arguments: Sequence[Value],
        ) -> Value:
            return build(builder, *arguments)

        return _lanes(x, y), apply

    return operation


add = _lanewise(ir.IRBuilder.fadd)
sub = _lanewise(ir.IRBuilder.fsub)
mul = _lanewise(ir.IRBuilder.fmul)
div = _lanewise(ir.IRBuilder.fdiv)
least = _lanewise(_lesser)
most = _lanewise(_greater)


@intrinsic
def exp(_: Context, x: NumbaType) -> Intrinsic:
    """Return exp(x) in each lane, for x up to 700. It is zero below −700.

    The value is 2ⁿ·exp(r) with |r| ≤ log(2)/2, and Taylor's series gives exp(r).
    """

    def build(
        context: Context, b: ir.IRBuilder, signature: Signature, arguments: Sequence[Value]
    ) -> Value:
        def all_of(value: float) -> Value:
            return ir.Constant(_DOUBLES, [value] * LANES)

        (x,) = arguments
        words = ir.VectorType(_I64, LANES)
        shifted = b.fadd(b.fmul(x, all_of(1 / math.log(2))), all_of(_ROUNDER + 1023))
        n = b.fsub(shifted, all_of(_ROUNDER + 1023))
        r = x
        for part in _LOG_2:
            r = b.fsub(r, b.fmul(n, all_of(part)))
        series = all_of(1 / math.factorial(13))
        for k in range(12, -1, -1):
            series = b.fadd(b.fmul(series, r), all_of(1 / math.factorial(k)))
        exponent = b.shl(b.bitcast(shifted, words), ir.Constant(words, [52] * LANES))
        power = b.bitcast(exponent, _DOUBLES)
        return b.select(b.fcmp_ordered(">", x, all_of(-700.0)), b.fmul(series, power), all_of(0.0))

    return _lanes(x), build


@intrinsic
def below(_: Context, x: NumbaType, y: NumbaType) -> Intrinsic:
    """Return the set of lanes in which x < y."""

    def compare(
        context: Context, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[Value]
    ) -> Value:
        return _as_bits(builder, builder.fcmp_ordered("<", *arguments))

    return types.int64(x, y), compare


@intrinsic
def where(_: Context, chosen: NumbaType, x: NumbaType, y: NumbaType) -> Intrinsic:
    """Return a vector that has x in the chosen lanes, and y in the others."""

    def select(
        context: Context, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[Value]
    ) -> Value:
        return builder.select(_as_flags(builder, arguments[0]), arguments[1], arguments[2])

    return _lanes(types.int64, x, y), select


def _by_halves(build: Operation) -> Intrinsic:
    """Make an intrinsic that folds a vector to one number, by combining its halves again and again."""

    def fold(
        context: Context, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[Value]
    ) -> Value:
        v = arguments[0]
        width = LANES
        while width > 1:
            width //= 2
            halves = (list(range(k, k + width)) for k in (0, width))
            places = (ir.Constant(ir.VectorType(_I32, width), half) for half in halves)
            v = build(builder, *(builder.shuffle_vector(v, v, half) for half in places))
        return builder.extract_element(v, _I32(0))

    @intrinsic
    def operation(_: Context, x: NumbaType) -> Intrinsic:
        return types.float64(x), fold

    return operation


total = _by_halves(ir.IRBuilder.fadd)
smallest = _by_halves(_lesser)
greatest = _by_halves(_greater)


@intrinsic
def equal(_: Context, array: NumbaType, i: NumbaType, value: NumbaType) -> Intrinsic:
    """Return the set of lanes in which row i of an array of indices holds this value."""

    def compare(
        context: Context, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[Value]
    ) -> Value:
        held = builder.load(_row(context, builder, signature, arguments, _INDICES), align=4)
        wanted = _repeated(builder, arguments[2], _INDICES)
        return _as_bits(builder, builder.icmp_unsigned("==", held, wanted))

    return types.int64(array, i, types.uint32), compare


@intrinsic
def put(
    _: Context, array: NumbaType, i: NumbaType, chosen: NumbaType, value: NumbaType
) -> Intrinsic:
    """Write this value into the chosen lanes of row i of an array of indices."""

    def write(
        context: Context, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[Value]
    ) -> None:
        place = _row(context, builder, signature, arguments, _INDICES)
        flags = _as_flags(builder, arguments[2])
        new = _repeated(builder, arguments[3], _INDICES)
        _store_whole(builder, builder.select(flags, new, builder.load(place, align=4)), place, 4)

    return types.none(array, i, types.int64, types.uint32), write


@intrinsic
def lowest(_: Context, chosen: NumbaType) -> Intrinsic:
    """Return the lowest lane of a set that is not empty."""

    def count_trailing_zeros(
        context: Context, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[Value]
    ) -> Value:
        return builder.cttz(arguments[0], ir.IntType(1)(1))

    return types.int64(types.int64), count_trailing_zeros


@inline
def add_to(array: Floats, i: int, value: Lanes) -> None:
    """Add a vector to row i of an array."""
    store(array, i, add(load(array, i), value))


@inline
def fill(array: Floats, count: int, value: float) -> None:
    """Set every lane of the array's first `count` rows to one number."""
    for i in range(count):
        store(array, i, splat(value))
