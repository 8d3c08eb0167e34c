"""The coordinates in which draws are compared."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchquant._support.columns import by_rows, mean_and_spread
from torchquant._support.linear_algebra import column_products
from torchquant._support.points import as_weights
from torchquant._support.precision import widen
from torchquant.engine.repeats import starts_run

WIDE = 128  # columns, beyond which nothing may cost the square of their number
DRAWS_PER_COLUMN = 10  # with fewer, a covariance is mostly noise, and is shrunk towards its diagonal
MIN_SPREAD = 1e-7  # in standard deviations: a thinner direction is collinearity seen through rounding
LEADING_AXES = 32  # principal axes of wide draws that are whitened. Strong correlations seldom need more
SAMPLE = 1024  # draws that serve for a rough judgement, since they give a mean to 0.03 standard deviations
MIN_LEVEL = 0.1  # standard deviations. Thinner directions of wide draws are mostly noise, and are not magnified
MAX_TESTED = 2048  # columns that are tested for collinearity, which costs the cube of their number
_WELL_CONDITIONED = 1e-4  # the least variance over the greatest, above which a covariance keeps twelve digits
_PAIRED = 256  # draws whose inner products give the number of strong directions, to about a tenth
_POWER_ITERATIONS = 2  # are enough when a few axes dominate (Halko, Martinsson and Tropp, 2011)


class Whitening:
    """Affine maps fitted to weighted `[n, d]` draws. They drop constant columns and collinear directions."""

    def __init__(self, draws: Tensor, weights: Tensor | None = None) -> None:
        draws = widen(draws)
        weights = as_weights(weights, draws)
        self.mean, spread = mean_and_spread(draws, weights, draws[weights.argmax()])
        self.varying = spread > 0
        self._inverse_spread = torch.where(self.varying, 1 / spread, 0)
        self._fit(draws, weights, spread)

    def _fit(self, draws: Tensor, weights: Tensor, spread: Tensor) -> None:
        precision = torch.finfo(torch.float32).eps
        if not draws.equal(draws.float().to(draws)):  # they were never rounded to float32
            precision = torch.finfo(draws.dtype).eps
        standard = self.standardise(draws) * weights.sqrt()[:, None]
        lengths, axes = _principal_axes(standard, self.varying)
        rounding = (axes * precision * (1 + self.mean.abs() * self._inverse_spread)).norm(dim=1)
        real = lengths > rounding.clamp_min(MIN_SPREAD)
        real[0] = True  # draws that are all equal still need one coordinate
        shrinkage = max(0.0, int(self.varying.sum()) * float(weights.square().sum()) - 1 / DRAWS_PER_COLUMN)
        lengths = (lengths[real].square() + shrinkage).sqrt().clamp_min(MIN_SPREAD)
        axes = axes[real].T
        self.rank = len(lengths)
        self._to_white = axes / lengths
        self._to_white_scores = spread[:, None] * axes * lengths

    @property
    def dimension(self) -> float:
        """The number of directions in which the whitened draws vary much."""
        return self.rank

    @property
    def spans(self) -> bool:
        """Whether the draws vary in every direction that their columns allow."""
        return self.rank == int(self.varying.sum())

    def principal_axes(self, count: int) -> Tensor:
        """At most `count` of them, as columns, in whitened coordinates."""
        return torch.eye(self.rank, min(self.rank, count), dtype=self.mean.dtype)

    def on_draws(self, directions: Tensor) -> Tensor:
        """The `[d, k]` directions that project draws as `[rank, k]` ones project whitened draws, up to a constant."""
        return self._inverse_spread[:, None] * self._to_white @ directions

    def standardise(self, draws: Tensor) -> Tensor:
        """Each column with mean 0 and variance 1."""
        return (draws - self.mean.to(draws)).mul_(self._inverse_spread.to(draws))

    def whiten(self, draws: Tensor) -> Tensor:
        """`[n, rank]` coordinates with the identity as their covariance."""
        return self.standardise(draws) @ self._to_white.to(draws)

    def whiten_scores(self, scores: Tensor) -> Tensor:
        """The scores of the whitened draws."""
        return widen(scores) @ self._to_white_scores

    def tails(self, draws: Tensor) -> Tensor:
        """Each column with its middle squeezed. The kernels of released pickles refer to this."""
        standard = self.standardise(draws)
        return standard - standard.tanh()

    def squares(self, draws: Tensor) -> Tensor:
        """Features whose means are zero when the variances are right."""
        return self.standardise(draws).square() - self.varying.to(draws)


class LeadingWhitening(Whitening):
    """Standardises the columns, then shrinks the leading principal axes to the level of the rest, in O(nd) time.

    The coordinates have a mean variance of one, but may still be correlated. Only constant columns are dropped.
    """

    def _fit(self, draws: Tensor, weights: Tensor, spread: Tensor) -> None:
        self._columns = self.varying.nonzero()[:, 0] if self.varying.any() else torch.zeros(1, dtype=torch.int64)
        self._spread = spread
        self._count = int(starts_run(draws).sum())
        self.rank = len(self._columns)
        sample = self._standard(draws[by_weight(weights, max(SAMPLE, self.rank))])
        self._axes = leading_axes(lambda axes: (projected(sample, axes).T @ sample).T, self.rank)
        along = by_rows(lambda rows: projected(self._standard(rows), self._axes), draws)
        _, lengths, turn = torch.linalg.svd(along * weights.sqrt()[:, None], full_matrices=False)
        self._axes = (turn @ self._axes.T).T  # each axis is contiguous, which makes products with them quicker
        level = lengths[-1].clamp_min(MIN_LEVEL)
        self._factors = level / lengths.clamp_min(level)
        variance = self.rank - float((lengths.square() * (1 - self._factors.square())).sum())
        self._scale = (self.rank / variance) ** 0.5
        self._dimension = min(self.rank, variance / float(level) ** 2)

    @property
    def dimension(self) -> float:
        return self._dimension

    @property
    def spans(self) -> bool:
        return self._count > self.rank

    def principal_axes(self, count: int) -> Tensor:
        return self._axes[:, :count]

    def on_draws(self, directions: Tensor) -> Tensor:
        kept = self._stretched(directions.T.clone(), self._factors, self._scale).T
        padded = kept.new_zeros(len(self.mean), kept.shape[1]).index_copy(0, self._columns, kept)
        return self._inverse_spread[:, None] * padded

    def whiten(self, draws: Tensor) -> Tensor:
        return by_rows(lambda x: self._stretched(self._standard(x), self._factors, self._scale), draws)

    def whiten_scores(self, scores: Tensor) -> Tensor:
        factors, scale = 1 / self._factors, 1 / self._scale
        return by_rows(lambda s: self._stretched(self._kept(widen(s) * self._spread), factors, scale), scores)

    def _standard(self, draws: Tensor) -> Tensor:
        return self._kept(self.standardise(draws))

    def _kept(self, rows: Tensor) -> Tensor:
        return rows if self.rank == rows.shape[1] else rows[:, self._columns]

    def _stretched(self, rows: Tensor, factors: Tensor, scale: float) -> Tensor:
        """It overwrites the rows."""
        axes = self._axes.to(rows)
        return rows.addmm_(projected(rows, axes) * (factors.to(rows) - 1), axes.T, beta=scale, alpha=scale)


def whitening_for(draws: Tensor, weights: Tensor | None = None) -> Whitening:
    """The full whitening, if the draws are narrow enough or few enough for it to be quick."""
    return (LeadingWhitening if min(draws.shape) > WIDE else Whitening)(draws, weights)


def whitening_for_scores(draws: Tensor, weights: Tensor) -> Whitening:
    """The same, but full for collinear draws, since only that keeps scores and steps within the draws' own subspace."""
    return (Whitening if WIDE < draws.shape[1] <= MAX_TESTED and _are_collinear(draws) else whitening_for)(
        draws, weights
    )


