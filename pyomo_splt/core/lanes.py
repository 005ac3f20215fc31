"""A vector of `LANES` doubles as a value in compiled code.

No instruction is named: LLVM splits the vector to suit the processor, be it AVX-512, AVX2 or NEON. Every
operation rounds as its scalar does, and sums have a fixed order, so all processors give the same digits.

Vectors live in the rows of a C-contiguous array of shape (n, LANES). A set of lanes is an integer, with
bit l for lane l.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from pyomo_splt.core.arrays import Floats
from pyomo_splt.core.jit import inline

LANES = 16
EVERY_LANE = (1 << LANES) - 1
Lanes = Any  # Such a vector, for the reader of a signature.

_I32 = ir.IntType(32)
_I64 = ir.IntType(64)
_BITS = ir.IntType(LANES)
_DOUBLES, _INDICES, _FLAGS = (
    ir.VectorType(element, LANES) for element in (ir.DoubleType(), _I32, ir.IntType(1))
)
_CACHE_LINE = 64
# A number added to this is left, as an integer, in the last bits of the sum.
_ROUNDER = 1.5 * 2**52
_LOG_2 = (0.6931471803691238, 1.9082149292705877e-10)  # The first part's multiples are exact.


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(f"Lanes{LANES}")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _DOUBLES)


_lanes = _LanesType()


def rows(count: int, dtype: Any = np.float64) -> Floats:
    """Zeros of shape (count, LANES), whose rows begin at cache lines."""
    size = count * LANES * np.dtype(dtype).itemsize
    raw = np.zeros(size + _CACHE_LINE, np.uint8)
    skip = -raw.__array_interface__["data"][0] % _CACHE_LINE
    return raw[skip : skip + size].view(dtype).reshape(count, LANES)


def _row(context: Any, builder: Any, signature: Any, arguments: Any, vector: Any) -> Any:
    """The address of row arguments[1] of the array arguments[0]."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    i = context.cast(builder, arguments[1], signature.args[1], types.int64)
    return builder.bitcast(builder.gep(data, [builder.mul(i, _I64(LANES))]), vector.as_pointer())


def _store_whole(builder: Any, value: Any, place: Any, align: int) -> None:
    """LLVM would turn a load, a choice and a store into a masked store, which is very slow on some processors.

    A fence for this thread alone prevents that, and emits no instruction.
    """
    builder.fence("release", "singlethread")
    builder.store(value, place, align=align)


def _repeated(builder: Any, value: Any, vector: Any) -> Any:
    first = builder.insert_element(ir.Constant(vector, ir.Undefined), value, _I32(0))
    return builder.shuffle_vector(first, first, ir.Constant(_INDICES, [0] * LANES))


def _as_flags(builder: Any, bits: Any) -> Any:
    return builder.bitcast(builder.trunc(bits, _BITS), _FLAGS)


def _as_bits(builder: Any, flags: Any) -> Any:
    return builder.zext(builder.bitcast(flags, _BITS), _I64)


