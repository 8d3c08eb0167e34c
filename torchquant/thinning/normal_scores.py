"""Quantiles of weighted draws, and the map that gives each column a standard normal distribution."""

import torch
from torch import Tensor

from torchquant._support.columns import by_columns, sort_rows, transposed
from torchquant._support.tiles import tiles

TAILS = (0.05, 0.95)  # the ends of the 90% interval, which Stan and Pyro print by default
_KNOTS = 65  # quantiles between which the map is linear, a tenth of a standard deviation apart
REACH = 3.2  # in standard deviations: a few thousand draws say little of what lies beyond


def quantiles(draws: Tensor, weights: Tensor, probabilities: Tensor) -> Tensor:
    """The `[q, d]` quantiles of `[n, d]` draws, with each draw's weight centred on it (Hazen's rule)."""
    return by_columns(lambda columns: _quantiles(columns, weights, probabilities), draws)


def _quantiles(draws: Tensor, weights: Tensor, probabilities: Tensor) -> Tensor:
    columns = transposed(draws)
    if not weights.all():
        columns, weights = columns[:, weights > 0], weights[weights > 0]
    ordered, order = sort_rows(columns)
    masses = weights.expand_as(order).gather(1, order)
    levels = masses.cumsum(1).sub_(masses, alpha=0.5)
    return interpolate(probabilities.expand(len(ordered), -1).contiguous(), levels, ordered.to(levels), right=False).T


class NormalScores:
    """x ↦ Φ⁻¹(F(x)) in each column, for the distribution F of weighted `[n, d]` draws. It ignores skew and scale."""

    def __init__(self, draws: Tensor, weights: Tensor) -> None:
        levels = torch.linspace(-REACH, REACH, _KNOTS, dtype=draws.dtype, device=draws.device)
        found = quantiles(draws, weights, torch.cat([torch.special.ndtr(levels), draws.new_tensor(TAILS)]))
        self._knots = found[:_KNOTS].T.contiguous()
        self.tail_quantiles = found[_KNOTS:].clone()  # a report needs these, and would otherwise sort again
        self._levels = levels.expand_as(self._knots)

    def __call__(self, draws: Tensor) -> Tensor:
        return torch.cat([self._of(draws, tile) for tile in tiles(draws.shape[1], len(draws))], dim=1)

    def inverse(self, scores: Tensor) -> Tensor:
        """The `[q, d]` values that have these `[q]` scores in each column."""
        wanted = scores.expand(len(self._knots), -1).contiguous()
        return interpolate(wanted, self._levels.contiguous(), self._knots, right=False).T

    def covariances(self, means: Tensor) -> Tensor:
        """Of each column with its normal scores, by quadrature over the knots."""
        levels = self._levels[0]
        return (self._knots - means[:, None]) @ (levels * (-levels.square() / 2).softmax(0))

    def of_columns(self, draws: Tensor, which: Tensor) -> Tensor:
        """The scores of some of the draws' columns."""
        return torch.cat([self._of(draws, which[tile]) for tile in tiles(len(which), len(draws))], dim=1)

    def _of(self, draws: Tensor, tile: Tensor | slice) -> Tensor:
        columns = draws[:, tile].T.contiguous()
        knots = self._knots[tile].to(draws)
        levels = self._levels[tile].to(draws)
        within = interpolate(columns, knots, levels, right=False)
        if (knots.diff() == 0).any():  # the two sides then differ, and their mean is the middle rank
            within = (within + interpolate(columns, knots, levels, right=True)) / 2
        return (within + _beyond(columns, knots)).T


def interpolate(x: Tensor, xs: Tensor, ys: Tensor, right: bool) -> Tensor:
    """Linear interpolation along each row, constant beyond the ends."""
    stretch = torch.searchsorted(xs, x.detach(), right=right)  # The first and the last lie beyond the ends.
    starts, start_values = (torch.cat([values[:, :1], values], dim=1) for values in (xs, ys))
    widths, rises = (torch.nn.functional.pad(values.diff(), (1, 1)) for values in (xs, ys))
    shares = (x.clamp(xs[:, :1], xs[:, -1:]) - starts.gather(1, stretch)) / widths.where(widths > 0, 1).gather(
        1, stretch
    )
    return start_values.gather(1, stretch).addcmul(shares, rises.gather(1, stretch))


def _beyond(columns: Tensor, knots: Tensor) -> Tensor:
    """How far past the end knots. It grows slowly, so that an outlier is seen as one but does not swamp the rest."""
    deviation = (knots[:, -1:] - knots[:, :1]) / (2 * REACH)
    excess = (columns - columns.clamp(knots[:, :1], knots[:, -1:])) / torch.where(deviation > 0, deviation, 1)
    return excess.abs().log1p().copysign(excess)
