"""The coordinates in which draws are compared."""

import torch
from torch import Tensor

from torchquant._support.points import as_weights
from torchquant._support.precision import widen

DRAWS_PER_COLUMN = 10  # with fewer, a covariance is mostly noise, and is shrunk towards its diagonal
MIN_SPREAD = 1e-7  # in standard deviations: a thinner direction is collinearity seen through rounding


class Whitening:
    """Affine maps fitted to weighted `[n, d]` draws. They drop constant columns and collinear directions."""

    def __init__(self, draws: Tensor, weights: Tensor | None = None) -> None:
        precision = torch.finfo(torch.float32).eps
        draws = widen(draws)
        if not draws.equal(draws.float().to(draws)):  # they were never rounded to float32
            precision = torch.finfo(draws.dtype).eps
        weights = as_weights(weights, draws)
        origin = draws[weights.argmax()]  # so that a constant column comes out as exactly zero
        self.mean = origin + weights @ (draws - origin)
        spread = (weights @ (draws - self.mean).square()).sqrt()
        self.varying = spread > 0
        self._inverse_spread = torch.where(self.varying, 1 / spread, 0)

        standard = self.standardise(draws) * weights.sqrt()[:, None]
        square = torch.linalg.qr(standard, mode="r").R if len(draws) > draws.shape[1] else standard
        _, lengths, axes = torch.linalg.svd(square, full_matrices=False)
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
    def matrix(self) -> Tensor:
        """The `[d, rank]` linear part of `whiten`."""
        return self._inverse_spread[:, None] * self._to_white

    def standardise(self, draws: Tensor) -> Tensor:
        """Each column with mean 0 and variance 1."""
        return (draws - self.mean.to(draws)) * self._inverse_spread.to(draws)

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