def _lesser(builder: Any, x: Any, y: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", x, y), x, y)


def _greater(builder: Any, x: Any, y: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", x, y), x, y)


@intrinsic
def load(_: Any, array: Any, i: Any) -> Any:
    return _lanes(array, i), lambda c, b, s, args: b.load(_row(c, b, s, args, _DOUBLES), align=8)


@intrinsic
def store(_: Any, array: Any, i: Any, value: Any) -> Any:
    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        place = _row(context, builder, signature, arguments, _DOUBLES)
        _store_whole(builder, arguments[2], place, 8)

    return types.none(array, i, value), write


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """The same number in every lane."""
    return _lanes(types.float64), lambda c, b, s, args: _repeated(b, args[0], _DOUBLES)


def _lanewise(build: Callable[[Any, Any, Any], Any]) -> Any:
    @intrinsic
    def operation(_: Any, x: Any, y: Any) -> Any:
        return _lanes(x, y), lambda c, b, s, args: build(b, *args)

    return operation


add = _lanewise(ir.IRBuilder.fadd)
sub = _lanewise(ir.IRBuilder.fsub)
mul = _lanewise(ir.IRBuilder.fmul)
div = _lanewise(ir.IRBuilder.fdiv)
least = _lanewise(_lesser)
most = _lanewise(_greater)


@intrinsic
def exp(_: Any, x: Any) -> Any:
    """For x up to 700; zero below −700. It is 2ⁿ·exp(r), with |r| ≤ log(2)/2 and Taylor's series for that."""

    def build(context: Any, b: Any, signature: Any, arguments: Any) -> Any:
        def all_of(value: float) -> Any:
            return ir.Constant(_DOUBLES, [value] * LANES)

        (x,) = arguments
        words = ir.VectorType(_I64, LANES)
        shifted = b.fadd(b.fmul(x, all_of(1 / math.log(2))), all_of(_ROUNDER + 1023))
        n, r, series = b.fsub(shifted, all_of(_ROUNDER + 1023)), x, all_of(1 / math.factorial(13))
        for part in _LOG_2:
            r = b.fsub(r, b.fmul(n, all_of(part)))
        for k in range(12, -1, -1):
            series = b.fadd(b.fmul(series, r), all_of(1 / math.factorial(k)))
        exponent = b.shl(b.bitcast(shifted, words), ir.Constant(words, [52] * LANES))
        power = b.bitcast(exponent, _DOUBLES)
        return b.select(b.fcmp_ordered(">", x, all_of(-700.0)), b.fmul(series, power), all_of(0.0))

    return _lanes(x), build


@intrinsic
def below(_: Any, x: Any, y: Any) -> Any:
    """The lanes where x < y."""
    return types.int64(x, y), lambda c, b, s, args: _as_bits(b, b.fcmp_ordered("<", *args))


@intrinsic
def where(_: Any, chosen: Any, x: Any, y: Any) -> Any:
    """x in the chosen lanes, and y in the others."""

    def select(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(_as_flags(builder, arguments[0]), arguments[1], arguments[2])

    return _lanes(types.int64, x, y), select


def _by_halves(build: Callable[[Any, Any, Any], Any]) -> Any:
    def fold(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        v = arguments[0]
        width = LANES
        while width := width // 2:
            halves = (list(range(k, k + width)) for k in (0, width))
            places = (ir.Constant(ir.VectorType(_I32, width), half) for half in halves)
            v = build(builder, *(builder.shuffle_vector(v, v, half) for half in places))
        return builder.extract_element(v, _I32(0))

    @intrinsic
    def operation(_: Any, x: Any) -> Any:
        return types.float64(x), fold

    return operation


total, smallest, greatest = map(_by_halves, (ir.IRBuilder.fadd, _lesser, _greater))


@intrinsic
def equal(_: Any, array: Any, i: Any, value: Any) -> Any:
    """The lanes where row i of an array of indices holds this value."""

    def compare(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        held = builder.load(_row(context, builder, signature, arguments, _INDICES), align=4)
        wanted = _repeated(builder, arguments[2], _INDICES)
        return _as_bits(builder, builder.icmp_unsigned("==", held, wanted))

    return types.int64(array, i, types.uint32), compare


@intrinsic
def put(_: Any, array: Any, i: Any, chosen: Any, value: Any) -> Any:
    """Write this value into the chosen lanes of row i of an array of indices."""

    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        place = _row(context, builder, signature, arguments, _INDICES)
        flags, new = _as_flags(builder, arguments[2]), _repeated(builder, arguments[3], _INDICES)
        _store_whole(builder, builder.select(flags, new, builder.load(place, align=4)), place, 4)

    return types.none(array, i, types.int64, types.uint32), write


@intrinsic
def lowest(_: Any, chosen: Any) -> Any:
    """The first of some lanes."""
    return types.int64(types.int64), lambda c, b, s, args: b.cttz(args[0], ir.IntType(1)(1))


@inline
def add_to(array: Floats, i: int, value: Lanes) -> None:
    store(array, i, add(load(array, i), value))


@inline
def fill(array: Floats, count: int, value: float) -> None:
    """The first so many rows."""
    for i in range(count):
        store(array, i, splat(value))
