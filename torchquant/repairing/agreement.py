"""What many short chains are worth, from how well they agree.

The chains are independent, so the variance of their own means gives the error of the mean over all of them, however
slowly each mixes. This is the idea of the nested R-hat (Margossian et al., 2024). Chains that never leave their starts
are worth one draw each, so to be worth several each they must have mixed.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchquant._support.columns import by_columns, mean_and_spread
from torchquant._support.points import as_weights
from torchquant.diagnostics.effective_size import critical_value

GOAL = 1000  # independent draws
SD_ERROR = 0.05  # the most, relative to a deviation. A thousand draws meet it unless the kurtosis is over 11
TAIL = 0.02  # of the draws, at each end of a column
FURTHEST = 12  # draws in a column, at which the power of its tail is read
LEAST_POWER = 4.5  # by which a density must fall with distance. Under 5, its kurtosis is infinite
MOST_REFUSED = 0.6  # of the transitions in a tail. A place that is hard to leave is as hard to reach


class Agreement(NamedTuple):
    """For each column. A constant is worth infinitely many draws."""

    worth: Tensor  # in independent draws, for the worse of the mean and the mean distance from it
    sd_error: Tensor  # the standard error of the logarithm of the deviation
    refused: Tensor  # the share of transitions whose steps were too long, in the worse tail
    chains: int

    @property
    def slow(self) -> Tensor:
        """An estimated variance is off by √(2 / chains), and the worst of k by about √(2 log k) times that."""
        statistics = 2 * max(1, int(self.worth.isfinite().sum()))
        return ~(self.worth * (1 + 2 * math.sqrt(math.log(statistics) / self.chains)) >= GOAL)

    @property
    def narrowing(self) -> Tensor:
        return self.refused > MOST_REFUSED


def agreement(values: Tensor, refusals: Tensor) -> Agreement:
    """From `[draws, chains, k]` values, and the `[draws, chains]` mask of the refused transitions."""
    length, chains, width = values.shape
    limit = critical_value(2 * width)

    def of_columns(columns: Tensor) -> Tensor:
        z = _standardised(columns)
        errors = [_squared_error(f.view(length, chains, -1), limit) for f in (z, _standardised(z.abs()))]
        sd_error = z.square().view(length, chains, -1).mean(0).std(0) / (2 * math.sqrt(chains))
        ends = [z.topk(math.ceil(TAIL * len(z)), 0, largest, sorted=False).indices for largest in (True, False)]
        refused = torch.maximum(*(refusals.flatten()[end].double().mean(0) for end in ends)) * z.any(0)
        worth = torch.where(z.any(0), (1 / torch.maximum(*errors)).clamp_max(len(z)), math.inf)
        return torch.stack([worth, sd_error, refused])

    worth, sd_error, refused = by_columns(of_columns, values.flatten(0, 1))
    return Agreement(worth, sd_error, refused, chains)


def heavy_tails(found: Agreement, positions: Tensor, scores: Tensor) -> Tensor:
    """A mask of the columns whose deviation cannot be trusted, from `[n, d]` positions and their scores.

    A run that has not yet met the far draws of a heavy tail has a small standard error and too small a deviation. Its
    scores still show the tail: where a density falls as |x − μ| to the power −a, −(x − μ) s = a.
    """
    mean, spread = mean_and_spread(positions, as_weights(None, positions), positions[0])
    distances, places = (positions - mean).abs_().topk(min(FURTHEST, len(positions)), 0, sorted=False)
    powers = (mean - positions.gather(0, places)) * scores.gather(0, places)
    return (found.sd_error > SD_ERROR) | ((distances > 3 * spread) & (powers > 0) & (powers < LEAST_POWER)).all(0)


def _standardised(values: Tensor) -> Tensor:
    mean, spread = mean_and_spread(values, as_weights(None, values), values[0])
    return torch.where(spread == 0, 0, (values - mean) / spread)


def _squared_error(values: Tensor, limit: float) -> Tensor:
    """Of the mean. Chains that are all still drifting one way agree with each other, so a clear drift counts too."""
    chains, half = values.shape[1], max(1, len(values) // 2)
    changes = values[-half:].mean(0) - values[:half].mean(0)
    drift = changes.mean(0).square()
    return values.mean(0).var(0) / chains + drift * (drift > limit**2 * changes.var(0) / chains)
