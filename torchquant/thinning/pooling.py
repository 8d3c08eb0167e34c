"""A pool of draws small enough to work on, weighted to stand for a longer run."""

import numpy as np
import torch
from torch import Tensor

from torchquant._support.columns import by_rows
from torchquant._support.points import as_weights
from torchquant._support.tiles import tiles
from torchquant.draws.table import Rows
from torchquant.thinning.whitening import WIDE, whitening_for
from torchquant.weights.continuous import balance

NO_WEIGHT = 1e-9  # of the mean weight. Lighter draws, such as nested sampling's first, would only clutter the pool
STRETCHES = 16  # into which a run is cut when parts of it are compared. Each is then longer than most chains' memory


def rows_of(values: Rows, which: Tensor | slice) -> Tensor:
    """Some rows in float64 on the CPU, where the recipe works. They may be the user's own, so never write to them."""
    if isinstance(which, Tensor) and len(which) == len(values) and bool((which.diff() == 1).all()):
        which = slice(None)  # a slice avoids copying every row
    return values[which].cpu().double().contiguous()


def evenly(count: int, size: int) -> Tensor:
    """The middles of `size` equal stretches of `count` places, or all of them."""
    size = min(size, count)
    return (2 * torch.arange(size, device="cpu") + 1) * count // (2 * size)


def alternate_stretches(count: int) -> Tensor:
    """A mask of half of a run, in long stretches, so that few draws have neighbours in the other half."""
    return torch.arange(count) * STRETCHES // count % 2 == 0


def spread_over(indices: Tensor, count: int, random: np.random.Generator) -> Tensor:
    """At most `count` of the indices, one from each equal stretch, at random so that no cycle is followed."""
    if len(indices) <= count:
        return indices
    edges = np.arange(count + 1, dtype=np.int64) * len(indices) // count
    return indices[random.integers(edges[:-1], edges[1:])]


def systematic(weights: Tensor, count: int, random: np.random.Generator) -> Tensor:
    """`count` indices in order, each about as often as its weight says."""
    levels = (torch.arange(count, dtype=weights.dtype) + random.random()) / count
    return torch.searchsorted(weights.cumsum(0), levels).clamp_max(len(weights) - 1)


def resampled(weights: Tensor, count: int, random: np.random.Generator) -> tuple[Tensor, Tensor]:
    """About `count` distinct indices at most, with weights that keep them unbiased (Fearnhead and Clifford, 2003)."""
    indices = (weights > NO_WEIGHT / len(weights)).nonzero()[:, 0]
    weights = weights[indices]
    if len(indices) > count:
        # A draw is kept with chance min(1, weight / threshold), and these add up to the count. If the k heaviest are
        # certain, the threshold is the others' weight over count − k, and the right k gives the least threshold.
        others = weights.sort().values.cumsum(0)[-count:]
        threshold = float((others / torch.arange(1, count + 1)).min())
        expected = (weights / threshold).clamp_max(1).cumsum(0) + random.random()
        kept = expected.floor().diff(prepend=expected.new_zeros(1)) > 0
        indices = indices[kept]
        weights = weights[kept].clamp_min(threshold)
    return indices, weights / weights.sum()


def match_moments(pool: Tensor, draws: Rows, kept: Tensor) -> Tensor:
    """Weights near uniform that give the pool the means and variances of all the `kept` draws."""
    if len(pool) == kept.sum():
        return as_weights(None, pool)
    whitening = whitening_for(pool)
    shift = torch.zeros_like(whitening.mean)
    squares = torch.zeros_like(whitening.mean)
    for tile in tiles(*draws.shape):
        rows = rows_of(draws, tile)[kept[tile]]
        shift += (rows - whitening.mean).sum(0)
        squares += whitening.squares(rows).sum(0)
    wanted = torch.cat([whitening.whiten(whitening.mean[None] + shift / kept.sum())[0], squares / kept.sum()])
    gaps = by_rows(lambda x: torch.cat([whitening.whiten(x), whitening.squares(x)], dim=1) - wanted, pool)
    wide = whitening.rank > WIDE
    ridge = gaps.shape[1] if wide else 1  # matching thousands of moments exactly would take wild weights
    return balance(gaps, pool.new_full((len(pool),), ridge), iterative=wide)
