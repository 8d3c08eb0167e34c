"""The Gaussian kernel's means under normal distributions, uniform boxes, and mixtures and products of them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, MixtureSameFamily, MultivariateNormal, Normal, Uniform

from torchquant._support.tiles import tiles
from torchquant.kernels import GaussianKernel
from torchquant.kernels.lengthscale import divide
from torchquant.targets.registry import no_closed_form, register_kernel_mean

_NARROW = 1e-4  # lengthscales: a thinner box is its own midpoint to nine digits, and its exact formulae cancel


class Integrals(NamedTuple):
    """The kernel's integrals under K components."""

    means_at: Callable[[Tensor], Tensor]  # from [n, d] points to [n, K]
    between: Tensor  # [K, K], the double integral under each pair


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
    factor_columns = torch.arange(x.shape[1], device=x.device).chunk(len(weights))
    means: Any = 1
    double_integral: Any = 1
    for factor, (columns, mixing) in enumerate(zip(factor_columns, weights, strict=True)):
        factor_lengthscale = lengthscale if lengthscale.ndim == 2 else lengthscale.expand(x.shape[1])[columns]
        integrals = _integrals(components, (*weights.shape, len(columns)), factor, factor_lengthscale)
        row_tiles = tiles(len(x), len(mixing) * len(columns))
        means = means * torch.cat([integrals.means_at(x[tile, columns]) @ mixing for tile in row_tiles])
        double_integral = double_integral * (mixing @ integrals.between @ mixing)
    return means, double_integral


def _components(distribution: Distribution, like: Tensor) -> tuple[Tensor, Distribution]:
    """Flatten a product of F mixtures into `[F, K]` weights and the distribution that holds the components."""
    weights = like.new_ones(1, 1)
    while isinstance(distribution, (Independent, MixtureSameFamily)):
        if isinstance(distribution, Independent):
            distribution = distribution.base_dist
            continue
        mixture = distribution
        distribution = mixture.component_distribution
        if weights.numel() == 1:  # the outermost batch of mixtures gives the factors
            weights = like.new_ones(mixture.batch_shape.numel(), 1)
        if mixture.batch_shape.numel() != weights.numel():
            raise no_closed_form("GaussianKernel", mixture)
        mixing = mixture.mixture_distribution.probs.to(like).expand(distribution.batch_shape)
        mixing = mixing / mixing.sum(-1, keepdim=True)  # float32 probabilities sum to one only roughly
        # Each component so far is itself a mixture, so its weight is shared among its own components.
        nested = weights.reshape(-1, 1) * mixing.reshape(weights.numel(), -1)
        weights = nested.reshape(len(weights), -1)
    if weights.numel() == 1 and isinstance(distribution, MultivariateNormal):
        weights = like.new_ones(distribution.batch_shape.numel(), 1)
    return weights, distribution


def _integrals(components: Distribution, shape: tuple[int, ...], factor: int, lengthscale: Tensor) -> Integrals:
    """The integrals for one factor, of components whose parameters can be laid out in the `[F, K, d]` `shape`."""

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
    kernel_name = "GaussianKernel with a matrix lengthscale" if lengthscale.ndim == 2 else "GaussianKernel"
    raise no_closed_form(kernel_name, components)


def _uncorrelated(loc: Tensor, scale: Tensor, lengthscale: Tensor) -> Integrals:
    variance = (scale / lengthscale).square()

    def overlap(gap: Tensor, variance: Tensor) -> Tensor:
        """The diagonal case of `overlap` in `_correlated`."""
        mahalanobis_terms = (gap / lengthscale).square() / (1 + variance)
        return torch.exp(-0.5 * (mahalanobis_terms + variance.log1p()).sum(-1))

    return Integrals(
        means_at=lambda x: overlap(x[:, None] - loc, variance),
        between=overlap(loc[:, None] - loc, variance[:, None] + variance),
    )


def _correlated(loc: Tensor, scale_tril: Tensor, lengthscale: Tensor) -> Integrals:
    root = divide(scale_tril.mT, lengthscale)
    covariance = root.mT @ root
    identity = torch.eye(loc.shape[1], dtype=loc.dtype, device=loc.device)

    def overlap(gaps: Tensor, covariance: Tensor) -> Tensor:
        """|I + Σ|^−½ exp(−½ gᵀ(I + Σ)⁻¹g), from `[K, n, d]` gaps and `[K, d, d]` covariances to `[n, K]`."""
        cholesky = torch.linalg.cholesky(identity + covariance)
        whitened = torch.linalg.solve_triangular(cholesky, divide(gaps, lengthscale).mT, upper=False)
        squared_mahalanobis = whitened.square().sum(1).T
        half_log_determinant = cholesky.diagonal(dim1=1, dim2=2).log().sum(1)
        return torch.exp(-0.5 * squared_mahalanobis - half_log_determinant)

    rows = [overlap((loc[k] - loc)[:, None], covariance[k] + covariance) for k in range(len(loc))]
    return Integrals(means_at=lambda x: overlap(x - loc[:, None], covariance), between=torch.cat(rows))


def _boxes(low: Tensor, high: Tensor, lengthscale: Tensor) -> Integrals:
    width = (high - low) / lengthscale
    midpoint = (low + high) / 2
    narrow = width < _NARROW

    def integral(gap: Tensor) -> Tensor:
        """The integral of the one-dimensional kernel from zero to `gap`."""
        return math.sqrt(math.pi / 2) * torch.erf(gap / lengthscale / math.sqrt(2))

    def second_integral(first: Tensor, second: Tensor) -> Tensor:
        """The integral of `integral`, from zero to the gap between each pair of edges."""
        gap = first[:, None] - second
        return gap / lengthscale * integral(gap) + torch.expm1(-0.5 * (gap / lengthscale).square())

    def coordinate_means(x: Tensor) -> Tensor:
        """`[n, K, d]`, for each coordinate by itself."""
        over_box = (integral(high - x[:, None]) - integral(low - x[:, None])) / width
        at_midpoint = torch.exp(-0.5 * ((x[:, None] - midpoint) / lengthscale).square())
        return torch.where(narrow, at_midpoint, over_box)

    corners = (
        second_integral(high, low)
        - second_integral(low, low)
        - second_integral(high, high)
        + second_integral(low, high)
    )
    between = corners / (width[:, None] * width)
    # Where either box is narrow, the double integral is the other's mean at its midpoint.
    at_midpoints = coordinate_means(midpoint)
    between = torch.where(narrow, at_midpoints.transpose(0, 1), between)
    between = torch.where(narrow[:, None], at_midpoints, between)
    return Integrals(means_at=lambda x: coordinate_means(x).prod(-1), between=between.prod(-1))
