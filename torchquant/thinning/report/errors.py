"""How well a few draws match a weighted pool, variable by variable."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchquant._support.columns import mean_and_spread, sorted_columns, weighted_sum
from torchquant._support.points import as_weights
from torchquant._support.tiles import tiles
from torchquant.thinning.normal_scores import TAILS, quantiles
from torchquant.thinning.whitening import SAMPLE, by_weight, whitening_for

PLANES = 128  # for each size of event, which gives its mean squared error to about an eighth
EVENTS = (0.025, 0.1, 0.35)  # their typical probabilities, from the end of a 95% interval to the bulk
_BEYOND_ROUNDING = 1e-9  # moves an edge off the draw that set it, so that all its copies fall on one side
_ALL = slice(None)


class MarginalErrors(NamedTuple):
    """Each variable's errors, in the target's standard deviations. They are zero for a constant."""

    mean: Tensor
    sd: Tensor
    quantile: Tensor  # the worse of the two tails
    worth: float  # the number of independent draws from the target that would do as well on the worst of these


class Marginals:
    """The means, deviations and tail quantiles of weighted `[n, k]` values. The `tails` may be known already."""

    def __init__(self, values: Tensor, weights: Tensor, tails: Tensor | None = None) -> None:
        if tails is not None:
            self.tails = tails
        self._values = values
        self._weights = weights
        self.mean, self.sd = mean_and_spread(values, weights, values[weights.argmax()])

    @cached_property
    def tails(self) -> Tensor:
        return quantiles(self._values, self._weights, self._values.new_tensor(TAILS))

    def in_deviations(self, differences: Tensor) -> Tensor:
        return torch.where(self.sd > 0, differences / self.sd, 0)

    def errors_of(
        self, values: Tensor, wanted: list[int] | slice = _ALL, weights: Tensor | None = None
    ) -> MarginalErrors:
        """The worth is of the `wanted` columns. The `weights` of the values are equal by default."""
        summary = Marginals(values, as_weights(weights, values))
        mean = self.in_deviations(summary.mean - self.mean)
        sd = self.in_deviations(summary.sd - self.sd)
        quantile = self.in_deviations(summary.tails - self.tails).abs().amax(0)

        # Each statistic's squared error, divided by its variance for one independent draw.
        inverse_sd = self.in_deviations(torch.ones_like(self.sd))
        kurtosis = weighted_sum(
            self._weights, lambda x: (x - self.mean).mul_(inverse_sd).square_().square_(), self._values
        )
        tail_errors = torch.stack([self._rank_error(*pair) for pair in zip(summary.tails, TAILS, strict=True)])
        relative = (mean.square(), 4 * sd.square() / (kurtosis - 1).clamp_min(0.5), tail_errors.mean(0))
        worst = max(float(errors[wanted][self.sd[wanted] > 0].mean().nan_to_num(0)) for errors in relative)
        return MarginalErrors(mean.abs(), sd.abs(), quantile, 1 / worst if worst else torch.inf)

    def _rank_error(self, quantile: Tensor, probability: float) -> Tensor:
        below = weighted_sum(self._weights, lambda x: x.clone().lt_(quantile), self._values)
        up_to = weighted_sum(self._weights, lambda x: x.clone().le_(quantile), self._values)
        miss = (below - probability).clamp_min(0) + (probability - up_to).clamp_min(0)
        return miss.square() / (probability * (1 - probability))


def error_in_other_events(pool: Tensor, weights: Tensor, chosen: Tensor, chosen_weights: Tensor | None) -> float:
    """A summary's squared error in the probabilities of events that it was not chosen for, over that of one draw.

    Each event is that the `[n, d]` draws lie beyond a random plane. The worst of a few sizes of event counts.
    """
    whitening = whitening_for(pool, weights)
    random = np.random.default_rng(0)
    planes = torch.from_numpy(random.standard_normal((whitening.rank, PLANES)))
    sizes = torch.from_numpy(random.uniform(0.5, 1.5, (len(EVENTS), PLANES)) * np.array(EVENTS)[:, None])
    ordered = sorted_columns(whitening.whiten(pool[by_weight(weights, SAMPLE)]) @ planes)
    edges = ordered.gather(1, (sizes.T * ordered.shape[1]).long()).T + _BEYOND_ROUNDING

    def chances(rows: Tensor, shares: Tensor) -> Tensor:
        total = torch.zeros_like(edges)
        for tile in tiles(len(rows), max(PLANES, rows.shape[1])):
            along = whitening.whiten(rows[tile]) @ planes
            total += torch.stack([shares[tile] @ along.clone().le_(edge) for edge in edges])
        return total

    exact, found = chances(pool, weights), chances(chosen, as_weights(chosen_weights, chosen))
    return float(((found - exact).square() / (exact * (1 - exact)).clamp_min(1 / len(pool))).mean(1).max())
