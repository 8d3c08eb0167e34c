"""Checking a pool with its scores alone: Stein functions that the weights were not fitted to, on held-out draws."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchquant._support.columns import by_rows, mean_and_spread, transposed, weighted_sum
from torchquant._support.linear_algebra import nearest_rows
from torchquant._support.tiles import tiles
from torchquant.thinning.checking.statistics import KINDS, Statistics
from torchquant.thinning.checking.tilt import Tilt, Tilted, matching_coefficients
from torchquant.thinning.normal_scores import quantiles
from torchquant.thinning.pooling import alternate_stretches

KNOTS = (0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99)  # quantiles, between which test functions are linear
FEW_DRAWS = 512  # in a half, which cost too little to leave any out


class HeldOut(NamedTuple):
    """At each draw of a pool, the weight and the tilt that were fitted to the other half of the pool."""

    weights: Tensor
    tilted: Tilted


def hold_out(points: Tensor, scores: Tensor, prior: Tensor, weights: Tensor, statistics: Statistics) -> HeldOut:
    """Carry the correction of each half of the pool over to the other, so that no weight rests on its own score."""
    ranks = statistics.at_pool[:, : len(statistics.columns)]
    shapes = torch.cat([ranks**power for power in range(1, 5)], dim=1)
    carried = torch.empty_like(prior)
    tilted = prior.new_empty(len(Tilted._fields), len(prior))
    values = torch.empty_like(prior)
    for own, other in _halves(len(points)):
        before, after = _normalised(prior[other]), _normalised(weights[other])
        tilt = Tilt(points[other], before, after)
        unseen = tilt.at(points[own], scores[own])
        values[own], values[other] = unseen.values, tilt.fitted
        # The halves' tilts differ by a constant, which must not separate their draws.
        tilted[:, own] = torch.stack(unseen._replace(values=unseen.values - values.median()))

        # A quadratic has no skew, so each column's first four moments are matched too.
        features = torch.cat([values[:, None], shapes], dim=1)
        logs = features @ matching_coefficients(features[other], before, after)
        logs = logs[own].clamp_max(logs[other].max())  # a draw beyond all that were fitted must not outweigh them
        carried[own] = (prior[own].log() + logs).softmax(0) * prior[own].sum()

    # The tilt's residual is partly noise. The part that neighbouring draws share depends on position, so keep it.
    missed = weights - carried
    return HeldOut(carried + _shared_by_neighbours(missed, ranks) * missed, Tilted(*tilted))


def _shared_by_neighbours(residuals: Tensor, positions: Tensor) -> Tensor:
    """The slope of the residual at a draw's nearest neighbour in the other half on the draw's own residual."""
    pairs = []
    for own, other in _halves(len(residuals)):
        # The largest quarter of the residuals hold most of their variance, so only those need a neighbour.
        largest = residuals[own].abs().argsort(descending=True, stable=True)[: max(FEW_DRAWS, len(residuals) // 8)]
        nearest = nearest_rows(positions[own][largest], positions[other], 1)[1][:, 0]
        pairs.append(torch.stack([residuals[own][largest], residuals[other][nearest]]))
    at_draws, at_neighbours = torch.cat(pairs, dim=1)
    return (at_draws @ at_neighbours / (at_draws @ at_draws)).nan_to_num(0).clamp(0, 1)


def stein_terms(points: Tensor, scores: Tensor, weights: Tensor, statistics: Statistics) -> Tensor:
    """Terms whose means are the statistics' under the target. No weight may depend on the noise in its own score.

    Along one column x, let δ be the log of the target's density over that of the weighted draws. For any function φ,
    integration by parts gives E[φ′ + φ s] = E[φ δ′], where s is the score along that column. Fitting δ′ to these
    equations is score matching (Hyvärinen, 2005). To first order, the mean of f under the target is then
    E[f] + cov(f, δ). No score is ever squared, so noise in the scores widens the error but does not bias the estimate.
    """
    mean, spread = mean_and_spread(points, weights, points[0])
    units = spread.where(spread > 0, torch.inf)
    points = by_rows(lambda rows: (rows - mean).div_(units), points)
    values = points[:, statistics.columns]
    slopes = _marginal_scores(points, scores, spread, weights, statistics.columns)
    functions = statistics.at_pool.unflatten(1, (len(KINDS), -1))
    adjusted = torch.cat(
        [
            functions[..., tile] + _first_order_terms(values[:, tile], slopes[:, tile], functions[..., tile], weights)
            for tile in tiles(values.shape[1], len(values) * len(KNOTS))
        ],
        dim=2,
    ).flatten(1)
    mean = weights @ adjusted
    return mean + len(weights) * weights[:, None] * (adjusted - mean)


def _marginal_scores(points: Tensor, scores: Tensor, spread: Tensor, weights: Tensor, columns: Tensor) -> Tensor:
    """The score along each of some columns, as the others follow by their regression on it.

    That is as valid as the column's own score, and far less noisy. The regression is fitted to the other half. The
    points have been divided by their `spread`, and the result is in the same units.
    """
    halves = _halves(len(points))
    regressions = [_regressions(points, weights, other, columns) for _, other in halves]
    # With more columns than draws, a regression is mostly noise, which would pass for an error. So it is shrunk until
    # its noise is about that of one score. Columns that are collinear have short scores, and add little.
    reach = weighted_sum(weights, lambda rows: (rows * spread).square_(), scores).clamp_max(1)
    excess = (reach @ (regressions[0] - regressions[1]).square() / 2 - 1).relu()
    slopes = scores[:, columns] * spread[columns]
    for (own, _), others in zip(halves, regressions, strict=True):
        trust = 1 - (excess / (reach @ others.square())).nan_to_num(0).clamp_max(1)
        slopes[own] += (scores @ (spread[:, None] * trust * others))[own]
    return slopes


def _regressions(points: Tensor, weights: Tensor, among: Tensor, columns: Tensor) -> Tensor:
    """The `[d, k]` slopes of every other column on each of some, `among` a mask of the points."""
    weights = torch.zeros_like(weights).masked_scatter_(among, _normalised(weights[among]))
    values = points[:, columns]
    terms = weights[:, None] * (values - weights @ values)
    covariances = points.T @ terms - torch.outer(weights @ points, terms.sum(0))
    slopes = (covariances / covariances[columns].diagonal()).nan_to_num(0, 0, 0)
    slopes[columns, torch.arange(len(columns))] = 0
    return slopes


def _first_order_terms(values: Tensor, slopes: Tensor, functions: Tensor, weights: Tensor) -> Tensor:
    """Each draw's term in cov(f, δ), for `[n, k]` values and slopes and `[n, kinds, k]` functions f."""
    knots = quantiles(values, weights, values.new_tensor(KNOTS)).T[..., None]
    width = (knots[:, -1:] - knots[:, :1]).clamp_min(torch.finfo(torch.float32).tiny)
    values, slopes = (transposed(each)[:, None] for each in (values, slopes))  # From here on, draws come last.
    values, knots, slopes = (values - knots[:, :1]) / width, (knots - knots[:, :1]) / width, slopes * width

    # The test functions φ are the constant one, and a ramp between each pair of knots. δ is a sum of their integrals.
    beyond = (values - knots[:, :-1]).relu_()
    ramps = beyond.minimum(knots.diff(dim=1))
    on_ramp = beyond.sign().sub_((beyond >= knots.diff(dim=1)).to(beyond)).relu_()
    tests = torch.cat([torch.ones_like(values), ramps], dim=1)
    integrals = torch.cat([values, beyond.sub_(ramps, alpha=0.5).mul_(ramps)], dim=1)
    stein = torch.cat([slopes, on_ramp.addcmul_(ramps, slopes)], dim=1)

    functions = functions.permute(2, 1, 0).contiguous()
    covariances = (functions - (functions @ weights)[..., None]).mul_(weights) @ integrals.mT
    inverse = torch.linalg.pinv((tests * weights) @ tests.mT, hermitian=True)
    return (covariances @ inverse @ stein).permute(2, 1, 0)


def _halves(count: int) -> list[tuple[Tensor, Tensor]]:
    first = alternate_stretches(count)
    return [(first, ~first), (~first, first)]


def _normalised(weights: Tensor) -> Tensor:
    weights = weights.clamp_min(torch.finfo(torch.float32).tiny)  # a half may have been given no weight at all
    return weights / weights.sum()