def _principal_axes(rows: Tensor, varying: Tensor) -> tuple[Tensor, Tensor]:
    """The singular values of standardised rows, greatest first, and their right singular vectors as rows."""
    if len(rows) <= rows.shape[1]:
        return torch.linalg.svd(rows, full_matrices=False)[1:]
    variances, axes = torch.linalg.eigh((rows.T @ rows)[varying][:, varying])
    if varying.any() and variances[0] > _WELL_CONDITIONED * variances[-1]:
        return variances.sqrt().flip(0), axes.T.flip(0) @ torch.eye(len(varying), dtype=rows.dtype)[varying]
    return torch.linalg.svd(torch.linalg.qr(rows, mode="r").R)[1:]


def strong_directions(standardise: Callable[[Tensor], Tensor], draws: Tensor, weights: Tensor) -> float:
    """(tr C)² / tr C², for the correlations C of the first draws: from one if the columns are alike, to their number.

    The inner product of a draw with itself has mean tr C, and that of two draws has mean square tr C².
    """
    sample = standardise(draws[by_weight(weights, _PAIRED).unique()])
    products = sample @ sample.T
    trace, pairs = products.diagonal().mean(), len(sample) * (len(sample) - 1)
    return float((trace.square() * pairs / products.fill_diagonal_(0).square().sum()).nan_to_num(torch.inf))


def _are_collinear(draws: Tensor) -> bool:
    """Whether the distinct draws span fewer directions than both their number and that of their columns allow."""
    width = draws.shape[1]
    distinct = starts_run(draws).nonzero()[:, 0]
    sample = draws[distinct[:: max(1, len(distinct) // (width + WIDE))]]
    sample = sample[:, sample.amax(0) > sample.amin(0)]
    standard = torch.nn.functional.normalize((sample - sample.mean(0)) / (sample - sample[0]).abs().amax(0), dim=0)
    if len(standard) <= standard.shape[1]:
        standard = torch.nn.functional.normalize(standard[1:].T, dim=0)  # Centred rows sum to zero, so one is left out.
    root, failed = torch.linalg.cholesky_ex(column_products(standard))
    return bool(failed or (root.diagonal().square() < MIN_SPREAD).any())


def by_weight(weights: Tensor, count: int) -> Tensor:
    """A systematic sample. Its offset is irrational, so that equal weights leave no tie for rounding to settle."""
    count = min(count, len(weights))
    return torch.searchsorted(weights.cumsum(0), (torch.arange(count, dtype=weights.dtype) + 0.5**0.5) / count)


def projected(rows: Tensor, axes: Tensor) -> Tensor:
    """`rows @ axes`, in the order that BLAS is quickest at when the axes are few."""
    return (axes.T @ rows.T).T


def leading_axes(multiply: Callable[[Tensor], Tensor], width: int) -> Tensor:
    """Orthonormal columns that nearly span a symmetric operator's leading eigenvectors, by subspace iteration."""
    axes = torch.from_numpy(np.random.default_rng(0).standard_normal((width, min(width, LEADING_AXES))))
    for _ in range(_POWER_ITERATIONS):
        axes = torch.linalg.qr(multiply(axes)).Q
    return axes
