"""How dense the target is at each draw, so that a summary has its share of typical and of outlying ones."""

import torch
from torch import Tensor

from torchquant._support.columns import mean_and_spread
from torchquant._support.linear_algebra import nearest_rows
from torchquant._support.tiles import tiles
from torchquant.draws.draws import Draws
from torchquant.thinning.pooling import evenly, rows_of
from torchquant.thinning.whitening import SAMPLE, WIDE

NEIGHBOURS = 8  # over which a distance is averaged. Fewer are noisy, and more blur a funnel's neck


def density_guides(draws: Draws, offered: Tensor, points: Tensor, white: Tensor, weights: Tensor) -> Tensor:
    """`[n, k]` values that rise with the density at the `offered` draws, of which the first have `weights`."""
    guides = [crowding(white, len(weights))]
    if draws.density.scores is not None:
        points = points[:, : draws.table.shape[1]]  # discrete sites have no scores
        mean, spread = mean_and_spread(points[: len(weights)], weights, points[0])
        products, lengths = points.new_empty(2, len(points))
        for tile in tiles(*points.shape):
            scores = rows_of(draws.density.scores, offered[tile])
            products[tile] = ((points[tile] - mean) * scores).sum(1)  # for a Gaussian, this is twice the log density
            lengths[tile] = (scores * spread).square().sum(1)  # this grows away from each of several modes
        guides += [products, -lengths]
    elif draws.density.values is not None:
        guides.append(draws.density.values[offered].nan_to_num())
    return torch.stack(guides, dim=1)


def crowding(white: Tensor, pooled: int) -> Tensor:
    """How close each draw is to its nearest neighbours among the first `pooled`."""
    # Wide draws are about equally far apart, so more neighbours to choose from would tell little.
    landmarks = white[evenly(pooled, SAMPLE if white.shape[1] <= WIDE else SAMPLE // 2)]
    count = min(NEIGHBOURS, len(landmarks))
    distances, _ = nearest_rows(white, landmarks, count)
    return -distances[:, count // 4 :].mean(1)  # the nearest are skipped, since one may be the draw itself
