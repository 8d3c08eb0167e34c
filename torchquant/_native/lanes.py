"""A Numba type that holds a float64 for each of `LANES` candidates, or a float32 for each of `NARROW_LANES`.

Arithmetic on it compiles to the processor's vector instructions, so the fused loops read like scalar code, keep their
sums in registers, and round in the same way for every candidate. A number that meets lanes takes their precision.
Without the compiler, lanes are NumPy arrays, and have only the operations that the solvers use.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from torchquant._native import elementary
from torchquant._native.compilation import HAS_LONG_REGISTERS, INTERPRETED

LANES = 32  # four AVX-512 registers: enough independent work to hide the latency of a square root
NARROW_LANES = 2 * LANES  # the same registers
# A loop with four sums in hand takes short lanes, so that the sums fill only half of this processor's registers.
SHORT_BYTES = 8 * LANES if HAS_LONG_REGISTERS else 2 * LANES

WIDE = ir.VectorType(ir.DoubleType(), LANES)
INDEX = ir.IntType(32)
_CACHE_LINE = 64  # bytes
_READ_AHEAD = 2**14  # bytes
_FUSE = ("contract",)  # allows fused multiply-add, and no reordering


class _Lanes(types.Type):
    def __init__(self, bits: int, size: int = 8 * LANES) -> None:
        self.bits, self.count = bits, 8 * size // bits
        super().__init__(name=f"Lanes{bits}x{self.count}")

    @property
    def vector(self) -> Any:
        return ir.VectorType(ir.DoubleType() if self.bits == 64 else ir.FloatType(), self.count)


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, numba_type.vector)


WIDE_LANES = _Lanes(64)


def aligned_empty(*shape: int, dtype: Any = np.float64) -> np.ndarray:
    """An array that starts at a cache line, since a vector that straddles two is loaded twice."""
    spare = _CACHE_LINE // np.dtype(dtype).itemsize
    buffer = np.empty(math.prod(shape) + spare, dtype)
    start = -(buffer.ctypes.data // buffer.itemsize) % spare
    return buffer[start : start - spare].reshape(shape)


def _is_wide(vector: Any) -> bool:
    return vector.element == WIDE.element


def broadcast(builder: Any, value: Any, vector: Any) -> Any:
    """A number in every lane of a vector. A vector is returned unchanged."""
    if value.type == vector:
        return value
    if value.type != vector.element:
        value = (builder.fpext if _is_wide(vector) else builder.fptrunc)(value, vector.element)
    first = builder.insert_element(vector(ir.Undefined), value, INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(INDEX, vector.count)([0] * vector.count))


def _define(function: Callable[..., Any], arity: int, emit: Callable[..., Any]) -> None:
    """Make `function` work on lanes of one precision, and on lanes mixed with numbers."""

    def result(*arguments: Any) -> Any:
        kinds = set(arguments) - {types.float32, types.float64}
        return next(iter(kinds)) if [type(kind) for kind in kinds] == [_Lanes] else None

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return emit(builder, *(broadcast(builder, argument, signature.return_type.vector) for argument in arguments))

    if arity == 1:
        type_callable(function)(lambda context: lambda x: result(x))
        signatures: list[tuple[type, ...]] = [(_Lanes,)]
    else:
        type_callable(function)(lambda context: lambda x, y: result(x, y))
        signatures = [(_Lanes, _Lanes), (_Lanes, types.Float), (types.Float, _Lanes)]
    for kinds in signatures:
        lower_builtin(function, *kinds)(lower)


def _declared(builder: Any, kind: Any, name: str) -> Any:
    """One of LLVM's own functions."""
    return builder.module.globals.get(name) or ir.Function(builder.module, kind, name)


def _overload_name(name: str, vector: Any) -> str:
    return f"llvm.{name}.v{vector.count}f{64 if _is_wide(vector) else 32}"


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *arguments: Any) -> Any:
        vector = arguments[0].type
        kind = ir.FunctionType(vector, [vector] * len(arguments))
        return builder.call(_declared(builder, kind, _overload_name(name, vector)), arguments)

    return emit


def _arithmetic(instruction: str) -> Callable[..., Any]:
    return lambda builder, x, y: getattr(builder, instruction)(x, y, flags=_FUSE)


def _inverse_sqrt(builder: Any, x: Any) -> Any:
    """Narrow lanes may use the processor's estimate and a Newton step, which is right to three ulps."""
    flags = () if _is_wide(x.type) else ("afn", "arcp", "ninf", "contract")
    kind = ir.FunctionType(x.type, [x.type])
    root = builder.call(_declared(builder, kind, _overload_name("sqrt", x.type)), [x], fastmath=flags)
    return builder.fdiv(x.type([1.0] * x.type.count), root, flags=flags or _FUSE)


