"""A Numba type that holds one float64 for each of `LANES` candidates.

Arithmetic on it compiles to the processor's vector instructions, so the fused loops read like scalar code, keep their
sums in registers, and round in the same way for every candidate. Without the compiler, lanes are NumPy arrays, and have
only the operations that the solvers use.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from torchquant._native import elementary
from torchquant._native.compilation import INTERPRETED

LANES = 32  # four AVX-512 registers: enough independent work to hide the latency of a square root

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(64), LANES)
_INDEX = ir.IntType(32)
_CACHE_LINE = 64  # bytes
_READ_AHEAD = 4096  # bytes
_FUSE = ("contract",)  # allows fused multiply-add, and no reordering


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


_lanes = _Lanes()


def aligned_empty(*shape: int) -> np.ndarray:
    """A float64 array that starts at a cache line, since a vector that straddles two is loaded twice."""
    spare = _CACHE_LINE // 8
    buffer = np.empty(math.prod(shape) + spare)
    start = -(buffer.ctypes.data // buffer.itemsize) % spare
    return buffer[start : start - spare].reshape(shape)


def _spread(builder: Any, value: Any) -> Any:
    """A number in every lane; lanes as they are."""
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(_VECTOR(ir.Undefined), value, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, LANES)([0] * LANES))


def _define(function: Callable[..., Any], arity: int, emit: Callable[..., Any]) -> None:
    """Make `function` work on lanes, and on lanes mixed with numbers."""

    def result(*arguments: Any) -> Any:
        return _lanes if _lanes in arguments and set(arguments) <= {_lanes, types.float64} else None

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return emit(builder, *(_spread(builder, argument) for argument in arguments))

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


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *arguments: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(arguments))
        return builder.call(_declared(builder, kind, f"llvm.{name}.v{LANES}f64"), arguments)

    return emit


def _arithmetic(instruction: str) -> Callable[..., Any]:
    return lambda builder, x, y: getattr(builder, instruction)(x, y, flags=_FUSE)


def _exp(builder: Any, x: Any) -> Any:
    """eˣ = 2ⁿeʳ for x ≤ 0, to about an ulp. The C library's `exp` would take the lanes one at a time."""

    def constant(value: float) -> Any:
        return _VECTOR([value] * LANES)

    def multiply_add(a: Any, b: Any, c: float | Any) -> Any:
        return _llvm("fmuladd")(builder, a, b, constant(c) if isinstance(c, float) else c)

    floor = constant(-600.0)  # as good as zero, and far from the slow subnormal numbers
    x = builder.select(builder.fcmp_ordered("<", x, floor), floor, x)
    rounder = 1.5 * 2**52 + 1023  # adding this leaves n, with a float64 exponent's bias, in the lowest bits
    biased = multiply_add(x, constant(1 / math.log(2)), rounder)
    n = builder.fsub(biased, constant(rounder))
    for part_of_log_two in (6.93147180369123816490e-01, 1.90821492927058770002e-10):
        x = multiply_add(n, constant(-part_of_log_two), x)
    series = constant(1 / math.factorial(12))
    for order in reversed(range(12)):
        series = multiply_add(series, x, 1 / math.factorial(order))
    two_to_the_n = builder.shl(builder.bitcast(biased, _INTEGERS), _INTEGERS([52] * LANES))
    return builder.fmul(series, builder.bitcast(two_to_the_n, _VECTOR))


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
_define(elementary.power, 2, _llvm("pow"))
_define(elementary.exp, 1, _exp)


def _address(context: Any, builder: Any, kind: Any, array: Any, position: Any) -> Any:
    first = builder.gep(context.make_array(kind)(context, builder, array).data, [position])
    return builder.bitcast(first, ir.VectorType(context.get_data_type(kind.dtype), LANES).as_pointer())


def _prefetch(builder: Any, address: Any, size: int) -> None:
    """Ask early for the bytes that a pass will reach soon. Asking beyond the end of an array is harmless."""
    address = builder.bitcast(address, ir.IntType(8).as_pointer())
    kind = ir.FunctionType(ir.VoidType(), [address.type, _INDEX, _INDEX, _INDEX])
    prefetch = _declared(builder, kind, "llvm.prefetch.p0")
    for offset in range(_READ_AHEAD, _READ_AHEAD + size, _CACHE_LINE):
        builder.call(prefetch, [builder.gep(address, [_INDEX(offset)]), _INDEX(0), _INDEX(3), _INDEX(1)])


def _intrinsic_or(interpreted: Callable[..., Any]) -> Callable[..., Any]:
    """`intrinsic`, with an equivalent for when nothing is compiled, since Python cannot call an intrinsic."""
    return lambda definition: interpreted if INTERPRETED else intrinsic(definition)


@_intrinsic_or(lambda value: np.full(LANES, value))
def spread(typing: Any, value: Any) -> Any:
    """`value` in every lane."""
    return _lanes(types.float64), lambda context, builder, signature, arguments: _spread(builder, arguments[0])


@_intrinsic_or(lambda array, position: array.ravel()[position : position + LANES])
def load(typing: Any, array: Any, position: Any) -> Any:
    """The lanes that start at a flat position of a contiguous int16 or float64 array."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, array, *arguments)
        _prefetch(builder, address, LANES * array.dtype.bitwidth // 8)
        values = builder.load(address, align=2)
        return values if values.type == _VECTOR else builder.sitofp(values, _VECTOR)

    return _lanes(array, types.intp), emit


@intrinsic
def load_cached(typing: Any, array: Any, position: Any) -> Any:
    """`load` from a small float64 array that is read again and again, where reading ahead would only cost time."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, array, *arguments), align=8)

    return _lanes(array, types.intp), emit


@intrinsic
def store(typing: Any, array: Any, position: Any, values: Any) -> Any:
    """Write lanes at a flat position of a contiguous float64 array."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, array, *arguments[:2]), align=8)

    return types.none(array, types.intp, _lanes), emit


@intrinsic
def infinite_where(typing: Any, flags: Any, position: Any, values: Any) -> Any:
    """`values`, with infinity in each lane whose flag is set. The flags start at a position of a boolean array."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        loaded = builder.load(_address(context, builder, flags, *arguments[:2]), align=1)
        is_set = builder.icmp_unsigned("!=", loaded, loaded.type([0] * LANES))
        return builder.select(is_set, _VECTOR([math.inf] * LANES), arguments[2])

    return _lanes(flags, types.intp, _lanes), emit


@_intrinsic_or(np.fmin.reduce)
def least(typing: Any, values: Any) -> Any:
    """The smallest value in any lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(ir.DoubleType(), [_VECTOR])
        name = f"llvm.vector.reduce.fmin.v{LANES}f64"
        return builder.call(_declared(builder, kind, name), arguments)

    return types.float64(_lanes), emit
