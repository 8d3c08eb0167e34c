"""The parts of the kernel that are sums over columns, as inner products of features, which BLAS is quick at."""

from collections.abc import Iterable, Iterator

import numpy as np
import torch
from torch import Tensor

from torchquant._support.columns import by_rows
from torchquant._support.tiles import tiles
from torchquant.thinning.kernel import Part
from torchquant.thinning.normal_scores import REACH

STEPS = 1024  # step functions for all of a part's columns together, which makes them one tile
MAX_STEPS = 62  # for one column, which spaces them a tenth of a standard deviation apart
TILE_WIDTH = 1024  # features that are multiplied at once: enough to keep BLAS busy, and few enough to stay in cache
_EXACT_LENGTH = 4000  # a little under 2¹², so that no sum of products of two rows' whole numbers reaches 2²⁴


class Linear:
    """The features of a linear part, at `[n, k]` values."""

    def __init__(self, part: Part, values: Tensor) -> None:
        self._features = scaled_features(part, values, part.scale**0.5)

    def at(self, places: Tensor) -> Iterator[Tensor]:
        """The features of some rows, a tile of columns at a time."""
        for tile in tiles(self._features.shape[1], 1, TILE_WIDTH):
            yield self._features[places, tile]


class Steps:
    """Nearly the features of a part in −‖x − y‖₁, since |x − y| is the integral of (1[x > t] − 1[y > t])² over t."""

    def __init__(self, part: Part, values: Tensor) -> None:
        assert part.quantiles is not None
        count = min(MAX_STEPS, max(2, STEPS // values.shape[1]))
        count -= (count - 2) % 4  # with 2, 6, 10, … steps, two are always near the 5% and 95% quantiles
        marks = part.quantiles(torch.linspace(-REACH, REACH, 2 * count + 1, dtype=values.dtype))
        self._values = values
        self._thresholds = marks[1::2].contiguous()
        self._heights = (2 * part.scale * part.features(marks[::2]).diff(dim=0).clamp_min(0)).sqrt().float()

    def at(self, places: Tensor) -> Iterator[Tensor]:
        for tile in tiles(self._values.shape[1], len(self._thresholds), TILE_WIDTH):
            above = self._values[places, tile].numpy()[:, None] > self._thresholds[:, tile].numpy()
            yield torch.from_numpy(above * self._heights[:, tile].numpy()).flatten(1)


def scaled_features(part: Part, values: Tensor, factor: float) -> Tensor:
    return by_rows(lambda rows: (part.features(rows) * factor).float(), values)


def side_by_side(blocks: Iterable[Tensor]) -> Iterator[Tensor]:
    """The same columns, with narrow blocks joined, since each product writes a whole Gram matrix."""
    waiting: list[Tensor] = []
    for block in blocks:
        if waiting and sum(other.shape[1] for other in [*waiting, block]) > TILE_WIDTH:
            yield torch.cat(waiting, dim=1)
            waiting = []
        waiting.append(block)
    yield torch.cat(waiting, dim=1)


def rounded(features: Tensor) -> tuple[Tensor, Tensor]:
    """Whole numbers in float32, and the unit of each row.

    Their products are as quick as any in float32, but exact, so they are the same on any number of threads.
    """
    units = (features.norm(dim=1) / _EXACT_LENGTH).clamp_min(torch.finfo(torch.float32).tiny)
    return (features / units[:, None]).round_(), units


def whole_products(first: Tensor, second: Tensor) -> Tensor:
    """All the inner products of two sets of `rounded` rows, without their units."""
    # NumPy halves the work of a matrix times its own transpose, and has no setting that lowers the precision.
    return torch.from_numpy(np.matmul(first.numpy(), second.numpy().T))
