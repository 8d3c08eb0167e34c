"""Quantile functions, each held as a row of its values at the normal scores `SCORES`."""

import math

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from torchquant._support.columns import sort_rows
from torchquant.thinning.normal_scores import interpolate

SCORES = torch.linspace(-5, 5, 501, dtype=torch.float64, device="cpu")
SECANT = 1.0  # in normal scores: the stretch over which a slope is measured, since few values make a curve jagged
EXTRAPOLATION = 0.4  # the standard error of a tail beyond the last value, as a share of the distance that it is carried


def at(curves: Tensor, scores: Tensor) -> Tensor:
    """The `[k, q]` values of the curves at `[q]` or `[k, q]` scores."""
    return interpolate(scores.expand(len(curves), -1).contiguous(), _grid(curves), curves, right=False)


def chances_above(curves: Tensor, thresholds: Tensor) -> Tensor:
    scores = interpolate(thresholds.expand(len(curves), -1).contiguous(), curves, _grid(curves), right=True)
    return torch.where(scores.abs() < SCORES[-1], ndtr(-scores), scores < 0)


def _grid(curves: Tensor) -> Tensor:
    return SCORES.expand_as(curves).contiguous()


def through(scores: Tensor, values: Tensor) -> Tensor:
    """The curves through `[k, n]` values at rising scores, and level beyond them."""
    wanted = SCORES.expand(len(values), -1).contiguous()
    return interpolate(wanted, scores.expand_as(values).contiguous(), values, right=False)


def curves_of(values: Tensor, weights: Tensor) -> Tensor:
    """Of `[k, n]` weighted values, by Hazen's rule, with normal tails beyond the first and the last."""
    values, order = sort_rows(values[:, weights > 0])
    masses = weights[weights > 0][order]
    scores = ndtri((masses.cumsum(1) - masses / 2).clamp(0, 1)).clamp(SCORES[0], SCORES[-1])
    return with_normal_tails(through(scores, values), scores[:, :1], scores[:, -1:])


def with_normal_tails(curves: Tensor, first: Tensor, last: Tensor) -> Tensor:
    """The curves, carried on straight beyond the scores `first` and `last`."""
    below = at(curves, first).lerp(at(curves, first + SECANT), (SCORES - first) / SECANT)
    above = at(curves, last).lerp(at(curves, last - SECANT), (last - SCORES) / SECANT)
    return torch.where(first > SCORES, below, torch.where(last < SCORES, above, curves))


def slopes(curves: Tensor) -> Tensor:
    middles = SCORES.clamp(SCORES[0] + SECANT, SCORES[-1] - SECANT)
    return (at(curves, middles + SECANT) - at(curves, middles - SECANT)) / (2 * SECANT)


def sampling_errors(sizes: Tensor) -> Tensor:
    """Of the quantiles of so many standard normal draws: √(p (1 − p) / size) / φ, as far out as the last draw."""
    scores = SCORES.abs().minimum(-ndtri(0.5 / sizes.clamp_min(2)))
    within = (2 * math.pi * ndtr(scores) * ndtr(-scores) / sizes).sqrt() * (scores.square() / 2).exp()
    return within + EXTRAPOLATION * (SCORES.abs() - scores)
