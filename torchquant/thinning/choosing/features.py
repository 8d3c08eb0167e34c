"""The parts of the kernel that are sums over columns, as products of features, which matrix multiplication is quick at."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchquant._support.tiles import tiles
from torchquant.thinning.normal_scores import quantiles

STEPS = 2048  # for all of a part's columns together
MAX_STEPS = 126  # for one column
TILE_WIDTH = 1024  # features
_REACH = 3.2  # in standard deviations: with 2, 6, 10, … steps, two are always near the 5% and 95% quantiles
_EXACT_LENGTH = 4000  # a little under 2¹², so that no sum of products of two rows' whole numbers reaches 2²⁴


class Linear:
    """The features of `scale × xᵀy`, for `[n, k]` values."""

    def __init__(self, values: Tensor, scale: float) -> None:
        self._values = values
        self._root = scale**0.5

    def at(self, places: Tensor) -> Iterator[Tensor]:
        """The features of some rows, a tile of columns at a time."""
        for tile in tiles(self._values.shape[1], 1, TILE_WIDTH):
            yield self._values[places, tile] * self._root


class Steps:
    """Nearly the features of `−scale × ‖x − y‖₁`, since |x − y| is the integral of (1[x > t] − 1[y > t])² over t."""

    def __init__(self, values: Tensor, scale: float, weights: Tensor) -> None:
        count = min(MAX_STEPS, max(2, STEPS // values.shape[1]))
        count -= (count - 2) % 4
        levels = torch.special.ndtr(torch.linspace(-_REACH, _REACH, 2 * count + 1, dtype=weights.dtype))
        marks = quantiles(values[: len(weights)], weights, levels).T
        self._values = values
        self._thresholds = marks[:, 1::2].to(values)
        self._heights = (2 * scale * marks[:, ::2].diff().clamp_min(0)).sqrt().to(values)

    def at(self, places: Tensor) -> Iterator[Tensor]:
        for tile in tiles(*self._thresholds.shape, TILE_WIDTH):
            values = self._values[places, tile]
            steps = zip(self._thresholds[tile].T, self._heights[tile].T, strict=True)
            yield torch.cat([(values > threshold) * height for threshold, height in steps], dim=1)


def rounded(features: Tensor) -> tuple[Tensor, Tensor]:
    """Whole numbers in float32, and the unit of each row.

    Their products are as quick as any in float32, but exact, so they are the same on any number of threads.
    """
    units = (features.norm(dim=1) / _EXACT_LENGTH).clamp_min(torch.finfo(torch.float32).tiny)
    return (features / units[:, None]).round_().float(), units.double()


def products(first: tuple[Tensor, Tensor], second: tuple[Tensor, Tensor]) -> Tensor:
    """All the inner products of two sets of `rounded` rows."""
    # NumPy halves the work if the two are the same, and has no setting that lowers the precision.
    whole = torch.from_numpy(np.matmul(first[0].numpy(), second[0].numpy().T))
    return whole.double().mul_(first[1][:, None]).mul_(second[1])
