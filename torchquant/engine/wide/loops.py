"""The compiled loops. Rows are stored one after another, and a kernel is Σ scale × φ(metric × t) over its members."""

from typing import Any

import numpy as np
from numpy import ndarray

from torchquant._native.compilation import compiled, inlined, inlined_sum
from torchquant._native.lanes import LANES, load_cached, magnitude, spread, store
from torchquant._native.threads import claim
from torchquant.engine.fused.sweeps import GROUP, built_in_profile

_CLOSE = 1 / 64  # a squared gap this small, beside the squared lengths, has lost too many digits in a product
_UNDERFLOW = 1e-25  # counts as part of every squared length, so that a lean outweighs whatever float32 underflows


@inlined_sum
def _squared_gap(x: ndarray, y: ndarray, inverse_lengths: ndarray | None) -> float:
    total = 0.0
    for j in range(len(x)):
        gap = np.float64(x[j]) - y[j]
        if inverse_lengths is not None:  # This is settled at compilation.
            gap *= inverse_lengths[j]
        total += gap * gap
    return total


@inlined_sum
def _dot(x: ndarray, y: ndarray) -> float:
    total = 0.0
    for j in range(len(x)):
        total += np.float64(x[j]) * y[j]
    return total


@inlined
def _values(members: ndarray, t: Any, lean: Any) -> Any:
    """The kernel for lanes of squared distances, with each member raised by the share `lean` of its size."""
    total = 0.0 * lean
    for member in members:
        value = member.scale * built_in_profile(member, member.metric * t)[0]
        total += value + lean * magnitude(value)
    return total


@compiled
def fill_column(
    thread: int,
    shares: ndarray,
    members: ndarray,
    rows: ndarray,
    point: ndarray,
    inverse_lengths: ndarray | None,
    out: ndarray,
) -> None:
    """The kernel between each row and one point, from their differences in float64. `out` has whole groups."""
    group = claim(thread, shares)
    while group >= 0:
        first = group * GROUP
        for i in range(first, min(first + GROUP, len(rows))):
            out[i] = _squared_gap(rows[i], point, inverse_lengths)
        for i in range(first, first + GROUP, LANES):
            store(out, i, _values(members, load_cached(out, i), spread(0.0)))
        group = claim(thread, shares)


@compiled
def standardise(
    rows: ndarray, centre: ndarray, inverse_lengths: ndarray, out: ndarray, squared_lengths: ndarray
) -> None:
    for i in range(len(rows)):
        row, standard = rows[i], out[i]
        for j in range(len(row)):
            standard[j] = (row[j] - centre[j]) * inverse_lengths[j]
        squared_lengths[i] = _dot(standard, standard)


@compiled
def finish_tile(
    members: ndarray,
    x: ndarray,
    y: ndarray,
    x_lengths: ndarray,
    y_lengths: ndarray,
    distance_leans: ndarray,
    value_leans: ndarray,
    tile: ndarray,
) -> None:
    """Turn the products of standardised rows into kernel values, in place. The rows `y` fill whole lanes.

    Each column's squared distances are lowered by its lean, as a share of the squared lengths, and every profile falls
    with distance. In float64 the close pairs are done again by differences.
    """
    zero, underflow, closeness = tile.dtype.type(0), tile.dtype.type(_UNDERFLOW), tile.dtype.type(_CLOSE)
    for i in range(len(x)):
        row, own, close = tile[i], x_lengths[i], False
        for j in range(len(row)):
            lengths = own + y_lengths[j]
            t = lengths - distance_leans[j] * (lengths + underflow) - (row[j] + row[j])
            row[j] = zero if t < zero else t
            close |= not t >= closeness * lengths
        if close and tile.itemsize == 8:
            for j in range(len(row)):
                if not row[j] >= closeness * (own + y_lengths[j]):
                    row[j] = _squared_gap(x[i], y[j], None)
        for j in range(0, len(row), LANES * 8 // tile.itemsize):
            store(row, j, _values(members, load_cached(row, j), load_cached(value_leans, j)))


@compiled
def weighted_sums(tile: ndarray, x_weights: ndarray, y_weights: ndarray, by_row: ndarray, by_column: ndarray) -> None:
    """In float64. `by_column` is left alone if there are no `x_weights`."""
    for i in range(len(tile)):
        row = tile[i]
        by_row[i] = _dot(y_weights, row)
        if len(x_weights):
            for j in range(len(by_column)):
                by_column[j] += x_weights[i] * row[j]