class _Exponential(NamedTuple):
    """What `_exp` must know of a precision."""

    bits: int
    fraction_bits: int
    exponent_bias: int
    floor: float  # below this the result is zero, which keeps its products far from the slow subnormal numbers
    log_two: tuple[float, float]  # in two parts, of which the first has exact multiples
    order: int  # of the Taylor series


_WIDE_EXPONENTIAL = _Exponential(64, 52, 1023, -600.0, (6.93147180369123816490e-01, 1.90821492927058770002e-10), 12)
_NARROW_EXPONENTIAL = _Exponential(32, 23, 127, -40.0, (355 / 512, math.log(2) - 355 / 512), 7)


def _exp(builder: Any, x: Any) -> Any:
    """eˣ = 2ⁿeʳ for x ≤ 0, to about an ulp. The C library's `exp` would take the lanes one at a time."""
    vector = x.type
    known = _WIDE_EXPONENTIAL if _is_wide(vector) else _NARROW_EXPONENTIAL
    integers = ir.VectorType(ir.IntType(known.bits), vector.count)

    def constant(value: float) -> Any:
        return vector([value] * vector.count)

    def multiply_add(a: Any, b: Any, c: float | Any) -> Any:
        return _llvm("fmuladd")(builder, a, b, constant(c) if isinstance(c, float) else c)

    negligible = builder.fcmp_ordered("<", x, constant(known.floor))
    x = builder.select(negligible, constant(0.0), x)
    # Adding this leaves n, with the bias of an exponent, in the lowest bits.
    rounder = 1.5 * 2**known.fraction_bits + known.exponent_bias
    biased = multiply_add(x, constant(1 / math.log(2)), rounder)
    n = builder.fsub(biased, constant(rounder))
    for part_of_log_two in known.log_two:
        x = multiply_add(n, constant(-part_of_log_two), x)
    series = constant(1 / math.factorial(known.order))
    for order in reversed(range(known.order)):
        series = multiply_add(series, x, 1 / math.factorial(order))
    two_to_the_n = builder.shl(builder.bitcast(biased, integers), integers([known.fraction_bits] * vector.count))
    return builder.select(negligible, constant(0.0), builder.fmul(series, builder.bitcast(two_to_the_n, vector)))


for _function, _instruction in {
    operator.add: "fadd",
    operator.iadd: "fadd",
    operator.sub: "fsub",
    operator.mul: "fmul",
    operator.truediv: "fdiv",
}.items():
    _define(_function, 2, _arithmetic(_instruction))


def lesser(x: Any, y: Any) -> Any:
    """The smaller of two values in each lane."""
    return np.fmin(x, y)


def magnitude(x: Any) -> Any:
    """The absolute value in each lane."""
    return abs(x)


_define(lesser, 2, lambda builder, x, y: builder.select(builder.fcmp_ordered("<", y, x), y, x))
_define(magnitude, 1, _llvm("fabs"))
_define(elementary.sqrt, 1, _llvm("sqrt"))
_define(elementary.inverse_sqrt, 1, _inverse_sqrt)
_define(elementary.power, 2, _llvm("pow"))
_define(elementary.exp, 1, _exp)


def _address(context: Any, builder: Any, kind: Any, arguments: Any, lanes: _Lanes) -> Any:
    """Of the lanes that an intrinsic's first two arguments pick out: an array of type `kind`, and a position."""
    array, position = arguments[:2]
    first = builder.gep(context.make_array(kind)(context, builder, array).data, [position])
    return builder.bitcast(first, ir.VectorType(context.get_data_type(kind.dtype), lanes.vector.count).as_pointer())


def _prefetch(builder: Any, address: Any) -> None:
    """Ask early for the bytes that a pass will reach soon. Asking beyond the end of an array is harmless."""
    address = builder.bitcast(address, ir.IntType(8).as_pointer())
    kind = ir.FunctionType(ir.VoidType(), [address.type, INDEX, INDEX, INDEX])
    prefetch = _declared(builder, kind, "llvm.prefetch.p0")
    for offset in range(_READ_AHEAD, _READ_AHEAD + 8 * LANES, _CACHE_LINE):
        builder.call(prefetch, [builder.gep(address, [INDEX(offset)]), INDEX(0), INDEX(3), INDEX(1)])


