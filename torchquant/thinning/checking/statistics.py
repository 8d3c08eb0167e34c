"""The statistics on which a pool is checked."""

import torch
from torch import Tensor

from torchquant._support.columns import mean_and_spread, weighted_sum
from torchquant.diagnostics.effective_size import standard_errors
from torchquant.thinning.normal_scores import TAILS, NormalScores
from torchquant.thinning.pooling import evenly

COLUMNS = 32  # that are checked for being typical, and as many for having moved most. More would only cost time
KINDS = ("mean", "spread", "lower tail", "upper tail", "middle half")


def columns_to_check(points: Tensor, before: Tensor, after: Tensor) -> Tensor:
    """The columns that vary. If there are many, a spread of them and those that the weights change most."""
    mean, spread = mean_and_spread(points, before, points[0])
    varying = (spread > 0).nonzero()[:, 0]
    shifts = weighted_sum(after - before, lambda rows: (rows - mean) / spread, points)
    stretches = weighted_sum(after - before, lambda rows: ((rows - mean) / spread).square(), points)
    moved = (shifts.square() + stretches.square() / 2)[varying].argsort(descending=True, stable=True)
    return varying[torch.cat([moved[:COLUMNS], evenly(len(varying), COLUMNS)]).unique()]


class Statistics:
    """Functions of each of some columns: its normal score z, z², and whether it is in a tail or the middle half.

    They are fitted to weighted `[n, d]` draws, over which each has mean 0 and variance 1. Being functions of ranks,
    they mean the same in the user's own space, and no outlier can dominate them.
    """

    def __init__(self, points: Tensor, weights: Tensor, columns: Tensor) -> None:
        self.columns = columns
        self._normal_scores = NormalScores(points[:, columns], weights)
        raw = self._raw(points)
        self._mean, spread = mean_and_spread(raw, weights, raw[0])
        self._scale = torch.where(spread > 0, 1 / spread, 0)
        self.at_pool = (raw - self._mean) * self._scale

    def __call__(self, points: Tensor) -> Tensor:
        """`[n, kinds × columns]` values, one kind after another."""
        return (self._raw(points) - self._mean) * self._scale

    def _raw(self, points: Tensor) -> Tensor:
        scores = self._normal_scores(points[:, self.columns])
        low, high, quartile = torch.special.ndtri(scores.new_tensor([*TAILS, 3 / 4]))
        return torch.cat([scores, scores.square(), scores < low, scores > high, scores.abs() < quartile], dim=1)

    def shift(self, weights: Tensor) -> float:
        """The most that other weights move any statistic, in Monte Carlo errors of its plain mean over the pool."""
        errors = standard_errors(self.at_pool)
        # These estimates are noisy, and the lowest of many would cause a false alarm, so none may be below the median.
        return float((weights @ self.at_pool / errors.clamp_min(errors.median())).nan_to_num(0).abs().max())
