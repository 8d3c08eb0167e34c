"""How well a few equally weighted draws match a weighted pool, variable by variable."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchquant._support.points import as_weights
from torchquant.thinning.columns import by_columns, mean_and_spread
from torchquant.thinning.normal_scores import quantiles

TAILS = (0.05, 0.95)
_ALL = slice(None)


class Errors(NamedTuple):
    """Each variable's errors, in the target's standard deviations. They are zero for a constant."""

    mean: Tensor
    sd: Tensor
    quantile: Tensor  # the worse of the two tails
    worth: float  # the number of independent draws from the target that would do as well on the worst of these


class Marginals:
    """The means, deviations and tail quantiles of weighted `[n, k]` values."""

    def __init__(self, values: Tensor, weights: Tensor) -> None:
        self._values = values
        self._weights = weights
        self.mean, self.sd = mean_and_spread(values, weights, values[weights.argmax()])
        self.tails = quantiles(values, weights, values.new_tensor(TAILS))

    def in_deviations(self, differences: Tensor) -> Tensor:
        return torch.where(self.sd > 0, differences / self.sd, 0)

    def errors_of(self, values: Tensor, wanted: list[int] | slice = _ALL) -> Errors:
        """The worth is of the `wanted` columns."""
        summary = Marginals(values, as_weights(None, values))
        mean = self.in_deviations(summary.mean - self.mean)
        sd = self.in_deviations(summary.sd - self.sd)
        quantile = self.in_deviations(summary.tails - self.tails).abs().amax(0)

        # Each statistic's squared error, divided by its variance for one independent draw.
        kurtosis = by_columns(self._kurtosis, self._values, self.mean[None], self.sd[None])
        tail_errors = torch.stack([self._rank_error(*pair) for pair in zip(summary.tails, TAILS, strict=True)])
        relative = (mean.square(), 4 * sd.square() / (kurtosis - 1).clamp_min(0.5), tail_errors.mean(0))
        worst = max(float(errors[wanted][self.sd[wanted] > 0].mean().nan_to_num(0)) for errors in relative)
        return Errors(mean.abs(), sd.abs(), quantile, 1 / worst if worst else torch.inf)

    def _kurtosis(self, values: Tensor, mean: Tensor, sd: Tensor) -> Tensor:
        return self._weights @ torch.where(sd > 0, (values - mean) / sd, 0).square().square()

    def _rank_error(self, quantile: Tensor, probability: float) -> Tensor:
        below = by_columns(lambda x, limit: self._weights @ (x < limit).double(), self._values, quantile[None])
        up_to = by_columns(lambda x, limit: self._weights @ (x <= limit).double(), self._values, quantile[None])
        miss = (below - probability).clamp_min(0) + (probability - up_to).clamp_min(0)
        return miss.square() / (probability * (1 - probability))
