"""Pareto smoothed importance sampling (Vehtari, Simpson, Gelman, Yao and Gabry, 2024)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

MIN_TAIL = 5  # ratios. Fewer say nothing of the shape of a tail


class Smoothed(NamedTuple):
    weights: Tensor  # they sum to one
    pareto_k: float  # the shape of the ratios' upper tail. Their moments of order 1 / k and above are infinite

    @property
    def limit(self) -> float:
        """The paper's threshold on k, above which the weights cannot be trusted."""
        return min(0.7, 1 - 1 / math.log10(max(10, len(self.weights))))


def pareto_smooth(log_ratios: Tensor) -> Smoothed:
    """Replace the largest of n importance ratios by the quantiles of a generalised Pareto distribution fitted to them.

    The tail is the largest min(n / 5, 3√n).
    """
    ratios = (log_ratios - log_ratios.max()).exp()
    count = math.ceil(min(len(ratios) / 5, 3 * math.sqrt(len(ratios))))
    ordered, order = ratios.sort()
    cutoff = ordered[max(0, len(ratios) - count - 1)]
    tail = ordered > cutoff.clamp_min(torch.finfo(ratios.dtype).tiny)
    if tail.sum() < MIN_TAIL:
        # Either the largest ratios are equal, as for an exact guide, or a few of them dwarf all the others.
        return Smoothed(ratios / ratios.sum(), -math.inf if count >= MIN_TAIL and cutoff > 1 / 2 else math.inf)
    shape, scale = _fit_pareto(ordered[tail] - cutoff)
    levels = (torch.arange(int(tail.sum()), dtype=ratios.dtype) + 0.5) / tail.sum()
    ratios[order[tail]] = (cutoff + scale * ((1 - levels) ** -shape - 1) / shape).clamp_max(1)
    return Smoothed(ratios / ratios.sum(), shape)


def _fit_pareto(excesses: Tensor) -> tuple[float, float]:
    """The shape k and scale σ for sorted values, by the posterior mean of θ = −k / σ (Zhang and Stephens, 2009).

    Given θ, the likeliest shape is the mean of log(1 − θx). The grid of θ holds the quantiles of their prior.
    """
    count = len(excesses)
    points = 30 + math.isqrt(count)
    quartile = excesses[(count + 2) // 4 - 1]
    places = torch.arange(points, dtype=excesses.dtype) + 0.5
    grid = 1 / excesses[-1] + (1 - (points / places).sqrt()) / (3 * quartile)
    shapes = torch.outer(-grid, excesses).log1p().mean(1)
    theta = (count * ((-grid / shapes).log() - shapes - 1)).softmax(0) @ grid
    shape = float((-theta * excesses).log1p().mean())
    # Vehtari et al. shrink the shape towards 1/2, by a prior that is worth ten values.
    return (count * shape + 5) / (count + 10), -shape / float(theta)
