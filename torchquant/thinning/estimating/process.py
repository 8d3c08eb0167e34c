"""A function's error in a summary's mean, from a Gaussian process fitted to its values at the summary's points.

If f is a Gaussian process with kernel σ²k, the error of Σ wᵢ f(xᵢ) as an estimate of the pool's mean has variance
σ² MMD²(summary, pool; k), as in Bayesian quadrature (O'Hagan, 1991). Here k is a mixture of simple kernels and noise.
Mixtures are averaged by their marginal likelihood, with a flat prior on the function's mean and on log σ.
"""

from collections.abc import Callable, Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchquant._support.columns import by_rows
from torchquant.discrepancy import mmd
from torchquant.kernels import EnergyKernel, Kernel
from torchquant.targets import Empirical
from torchquant.thinning.kernel import Geometry, MarginalEnergyKernel
from torchquant.thinning.whitening import WIDE

MIXTURES = 256  # random ones, and as many points at most to weigh them on, since each costs the cube of that number
SPARSITY = 0.2  # the Dirichlet prior's concentration. One or two kernels dominate a typical mixture
NOISE = 2.0  # its concentration for noise, which few values cannot rule out and which no choice of points lessens
MIN_NOISE = 0.005  # of the variance, since a few values cannot prove a fit exact. It keeps each mixture invertible


class Component(NamedTuple):
    kernel: Callable[[Tensor, Tensor], Tensor]
    pool: Tensor  # the features that the kernel is applied to
    chosen: Tensor
    squared_mmd: float


def components(pool: Tensor, pool_weights: Tensor, chosen: Tensor, weights: Tensor) -> Iterator[Component]:
    """Kernels for linear, quadratic and rough functions, of all directions alike or of the columns as they are."""
    geometry = Geometry(pool, pool_weights)
    for features in (geometry.white, geometry.standardised):
        many, few = by_rows(features, pool), features(chosen)
        yield Component(_linear, many, few, float((weights @ few - pool_weights @ many).square().sum()))
        if many.shape[1] <= WIDE:
            gap = (weights * few.T) @ few - (pool_weights * many.T) @ many
            yield Component(_quadratic, many, few, float(gap.square().sum()))
        yield Component(EnergyKernel(), many, few, _squared_mmd(EnergyKernel(), many, pool_weights, few, weights))
    additive = MarginalEnergyKernel()
    yield Component(additive, many, few, _squared_mmd(additive, many, pool_weights, few, weights))


def _linear(x: Tensor, y: Tensor) -> Tensor:
    return x @ y.T


def _quadratic(x: Tensor, y: Tensor) -> Tensor:
    return (x @ y.T).square()


def _squared_mmd(kernel: Kernel, pool: Tensor, pool_weights: Tensor, chosen: Tensor, weights: Tensor) -> float:
    return float(mmd(chosen, Empirical(pool, pool_weights), kernel, weights=weights)) ** 2


class Process:
    def __init__(self, parts: list[Component], weights: Tensor) -> None:
        self._count = count = min(len(weights), MIXTURES)
        # Differences between the values do not depend on the function's unknown mean.
        centring = torch.eye(count, dtype=torch.float64) - 1 / count
        self._contrasts = torch.linalg.qr(centring[:, :-1]).Q
        grams = [part.kernel(part.chosen[:count], part.chosen[:count]) for part in parts]
        grams = [self._contrasts.T @ gram @ self._contrasts for gram in [*grams, centring]]  # the last is of noise
        squared_mmds = weights.new_tensor([*(part.squared_mmd for part in parts), weights @ weights])

        # Half of the mixtures allow for noise. The rest are nearly one kernel, to suit values that fit it exactly.
        random = np.random.default_rng(0)
        priors = [SPARSITY] * len(parts) + [NOISE], [SPARSITY / 4] * len(grams)
        shares = torch.from_numpy(np.vstack([random.dirichlet(prior, MIXTURES // 2) for prior in priors]))
        shares[:, -1] += MIN_NOISE
        variances = torch.stack([gram.diagonal().mean() for gram in grams])
        self._scales = torch.where(variances > torch.finfo(torch.float32).eps, shares / variances, 0)
        self._roots = torch.linalg.cholesky(torch.tensordot(self._scales, torch.stack(grams), dims=1))
        self._squared_mmds = self._scales @ squared_mmds
        self._at_draws = [
            part.kernel(torch.cat([part.pool, part.chosen]), part.chosen[:count]).float() for part in parts
        ]

    def fit(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """For `[m, k]` values: their means' variances, and the fitted functions at the pool and then at the points."""
        contrasts = self._contrasts.T @ values[: self._count]
        solved = torch.cholesky_solve(contrasts, self._roots)
        misfits = (solved * contrasts).sum(1).clamp_min(torch.finfo(torch.float64).tiny)
        log_determinants = self._roots.diagonal(dim1=1, dim2=2).log().sum(1, keepdim=True)
        chances = (-log_determinants - len(contrasts) / 2 * misfits.log()).softmax(0)
        # σ² has an inverse gamma posterior, whose mean this is.
        variances = self._squared_mmds @ (chances * misfits) / (len(contrasts) - 2)

        coefficients = self._contrasts @ torch.einsum("mc,mk,mik->cik", self._scales[:, :-1], chances, solved)
        return variances, reduce(Tensor.add_, map(torch.matmul, self._at_draws, coefficients.float())).double()
