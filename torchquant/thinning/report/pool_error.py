"""How far the weighted pool itself is from the target, which no summary of it can improve on."""

import math

import numpy as np
import torch
from torch import Tensor

from torchquant._support.columns import by_rows, sorted_columns
from torchquant.diagnostics.convergence import Convergence, diagnose
from torchquant.diagnostics.effective_size import kish_size
from torchquant.draws.draws import Draws, Variables
from torchquant.thinning.pooling import evenly
from torchquant.thinning.recipe import PooledMeasure
from torchquant.thinning.whitening import WIDE


class PoolError:
    """From the `[n, d]` variables at the pool. An error is a squared error in a mean, over the quantity's variance.

    It holds only numbers, so that it can be saved with a selection.
    """

    _bias_in_means = math.inf  # in what an earlier release saved

    def __init__(self, draws: Draws, measure: PooledMeasure, variables: Tensor) -> None:
        self.distinct, self.size = _without_copies(variables, measure.weights)
        self._bias = measure.squared_bias
        self._worst_bias = max([self._bias, *(verdict.worst**2 for verdict in measure.verdicts)])
        self._bias_in_means = max((verdict.in_means for verdict in measure.verdicts), default=0.0)
        self._chains: tuple[Tensor, ...] = ()  # of places in the pool. Weighted draws have none
        if draws.weights is None:
            starts = torch.searchsorted(measure.pool, torch.tensor(draws.chain_lengths).cumsum(0))
            self._chains = torch.arange(len(measure.pool)).tensor_split(starts[:-1])

    def diagnose(self, values: Tensor) -> Convergence:
        """Of other quantities, from their `[n, k]` values at the pool."""
        return diagnose(Variables([""] * values.shape[1], values.__getitem__), self._chains)

    @property
    def spares_means(self) -> bool:
        """Whether the check found the means nearer the target than some other statistic, as in a mean-field fit."""
        return self._bias_in_means < self._worst_bias

    def given(self, effective_sizes: Tensor, singled_out: bool = False, linear: Tensor | float = 0.0) -> Tensor:
        """The errors of quantities with these sizes. One that is `singled_out` may have the worst bias seen.

        The share of a quantity's variance that is `linear` in the draws has only the bias of the means.
        """
        sampling = 1 / effective_sizes.nan_to_num(math.inf).clamp_max(self.size)
        # The bias that a check measures includes the sampling error, so take the greater and not the sum.
        bias = self._worst_bias if singled_out else self._bias
        return sampling.clamp_min(bias - linear * max(0.0, bias - self._bias_in_means))


def _without_copies(values: Tensor, weights: Tensor) -> tuple[int, float]:
    """The number of distinct rows, and the effective size of the weights once copies share theirs.

    Independent draws of a discrete or rounded quantity are often equal, and do not count as copies.
    """
    mixing = torch.from_numpy(np.random.default_rng(0).standard_normal(values.shape[1]))
    ranges = values.amax(0) - values.amin(0)
    varying = ranges.nonzero()[:, 0]
    factors = torch.where(ranges > 0, mixing / ranges, 0)
    keys, rows = by_rows(lambda rows: ((rows - values[0]) * factors).sum(1), values).unique(return_inverse=True)
    if 1 < len(keys) < len(values) and _lie_on_a_grid(values[:, varying[evenly(len(varying), WIDE)]]):
        return len(values), kish_size(weights)
    return len(keys), kish_size(torch.bincount(rows, weights))


def _lie_on_a_grid(values: Tensor) -> bool:
    """On a grid, the least gap is near the median gap. Among k continuous values it is about 1 / k of it."""
    gaps = sorted_columns(values).diff()
    gaps = gaps.masked_fill(gaps == 0, math.nan)
    ratios = gaps.nanmedian(1).values / gaps.nan_to_num(math.inf).amin(1)
    return not (ratios > (~gaps.isnan()).sum(1).sqrt()).any()
