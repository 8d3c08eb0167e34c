"""Ways to evaluate a function of pairs of rows in bounded memory."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchquant._support.fallbacks import Attempt, plain_torch_only
from torchquant._support.tiles import TILE_ELEMENTS, concatenated, tile_elements, tiles

_CANCELLATION = 1e-4  # a squared gap this small, beside the squared lengths, has lost four digits
_DIAGONAL_BLOCK = 64  # a block wastes 63 values in 64, and saves as many calls


class ExactDistances(TorchFunctionMode):
    """Stops `torch.cdist` in a user's kernel from expanding the square, which loses everything far from the origin."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is torch.cdist:
            args, kwargs = args[:3], {**(kwargs or {}), "compute_mode": "donot_use_mm_for_euclid_dist"}
        return func(*args, **(kwargs or {}))


def all_pairs(function: Callable[[Tensor, Tensor], Tensor], x: Tensor, y: Tensor) -> Tensor:
    """The `[n, m]` matrix of a function that broadcasts over leading dimensions."""
    row_tiles = tiles(len(x), y.numel(), tile_elements(x.device))
    return concatenated([function(x[tile, None], y[None]) for tile in row_tiles])


def matched_pairs(matrix: Callable[[Tensor, Tensor], Tensor], x: Tensor, y: Tensor) -> Tensor:
    """The `[n]` diagonal of a function that returns a whole matrix."""
    if not plain_torch_only():
        with Attempt("matched pairs", "in blocks", RuntimeError):  # A real fault is raised again below.
            rows_each = tile_elements(x.device) // x.shape[1] + 1
            return torch.vmap(lambda a, b: matrix(a[None], b[None])[0, 0], chunk_size=rows_each)(x, y)
    side = _DIAGONAL_BLOCK * math.isqrt(tile_elements(x.device) // TILE_ELEMENTS)
    return torch.cat([matrix(x[tile], y[tile]).diagonal().clone() for tile in tiles(len(x), 1, side)])


def gap_products(a_x: Tensor, a_y: Tensor, b_x: Tensor, b_y: Tensor) -> Tensor:
    """(aᵢ − aⱼ)·(bᵢ − bⱼ) for all pairs, by matrix products. It cancels badly at `close_pairs`."""
    return (a_x * b_x).sum(1)[:, None] + (a_y * b_y).sum(1) - torch.cat([a_x, b_x], 1) @ torch.cat([b_y, a_y], 1).T


def close_pairs(x: Tensor, y: Tensor, squared_gaps: Tensor) -> Tensor:
    """Whether `gap_products` has lost too many digits, for each pair."""
    squared_lengths = x.square().sum(1)[:, None] + y.square().sum(1)
    return squared_gaps <= _CANCELLATION * squared_lengths
