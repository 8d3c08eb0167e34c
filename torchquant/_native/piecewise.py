"""Three functions of a positive number, held as piecewise polynomials that compiled code evaluates on lanes.

Each octave, from one power of two to the next, is cut into equal pieces. So a number's leading bits say which piece it
is in, and its other bits say where, with no search and no logarithm.

A table is a contiguous `[ROWS, COEFFICIENTS, FUNCTIONS]` array. Its first row is for zero alone. Then come a row for
numbers that are too small, a row for each piece, and a row for those that are too large, negative or NaN. A row holds
the coefficients of 1, u, u², …, where u runs from −1 to 1 across the piece.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy import ndarray

from torchquant._native.lanes import INDEX, LANES, WIDE, WIDE_LANES, broadcast

_INTEGERS = ir.VectorType(ir.IntType(64), LANES)

COEFFICIENTS = 8
FUNCTIONS = 4  # The fourth is padding, so that one vector instruction serves the other three.

_PIECE_BITS = 5  # With 32 pieces to an octave, polynomials follow powers and exponentials to rounding.
_PLACE_BITS = 52 - _PIECE_BITS
_SMALLEST, _LARGEST = 2.0**-44, 2.0**28
_FIRST_KEY, _END_KEY = (int(np.float64(end).view(np.int64)) >> _PLACE_BITS for end in (_SMALLEST, _LARGEST))

ROWS = _END_KEY - _FIRST_KEY + 3
ZERO_ROW = 0
PIECE_ROWS = slice(2, ROWS - 1)
LAST_PLACE = 1 - 2.0 ** (1 - _PLACE_BITS)  # the u of the greatest number in a piece


def numbers_at(places: ndarray) -> ndarray:
    """The `[places, pieces]` numbers at which u takes these values."""
    edges = (np.arange(_FIRST_KEY, _END_KEY + 1) << _PLACE_BITS).view(np.float64)
    return edges[:-1] + (places[:, None] + 1) / 2 * np.diff(edges)


@intrinsic
def look_up(typing: Any, table: Any, numbers: Any) -> Any:
    """The table's three functions at each lane's number."""
    result = types.UniTuple(WIDE_LANES, 3)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        from numba.core import cgutils  # Numba may move it, which must not break our own import.

        coefficients = context.make_array(table)(context, builder, arguments[0]).data
        rows, places = (cgutils.alloca_once_value(builder, lanes) for lanes in _rows_and_places(builder, arguments[1]))
        outputs = [cgutils.alloca_once(builder, WIDE) for _ in range(3)]
        # A loop over the lanes reads each row in order. Gathering it across the lanes would take many more loads.
        with cgutils.for_range(builder, ir.IntType(64)(LANES)) as loop:
            row, place = (builder.load(_lane(builder, lanes, loop.index)) for lanes in (rows, places))
            values = _horner(builder, coefficients, row, place)
            for function, output in enumerate(outputs):
                builder.store(builder.extract_element(values, INDEX(function)), _lane(builder, output, loop.index))
        return context.make_tuple(builder, result, [builder.load(output) for output in outputs])

    return result(table, WIDE_LANES), emit


def _rows_and_places(builder: Any, numbers: Any) -> tuple[Any, Any]:
    def integers(value: int) -> Any:
        return _INTEGERS([value] * LANES)

    bits = builder.bitcast(numbers, _INTEGERS)
    rows = builder.sub(builder.lshr(bits, integers(_PLACE_BITS)), integers(_FIRST_KEY - PIECE_ROWS.start))
    for beyond, limit in (("<", integers(PIECE_ROWS.start - 1)), (">", integers(PIECE_ROWS.stop))):
        rows = builder.select(builder.icmp_signed(beyond, rows, limit), limit, rows)
    rows = builder.select(builder.icmp_signed("==", bits, integers(0)), integers(ZERO_ROW), rows)
    # Under the exponent of 2, the remaining bits make a number between 2 and 4, which is u + 3.
    mantissas = builder.shl(builder.and_(bits, integers(2**_PLACE_BITS - 1)), integers(_PIECE_BITS))
    shifted = builder.bitcast(builder.or_(mantissas, integers(1024 << 52)), WIDE)
    return rows, builder.fsub(shifted, WIDE([3.0] * LANES))


def _lane(builder: Any, lanes: Any, index: Any) -> Any:
    """The address of one lane of a vector on the stack."""
    return builder.gep(builder.bitcast(lanes, lanes.type.pointee.element.as_pointer()), [index])


def _horner(builder: Any, coefficients: Any, row: Any, place: Any) -> Any:
    kind = ir.VectorType(ir.DoubleType(), FUNCTIONS)
    start = builder.gep(builder.bitcast(coefficients, kind.as_pointer()), [builder.mul(row, row.type(COEFFICIENTS))])
    u = broadcast(builder, place, kind)
    total, *lower = (builder.load(builder.gep(start, [INDEX(k)]), align=8) for k in reversed(range(COEFFICIENTS)))
    for coefficient in lower:
        total = builder.fadd(builder.fmul(total, u, flags=("contract",)), coefficient, flags=("contract",))
    return total
