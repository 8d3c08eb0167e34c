"""A Gaussian process fitted to a function's values at a summary's points, and the error that it implies in their mean.

If f is a Gaussian process with kernel σ²k, the error of Σ wᵢ f(xᵢ) as an estimate of the pool's mean has variance
σ² MMD²(summary, pool; k), as in Bayesian quadrature (O'Hagan, 1991). Here k is a mixture of simple kernels and noise.
Mixtures are averaged by their marginal likelihood, with a flat prior on the function's mean and on log σ.
"""

import copy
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

MIN_POINTS = 5  # with fewer, the scale of a function has no finite posterior variance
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
    """It is fitted to the rows of `[m, k]` values that are `known`."""

    def __init__(self, parts: list[Component], weights: Tensor) -> None:
        count = min(len(weights), MIXTURES)
        grams = [part.kernel(part.chosen[:count], part.chosen[:count]) for part in parts]
        self._grams = torch.stack([*grams, torch.eye(count, dtype=torch.float64)])  # the last is of noise
        squared_mmds = weights.new_tensor([*(part.squared_mmd for part in parts), weights @ weights])

        # Half of the mixtures allow for noise. The rest are nearly one kernel, to suit values that fit it exactly.
        random = np.random.default_rng(0)
        priors = [SPARSITY] * len(parts) + [NOISE], [SPARSITY / 4] * len(self._grams)
        shares = torch.from_numpy(np.vstack([random.dirichlet(prior, MIXTURES // 2) for prior in priors]))
        shares[:, -1] += MIN_NOISE
        variances = (self._grams.diagonal(dim1=1, dim2=2) - self._grams.mean(2)).sum(1) / (count - 1)
        self._scales = torch.where(variances > torch.finfo(torch.float32).eps, shares / variances, 0)
        self._squared_mmds = self._scales @ squared_mmds
        self._pooled = len(parts[0].pool)
        self._at_draws = [
            part.kernel(torch.cat([part.pool, part.chosen]), part.chosen[:count]).float() for part in parts
        ]
        self._condition(torch.arange(count))

    def _condition(self, known: Tensor) -> None:
        self.known = known
        # Differences between the values do not depend on the function's unknown mean.
        contrasts = torch.linalg.qr((torch.eye(len(known), dtype=torch.float64) - 1 / len(known))[:, :-1]).Q
        grams = contrasts.T @ self._grams[:, known][:, :, known] @ contrasts
        roots = torch.linalg.cholesky(torch.tensordot(self._scales, grams, dims=1))
        self._whiteners = torch.linalg.solve_triangular(roots, contrasts.T, upper=False).contiguous()
        self._log_determinants = 2 * roots.diagonal(dim1=1, dim2=2).log().sum(1, keepdim=True)

    def given_only(self, known: Tensor) -> "Process":
        """The process that knows nothing of the points outside this mask."""
        if known[self.known].all():
            return self
        other = copy.copy(self)
        other._condition(self.known[known[self.known]])  # noqa: SLF001
        return other

    def evidence(self, values: Tensor) -> Tensor:
        """The log marginal likelihoods, up to a constant, of just the known rows. For speed, it skips mixtures."""
        some = slice(None, None, 2 + len(self.known) // 48)
        misfits = (self._whiteners[some] @ values).square_().sum(1)
        return _log_likelihoods(self._log_determinants[some], misfits, len(self.known)).logsumexp(0)

    def fit(self, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The variances of the means, and the fitted functions, less a constant, at the pool and at the points."""
        solved, misfits, chances = self._solve(values)
        # σ² has an inverse gamma posterior, whose mean this is.
        variances = self._squared_mmds @ (chances * misfits) / (len(self.known) - 3)
        return variances, *self._fitted(solved, chances)

    def predict(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The functions at the pool, and at each point as predicted without that point's own value."""
        solved, misfits, chances = self._solve(values)
        at_pool, at_points = self._fitted(solved, chances)
        constant = (values - at_points)[self.known].mean(0)
        # Leaving a value out has a closed form (Dubrule, 1983), and so have the chances that the mixtures then have.
        precisions = self._whiteners.square().sum(1)[..., None]
        misses = solved / precisions
        log_determinants = self._log_determinants[:, None] + precisions.log()
        chances = _log_likelihoods(log_determinants, misfits[:, None] - solved * misses, len(self.known) - 1).softmax(0)
        held_out = values[self.known] - (chances * misses).sum(0)
        return at_pool + constant, (at_points + constant).index_copy(0, self.known, held_out)

    def _solve(self, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For each mixture: its inverse covariance times the values, their squared length under it, and its chance."""
        white = self._whiteners @ values[self.known]
        misfits = white.square().sum(1)
        chances = _log_likelihoods(self._log_determinants, misfits, len(self.known)).softmax(0)
        return self._whiteners.mT @ white, misfits, chances

    def _fitted(self, solved: Tensor, chances: Tensor) -> tuple[Tensor, Tensor]:
        coefficients = torch.zeros(len(self._at_draws), self._grams.shape[1], solved.shape[2], dtype=torch.float32)
        coefficients[:, self.known] = torch.tensordot(self._scales[:, :-1].T, chances[:, None] * solved, dims=1).float()
        fitted = reduce(Tensor.add_, map(torch.matmul, self._at_draws, coefficients)).double()
        return fitted[: self._pooled], fitted[self._pooled :]


def _log_likelihoods(log_determinants: Tensor, misfits: Tensor, count: int) -> Tensor:
    """Of `count` values, with their mean and scale integrated out."""
    return -(log_determinants + (count - 1) * misfits.clamp_min(torch.finfo(torch.float64).tiny).log()) / 2
