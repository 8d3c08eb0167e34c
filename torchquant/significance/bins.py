"""The kernel's mean over each pair of bins, where a bin is a group of draws that a test resamples as one unit.

    means[a, b] = mean of k(xᵢ, xⱼ) over i in bin a and j in bin b

Every resampled statistic is a quadratic form in this small matrix. So the kernel is evaluated in one pass over the
pairs of draws, a tile at a time, however many resamples follow.
"""

import math
from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchquant._support.progress import track
from torchquant._support.tiles import tile_elements, tiles
from torchquant.engine.problem import not_finite
from torchquant.engine.tiled import TiledEvaluator

# A `RowsAt` maps `[m]` indices on the CPU to the `[m, width]` rows that the kernel is evaluated on.
RowsAt = Callable[[Tensor], Tensor]


@np.errstate(all="ignore")
def bin_means(evaluator: TiledEvaluator, rows_at: RowsAt, bins: Sequence[ndarray], progress: bool | None) -> ndarray:
    """Return the `[bins, bins]` kernel means. Each bin is a non-empty array of indices for `rows_at`.

    NumPy's floating-point warnings are silenced, because a result that is not finite raises an error at the end.
    """
    indices = torch.from_numpy(np.concatenate(bins))
    sizes = np.array([len(members) for members in bins])
    labels = np.repeat(np.arange(len(bins)), sizes)
    sums = np.zeros((len(bins), len(bins)))
    strips = list(tiles(len(indices), 1, math.isqrt(tile_elements(evaluator.device))))
    # A strip is a range of draws that forms one side of a tile. Each bin's draws are adjacent, so a strip is described
    # by the bins that it meets and the position at which each starts.
    runs = [np.unique(labels[strip], return_index=True) for strip in strips]
    pairs = combinations_with_replacement(range(len(strips)), 2)
    for _ in track(range(math.comb(len(strips) + 1, 2)), "Summing the kernel", progress):
        i, j = next(pairs)
        others = rows_at(indices[strips[j]])
        # Each strip's first tile is on the diagonal, so its rows are read here and reused for its other tiles.
        if i == j:
            rows = others
        (row_bins, row_starts), (column_bins, column_starts) = runs[i], runs[j]
        tile_sums = _block_sums(evaluator.matrix(rows, others), row_starts, column_starts)
        # Only the upper triangle is computed. Adding the transpose below would count diagonal tiles twice.
        share = 0.5 if i == j else 1.0
        sums[np.ix_(row_bins, column_bins)] += share * tile_sums
    means = (sums + sums.T) / np.outer(sizes, sizes)
    if not np.isfinite(means).all():
        raise not_finite()
    return means


def _block_sums(values: Tensor, row_starts: ndarray, column_starts: ndarray) -> ndarray:
    """Return the sum of each block of a matrix. On an accelerator, only these sums are sent to the host."""
    if values.is_cpu:
        by_columns = np.add.reduceat(values.double().numpy(), column_starts, axis=1)
        return np.add.reduceat(by_columns, row_starts, axis=0)
    # Matrix products give the same rounding on every run, which scattered additions on an accelerator do not.
    down, across = _membership(row_starts, values), _membership(column_starts, values.T)
    return (down @ values @ across.T).cpu().double().numpy()


def _membership(starts: ndarray, rows: Tensor) -> Tensor:
    """Return the `[blocks, n]` matrix that is one where a row is in a block, and otherwise zero."""
    edges = torch.from_numpy(np.append(starts, len(rows))).to(rows.device)[:, None]
    positions = torch.arange(len(rows), device=rows.device)
    return ((edges[:-1] <= positions) & (positions < edges[1:])).to(rows.dtype)


def discrepancy(means: ndarray, masses: ndarray) -> float:
    """Return the MMD or KSD, √(Σ masses[a] masses[b] means[a, b]), where `masses` are the bins' signed weights."""
    # A matrix product would use BLAS, whose rounding depends on the number of threads.
    squared = (np.outer(masses, masses) * means).sum()
    return math.sqrt(max(0.0, squared))
