"""A test resamples whole bins of draws, so all that it needs of the kernel is its mean over each pair of bins.

    means[a, b] = mean of k(xᵢ, xⱼ) over i in bin a and j in bin b

That takes one pass over the pairs, a tile at a time, however many resamples follow.
"""

import math
from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchquant._support.progress import track
from torchquant._support.tiles import tiles
from torchquant.engine.problem import not_finite
from torchquant.engine.tiled import TiledEvaluator

RowsAt = Callable[[Tensor], Tensor]  # from `[m]` indices on the CPU to `[m, width]` rows

_TILE_SIDE = 512  # a tile stays in the processor's caches


@np.errstate(all="ignore")  # what is not finite is refused at the end
def bin_means(evaluator: TiledEvaluator, rows_at: RowsAt, bins: Sequence[ndarray], progress: bool | None) -> ndarray:
    """The `[bins, bins]` means. Each bin holds at least one index."""
    indices = torch.from_numpy(np.concatenate(bins))
    sizes = np.array([len(members) for members in bins])
    labels = np.repeat(np.arange(len(bins)), sizes)
    sums = np.zeros((len(bins), len(bins)))
    strips = list(tiles(len(indices), 1, _TILE_SIDE))
    runs = [np.unique(labels[strip], return_index=True) for strip in strips]  # each strip's bins, and where they start
    pairs = combinations_with_replacement(range(len(strips)), 2)
    for _ in track(range(math.comb(len(strips) + 1, 2)), "Summing the kernel", progress):
        i, j = next(pairs)
        others = rows_at(indices[strips[j]])
        if i == j:  # the first tile of each strip
            rows = others
        values = evaluator.matrix(rows, others).cpu().double().numpy()
        (row_bins, row_starts), (column_bins, column_starts) = runs[i], runs[j]
        tile_sums = np.add.reduceat(np.add.reduceat(values, column_starts, axis=1), row_starts, axis=0)
        share = 0.5 if i == j else 1.0  # the transpose is added below
        sums[np.ix_(row_bins, column_bins)] += share * tile_sums
    means = (sums + sums.T) / np.outer(sizes, sizes)
    if not np.isfinite(means).all():
        raise not_finite()
    return means


def discrepancy(means: ndarray, masses: ndarray) -> float:
    """The kernel's norm of the measure that gives each bin its signed mass."""
    squared = (np.outer(masses, masses) * means).sum()  # not by BLAS, whose rounding depends on its threads
    return math.sqrt(max(0.0, squared))
