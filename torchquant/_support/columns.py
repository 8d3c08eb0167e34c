"""Work on `[n, d]` arrays on the CPU, a few rows or columns at a time, so that no temporary is as large as they are."""

import math
from collections.abc import Callable
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from torchquant._support.private_apis import is_inside_transform
from torchquant._support.tiles import TILE_ELEMENTS, tiles

_MIN_ROWS = 128  # to a tile, so that reading what was fitted to each column is a small part of the work


def by_columns(function: Callable[[Tensor], Tensor], array: Tensor) -> Tensor:
    """For a function that treats each column alone, and has them as the last dimension of its result."""
    return torch.cat([function(array[:, tile]) for tile in tiles(array.shape[1], len(array))], dim=-1)


def by_rows(function: Callable[[Tensor], Tensor], array: Tensor) -> Tensor:
    """For a function that treats each row alone."""
    first, *rest = tiles(max(1, len(array)), 1, max(_MIN_ROWS, TILE_ELEMENTS // array.shape[1]))
    head = function(array[first])
    if not rest:
        return head.contiguous()
    result = _empty(head, (len(array), *head.shape[1:]))
    result[first] = head
    for tile in rest:
        result[tile] = function(array[tile])
    return result


def _empty(like: Tensor, shape: tuple[int, ...]) -> Tensor:
    """NumPy asks for huge pages and torch does not. Faulting small ones in takes longer than filling them."""
    if like.device.type != "cpu" or is_inside_transform(like):
        return like.new_empty(shape)
    return torch.from_numpy(np.empty(math.prod(shape) * like.element_size(), np.uint8)).view(like.dtype).view(shape)


def weighted_sum(weights: Tensor, function: Callable[..., Tensor], *arrays: Tensor) -> Tensor:
    """`weights @ function(*arrays)`, for a function that treats each row alone."""
    parts = (weights[tile] @ function(*(array[tile] for array in arrays)) for tile in tiles(*arrays[0].shape))
    return reduce(Tensor.add_, parts)


def mean_and_spread(values: Tensor, weights: Tensor, origin: Tensor) -> tuple[Tensor, Tensor]:
    """Each column's weighted mean and deviation. `origin` is a row, so that a constant comes out exactly constant."""
    mean = origin + weighted_sum(weights, lambda rows: rows - origin, values)
    spread = weighted_sum(weights, lambda rows: (rows - mean).square_(), values).sqrt()
    # A square may have overflowed or underflowed, so extreme columns are done again in units of their own.
    extreme = (spread.nan_to_num(0).log().abs() > math.log(torch.finfo(spread.dtype).max) / 4).nonzero()[:, 0]
    if len(extreme):
        unit = weighted_sum(weights, lambda rows: (rows[:, extreme] - mean[extreme]).abs_(), values)
        scaled = weighted_sum(weights, lambda rows: ((rows[:, extreme] - mean[extreme]) / unit).square_(), values)
        spread[extreme] = torch.where(unit > 0, unit * scaled.sqrt(), 0)
    return mean, spread


def joined_columns(blocks: list[Tensor]) -> Tensor:
    return torch.cat(blocks, dim=1, out=_empty(blocks[0], (len(blocks[0]), sum(block.shape[1] for block in blocks))))


def transposed(columns: Tensor) -> Tensor:
    """A few columns of a wide array, as contiguous rows. They are gathered first, so as to be turned in the cache."""
    return columns.contiguous().T.contiguous()


def sorted_columns(values: Tensor) -> Tensor:
    """Each column in order, as a row. NumPy's sort is vectorised, and several times quicker than torch's."""
    return torch.from_numpy(np.sort(transposed(values).numpy()))


def sort_rows(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Each row in order, with the places that its values came from. Ties come in any order."""
    # Sorting is much quicker than finding an order, so each value carries its place in its last few bits.
    places, bits = np.arange(rows.shape[1]), rows.double().numpy().view(np.int64)
    last_bits = (1 << rows.shape[1].bit_length()) - 1
    keys = bits >> 63
    keys &= np.iinfo(np.int64).max
    keys ^= bits  # The bits of negative numbers are flipped, so that the integers are in the order of the values.
    keys &= ~last_bits
    keys |= places
    keys.sort()
    order = torch.from_numpy(np.bitwise_and(keys, last_bits, out=keys))
    ordered = rows.gather(1, order).numpy()
    for row in np.flatnonzero(~(ordered[:, 1:] >= ordered[:, :-1]).all(1)):  # Some differed only in those bits.
        again = np.argsort(ordered[row], kind="stable")
        keys[row], ordered[row] = keys[row, again], ordered[row, again]
    return torch.from_numpy(ordered), order
