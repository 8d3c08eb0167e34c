"""The Gaussian kernel's means under normal distributions, uniform boxes, and mixtures and products of them."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, MixtureSameFamily, MultivariateNormal, Normal, Uniform

from torchquant._support.tiles import tiles
from torchquant.kernels import GaussianKernel
from torchquant.kernels.lengthscale import divide
from torchquant.targets.registry import no_closed_form, register_kernel_mean

_NARROW = 1e-4  # lengthscales: a thinner box is its own midpoint to nine digits, and its exact formulae cancel

# For K components: their [n, K] means at points, and the [K, K] double integrals between them.
Integrals = tuple[Callable[[Tensor], Tensor], Tensor]


@register_kernel_mean(GaussianKernel, Normal)
@register_kernel_mean(GaussianKernel, MultivariateNormal)
@register_kernel_mean(GaussianKernel, Uniform)
@register_kernel_mean(GaussianKernel, Independent)
@register_kernel_mean(GaussianKernel, MixtureSameFamily)
def _gaussian_mean(kernel: GaussianKernel, distribution: Distribution, x: Tensor) -> tuple[Tensor, Tensor]:
    lengthscale = kernel.lengthscale.to(x)
    weights, components = _components(distribution, x)
    if len(weights) > 1 and lengthscale.ndim == 2:
        raise no_closed_form("GaussianKernel with a matrix lengthscale", distribution)
    # The rows of `weights` are independent factors of the target, each on its own share of the coordinates.
    shares = torch.arange(x.shape[1], device=x.device).chunk(len(weights))
    means: Any = 1
    total: Any = 1
    for factor, (columns, mix) in enumerate(zip(shares, weights, strict=True)):
        scale = lengthscale if lengthscale.ndim == 2 else lengthscale.expand(x.shape[1])[columns]
        at, between = _integrals(components, (*weights.shape, len(columns)), factor, scale)
        means = means * torch.cat([at(x[tile, columns]) @ mix for tile in tiles(len(x), len(mix) * len(columns))])
        total = total * (mix @ between @ mix)
    return means, total


def _components(distribution: Distribution, like: Tensor) -> tuple[Tensor, Distribution]:
    """Flatten a product of F mixtures into `[F, K]` weights and the distribution that holds the components."""
    weights = like.new_ones(1, 1)
    while isinstance(distribution, Independent | MixtureSameFamily):
        if isinstance(distribution, Independent):
            distribution = distribution.base_dist
            continue
        mixture, distribution = distribution, distribution.component_distribution
        if weights.numel() == 1:
            weights = like.new_ones(mixture.batch_shape.numel(), 1)
        if mixture.batch_shape.numel() != weights.numel():
            raise no_closed_form("GaussianKernel", mixture)
        mix = mixture.mixture_distribution.probs.to(like).expand(distribution.batch_shape)
        mix = mix / mix.sum(-1, keepdim=True)  # float32 probabilities sum to one only roughly
        weights = (weights.reshape(-1, 1) * mix.reshape(weights.numel(), -1)).reshape(len(weights), -1)
    if weights.numel() == 1 and isinstance(distribution, MultivariateNormal):
        weights = like.new_ones(distribution.batch_shape.numel(), 1)
    return weights, distribution


def _integrals(components: Distribution, shape: tuple[int, ...], factor: int, lengthscale: Tensor) -> Integrals:
    def parameter(values: Tensor, *trailing: int) -> Tensor:
        return values.to(lengthscale).reshape(*shape, *trailing)[factor]

    if isinstance(components, MultivariateNormal):
        return _correlated(parameter(components.loc), parameter(components.scale_tril, shape[-1]), lengthscale)
    if isinstance(components, Normal) and lengthscale.ndim == 2:
        return _correlated(parameter(components.loc), parameter(components.scale).diag_embed(), lengthscale)
    if isinstance(components, Normal):
        return _uncorrelated(parameter(components.loc), parameter(components.scale), lengthscale)
    if isinstance(components, Uniform) and lengthscale.ndim < 2:
        return _boxes(parameter(components.low), parameter(components.high), lengthscale)
    raise no_closed_form("GaussianKernel" + (" with a matrix lengthscale" * (lengthscale.ndim == 2)), components)


def _uncorrelated(loc: Tensor, scale: Tensor, lengthscale: Tensor) -> Integrals:
    variance = (scale / lengthscale).square()

    def overlap(gap: Tensor, variance: Tensor) -> Tensor:
        return torch.exp(-0.5 * ((gap / lengthscale).square() / (1 + variance) + variance.log1p()).sum(-1))

    return lambda x: overlap(x[:, None] - loc, variance), overlap(loc[:, None] - loc, variance[:, None] + variance)


def _correlated(loc: Tensor, scale_tril: Tensor, lengthscale: Tensor) -> Integrals:
    root = divide(scale_tril.mT, lengthscale)
    covariance = root.mT @ root
    identity = torch.eye(loc.shape[1], dtype=loc.dtype, device=loc.device)

    def overlap(gaps: Tensor, covariance: Tensor) -> Tensor:
        """|I + Σ|^−½ exp(−½ gᵀ(I + Σ)⁻¹g), from `[K, n, d]` gaps and `[K, d, d]` covariances to `[n, K]`."""
        factor = torch.linalg.cholesky(identity + covariance)
        solved = torch.linalg.solve_triangular(factor, divide(gaps, lengthscale).mT, upper=False)
        return torch.exp(-0.5 * solved.square().sum(1).T - factor.diagonal(dim1=1, dim2=2).log().sum(1))

    between = [overlap((one - loc)[:, None], own + covariance) for one, own in zip(loc, covariance, strict=True)]
    return lambda x: overlap(x - loc[:, None], covariance), torch.cat(between)


def _boxes(low: Tensor, high: Tensor, lengthscale: Tensor) -> Integrals:
    width, middle = (high - low) / lengthscale, (low + high) / 2
    narrow = width < _NARROW

    def once(gap: Tensor) -> Tensor:
        """The integral of the one-dimensional kernel from zero to `gap`."""
        return math.sqrt(math.pi / 2) * torch.erf(gap / lengthscale / math.sqrt(2))

    def twice(first: Tensor, second: Tensor) -> Tensor:
        gap = first[:, None] - second
        return gap / lengthscale * once(gap) + torch.expm1(-0.5 * (gap / lengthscale).square())

    def mean_at(x: Tensor) -> Tensor:
        """`[n, K, d]`, for each coordinate by itself."""
        spread_out = (once(high - x[:, None]) - once(low - x[:, None])) / width
        return torch.where(narrow, torch.exp(-0.5 * ((x[:, None] - middle) / lengthscale).square()), spread_out)

    between = (twice(high, low) - twice(low, low) - twice(high, high) + twice(low, high)) / (width[:, None] * width)
    at_middles = mean_at(middle)
    between = torch.where(narrow[:, None], at_middles, torch.where(narrow, at_middles.transpose(0, 1), between))
    return lambda x: mean_at(x).prod(-1), between.prod(-1)
