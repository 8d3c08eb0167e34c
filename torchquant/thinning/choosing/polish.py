"""A few swaps that bring a summary's worst errors within a tolerance.

An MMD lowers the errors on average, but a tolerance is on the worst, and a tail quantile rests on just two draws.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchquant.thinning.normal_scores import TAILS
from torchquant.thinning.report.errors import Marginals

MAX_SHARE = 0.25  # of the draws, that may be swapped: the rest keep the joint distribution right
MAX_TRIALS = 256  # draws for which a replacement is sought, which bounds the time that a large summary takes
REPLACEMENTS = 512  # that are tried for each of them, drawn at random from the pool
MIN_GAIN = 0.03  # of the loss. A swap that gains less would waste one of the few that are allowed
POWER = 4  # of each error in the loss, so that the worst count most


class Polisher:
    """Works on places in a pool of `[n, k]` values, whose errors should be within the `[k]` that are `allowed`."""

    def __init__(self, target: Marginals, values: Tensor, weights: Tensor, allowed: Tensor) -> None:
        self._varying = target.sd > 0
        self._standard = target.in_deviations(values - target.mean)[:, self._varying]
        self._tails = target.in_deviations(target.tails - target.mean)[:, self._varying]
        self._allowed = allowed[self._varying]
        self._usable = (weights > 0).nonzero()[:, 0]

    def worst_error(self, places: Tensor) -> float:
        """As a multiple of what is allowed."""
        errors = self._errors(places[1:], places[:1])
        return float(errors.max()) if errors.numel() else 0.0

    def polished(self, places: Tensor, held: int, random: np.random.Generator) -> Tensor:
        """The first `held` places stay."""
        places = places.clone()
        swaps = 0
        for trial in (held + random.permutation(len(places) - held))[:MAX_TRIALS].tolist():
            if swaps >= MAX_SHARE * len(places) or self.worst_error(places) <= 1:
                break
            offered = self._usable[torch.from_numpy(random.integers(len(self._usable), size=REPLACEMENTS))]
            offered = torch.cat([places[trial, None], offered[~torch.isin(offered, places)]])
            rest = torch.cat([places[:trial], places[trial + 1 :]])
            losses = self._errors(rest, offered).pow(POWER).sum((0, 2))
            if losses.min() < (1 - MIN_GAIN) * losses[0]:
                places[trial] = offered[losses.argmin()]
                swaps += 1
        return places

    def _errors(self, rest: Tensor, additions: Tensor) -> Tensor:
        """`[statistics, additions, k]` errors of the draws at `rest` together with each addition."""
        size = len(rest) + 1
        kept = self._standard[rest]
        added = self._standard[additions]
        mean = (kept.sum(0) + added) / size
        sd = ((kept.square().sum(0) + added.square()) / size - mean.square()).clamp_min(0).sqrt()
        beyond = kept.new_full((1, kept.shape[1]), math.inf)
        ordered = torch.cat([-beyond, kept.sort(0).values, beyond])

        def order_statistic(rank: int) -> Tensor:
            return added.clamp(ordered[rank], ordered[rank + 1])

        # People will check with either convention: for the deviation, and for quantiles Hazen's or NumPy's default.
        errors = [mean, sd - 1, sd * math.sqrt(size / max(1, size - 1)) - 1]
        for probability, tail in zip(TAILS, self._tails, strict=True):
            for rank in (probability * size - 0.5, probability * (size - 1)):
                errors.append(_interpolated(order_statistic, min(max(rank, 0), size - 1)) - tail)
        return torch.stack(errors).abs() / self._allowed


def _interpolated(at: Callable[[int], Tensor], rank: float) -> Tensor:
    return at(math.floor(rank)).lerp(at(math.ceil(rank)), rank % 1)