def _intrinsic_or(interpreted: Callable[..., Any]) -> Callable[..., Any]:
    """`intrinsic`, with an equivalent for when nothing is compiled, since Python cannot call an intrinsic."""
    return lambda definition: interpreted if INTERPRETED else intrinsic(definition)


@_intrinsic_or(lambda value: np.full(LANES, value))
def spread(typing: Any, value: Any) -> Any:
    """`value` in every lane. The lanes are narrow if it is a float32."""
    number = types.float32 if value == types.float32 else types.float64
    lanes = _Lanes(number.bitwidth)
    return lanes(number), lambda context, builder, signature, arguments: broadcast(builder, arguments[0], lanes.vector)


@_intrinsic_or(lambda array, position: array.ravel()[position : position + LANES])
def load(typing: Any, array: Any, position: Any) -> Any:
    """The lanes that start at a flat position of a contiguous array of floats."""
    lanes = _Lanes(array.dtype.bitwidth)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, array, arguments, lanes)
        _prefetch(builder, address)
        return builder.load(address, align=4)

    return lanes(array, types.intp), emit


@intrinsic
def load_cached(typing: Any, array: Any, position: Any) -> Any:
    """`load` from a small array that is read again and again, where reading ahead would only cost time."""
    lanes = _Lanes(array.dtype.bitwidth)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, array, arguments, lanes), align=4)

    return lanes(array, types.intp), emit


@intrinsic
def load_short(typing: Any, array: Any, position: Any) -> Any:
    """`load_cached` for short lanes."""
    lanes = _Lanes(array.dtype.bitwidth, SHORT_BYTES)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, array, arguments, lanes), align=4)

    return lanes(array, types.intp), emit


@intrinsic
def short_zeros(typing: Any, array: Any) -> Any:
    """Short lanes of the array's precision."""
    lanes = _Lanes(array.dtype.bitwidth, SHORT_BYTES)
    return lanes(array), lambda context, builder, signature, arguments: lanes.vector([0.0] * lanes.count)


@intrinsic
def load_words(typing: Any, array: Any, position: Any, shift: Any) -> Any:
    """`load` from an int32 array, as two sets of narrow lanes: the integers, and the same shifted left."""
    lanes = _Lanes(32)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, array, arguments, lanes)
        _prefetch(builder, address)
        words = builder.load(address, align=4)
        shifted = builder.shl(words, broadcast(builder, arguments[2], words.type))
        both = [builder.sitofp(integers, lanes.vector) for integers in (words, shifted)]
        return context.make_tuple(builder, signature.return_type, both)

    return types.UniTuple(lanes, 2)(array, types.intp, types.int32), emit


@intrinsic
def store(typing: Any, array: Any, position: Any, values: Any) -> Any:
    """Write lanes at a flat position of a contiguous array of their own precision."""
    lanes = _Lanes(array.dtype.bitwidth, values.bits * values.count // 8)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, array, arguments, lanes), align=4)

    return types.none(array, types.intp, lanes), emit


@intrinsic
def accumulate(typing: Any, array: Any, position: Any, weight: Any, values: Any) -> Any:
    """Add weight × values at a flat position of a contiguous float64 array, in float64 even if the lanes are narrow."""
    wide = ir.VectorType(ir.DoubleType(), values.vector.count)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, array, arguments, values)
        widened = arguments[3] if values.bits == 64 else builder.fpext(arguments[3], wide)
        terms = builder.fmul(broadcast(builder, arguments[2], wide), widened, flags=_FUSE)
        builder.store(builder.fadd(builder.load(address, align=8), terms, flags=_FUSE), address, align=8)

    return types.none(array, types.intp, types.float64, values), emit


@intrinsic
def infinite_where(typing: Any, flags: Any, position: Any, values: Any) -> Any:
    """`values`, with infinity in each lane whose flag is set. The flags start at a position of a boolean array."""
    count = values.vector.count

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        loaded = builder.load(_address(context, builder, flags, arguments, values), align=1)
        is_set = builder.icmp_unsigned("!=", loaded, loaded.type([0] * count))
        return builder.select(is_set, values.vector([math.inf] * count), arguments[2])

    return values(flags, types.intp, values), emit


@_intrinsic_or(np.fmin.reduce)
def least(typing: Any, values: Any) -> Any:
    """The smallest value in any lane. None may be NaN, which holds for a running minimum that `lesser` has kept."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(values.vector.element, [values.vector])
        reduction = _declared(builder, kind, _overload_name("vector.reduce.fmin", values.vector))
        return builder.call(reduction, arguments, fastmath=("nnan", "nsz"))

    return (types.float64 if values.bits == 64 else types.float32)(values), emit
