"""Blocks of points, one in each of the short lanes, and their squared distances from other points.

A block is a `[columns, lanes]` array. Distances come from differences, so nothing cancels however close two points are.
"""

from typing import Any

import numpy as np
from numpy import ndarray

from torchquant._native.compilation import compiled, inlined
from torchquant._native.lanes import SHORT_BYTES, aligned_empty, load_short, short_zeros, store
from torchquant._native.threads import claim, in_parallel, most_threads

COPIED_COLUMNS = 16  # at a time, so that both sides of a transposition stay in the nearest cache
_CACHED_COLUMNS = 64  # of a block, which then stay in that cache while they meet every other point
_OTHERS = 64  # points that meet a block at a time


@inlined
def lane_count(array: ndarray) -> int:
    return SHORT_BYTES // array.itemsize


@inlined
def get(array: ndarray, row: int) -> Any:
    """One row of a `[rows, lanes]` array."""
    return load_short(array, row * lane_count(array))


@inlined
def put(array: ndarray, row: int, values: Any) -> None:
    store(array, row * lane_count(array), values)


@inlined
def fill_block(rows: ndarray, block: ndarray) -> None:
    """Copy a row into each lane. Any further lanes are zero."""
    for start in range(0, len(block), COPIED_COLUMNS):
        columns = range(np.uint64(start), np.uint64(min(start + COPIED_COLUMNS, len(block))))
        for j in columns:
            put(block, j, short_zeros(block))
        for lane in range(len(rows)):
            for j in columns:
                block[j, lane] = rows[lane, j]


@inlined
def squared_distances(block: ndarray, others: ndarray, out: ndarray) -> None:
    """Four others at a time, so that no addition waits for the one before. `out` needs room for a whole last four."""
    last = len(others) - 1
    for start in range(0, len(block), _CACHED_COLUMNS):
        for i in range(0, len(others), 4):
            a, b, c, d = others[i], others[min(i + 1, last)], others[min(i + 2, last)], others[min(i + 3, last)]
            to_a = to_b = to_c = to_d = short_zeros(block)
            for j in range(np.uint64(start), np.uint64(min(start + _CACHED_COLUMNS, len(block)))):
                column = get(block, j)
                to_a += _square(column - a[j])
                to_b += _square(column - b[j])
                to_c += _square(column - c[j])
                to_d += _square(column - d[j])
            for k, total in enumerate((to_a, to_b, to_c, to_d)):
                put(out, i + k, total + get(out, i + k) if start > 0 else total)


@inlined
def _square(values: Any) -> Any:
    return values * values


def all_squared_distances(sets: ndarray) -> ndarray:
    """Of contiguous `[sets, n, d]` points, each set's ‖xᵢ − xⱼ‖² for i < j, shuffled among some infinities."""
    _, count, width = sets.shape
    lanes = SHORT_BYTES // sets.itemsize
    blocks = -(-count // lanes)
    out = aligned_empty(len(sets), lanes * blocks * (blocks + 1) // 2, lanes, dtype=sets.dtype)
    spaces = aligned_empty(most_threads(len(sets) * blocks), width, lanes, dtype=sets.dtype)
    in_parallel(_meet_earlier_rows, len(sets) * blocks, SHORT_BYTES // 8 * count * width // 2, sets, spaces, out)
    return out.reshape(len(sets), -1)


@compiled
def _meet_earlier_rows(thread: int, shares: ndarray, sets: ndarray, spaces: ndarray, out: ndarray) -> None:
    block = spaces[thread]
    lanes = lane_count(block)
    item = claim(thread, shares)
    while item >= 0:
        which, b = divmod(item, -(-sets.shape[1] // lanes))
        points, first, own = sets[which], b * lanes, out[which][lanes * b * (b + 1) // 2 :]
        rows = points[first : first + lanes]
        fill_block(rows, block)
        for start in range(0, first + len(rows), _OTHERS):
            squared_distances(block, points[start : min(start + _OTHERS, first + lanes)], own[start:])
        for lane in range(lanes):
            own[first + lane if lane < len(rows) else 0 : first + lanes, lane] = np.inf
        item = claim(thread, shares)
