"""A function's values at every pooled draw, predicted from its runs at the chosen ones.

The values are warped, the Gaussian process is fitted to them, and a link corrects what the warp left.
"""

import torch
from torch import Tensor

from torchquant._support.columns import mean_and_spread
from torchquant._support.points import as_weights
from torchquant.thinning.estimating.link import Link
from torchquant.thinning.estimating.process import Process
from torchquant.thinning.estimating.warps import best_warp

MIN_TIES = 3  # equal runs that show a value to have a probability of its own, as a count or a floor has
MIN_ATOM = 0.05  # of the runs, since rounding alone makes ties among many
TRUST = 0.6  # in the link, which a few outlying runs can mislead. The rest of its correction is counted as doubt


class Emulation:
    """Of `[m, k]` values, from the rows that are `known`. The others are NaN, or repeat a known draw.

    Its attributes have a row for each function, on a warped scale on which the known runs have mean 0 and deviation 1.
    """

    def __init__(self, process: Process, values: Tensor, known: Tensor) -> None:
        process = process.given_only(known)
        self.known, self.failed = known, values[:, 0].isnan()
        self.atoms = values.new_zeros(values.T.shape, dtype=torch.bool)
        self.atoms[:, known] = _are_atoms(values[known].T.contiguous())

        # A heavy tail drags the mean so far from the bulk that no pole would be placed near enough.
        self._median, self._spread = values[known].quantile(0.5, dim=0), _standardised(values, known)[2]
        standard = ((values - self._median) / self._spread).nan_to_num(0, 0, 0)
        # Losing a tail mimics a bound, and under any warp that magnifies an atom the likelihood has no limit.
        doubts = torch.where(self.atoms.any(1), torch.inf, self.failed.sum().double())
        self._warp = best_warp(standard, process, doubts)
        runs, self._warped_mean, self._warped_spread = _standardised(self._warp(standard), known)
        self.at_pool, held_out = (found.T.contiguous() for found in process.predict(runs))

        self._link = Link(held_out[:, known], (runs.T - held_out)[:, known])
        corrections = self._link(held_out)[0]
        corrections[:, known] = self._link.held_out
        self.held_out = held_out + TRUST * corrections  # each run, as the others predict it
        self.runs = torch.where(self.failed, self.held_out, runs.T)
        self.residuals = (self.runs - self.held_out)[:, known]
        self.typical_miss = self.residuals.square().mean(1, keepdim=True).sqrt()

    def linked(self, predictions: Tensor) -> tuple[Tensor, Tensor]:
        """Predictions like those `at_pool` with the link's correction, and the variance of that correction."""
        corrections, variances = self._link(predictions)
        return predictions + TRUST * corrections, variances + (1 - TRUST) * corrections.square()

    def unwarped(self, values: Tensor) -> Tensor:
        """`[..., k, n]` values on the functions' own scales."""
        return (
            self._median + self._spread * self._warp.inverse(self._warped_mean + self._warped_spread * values.mT)
        ).mT


def _standardised(values: Tensor, known: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """With zero for a NaN and for a constant."""
    mean, spread = mean_and_spread(values[known], as_weights(None, values[known]), values[known][0])
    return ((values - mean) / spread).nan_to_num(0, 0, 0), mean, spread


def _are_atoms(rows: Tensor) -> Tensor:
    ordered = rows.sort().values
    ties = torch.searchsorted(ordered, rows, right=True) - torch.searchsorted(ordered, rows)
    return ties >= max(MIN_TIES, MIN_ATOM * rows.shape[1])
