"""The kernel by which a summary is judged."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchquant.kernels import EnergyKernel, Kernel, LinearKernel
from torchquant.kernels.mapped import MappedKernel
from torchquant.kernels.terms import Form, Term
from torchquant.thinning.columns import by_columns, by_rows, mean_and_spread
from torchquant.thinning.normal_scores import NormalScores
from torchquant.thinning.whitening import whitening_for

# Each part is scaled so that independent draws have about the same error in it, and then weighted by these.
MARGINALS = 0.4  # people read marginal intervals, which the joint energy distance hardly sees in many dimensions
VARIANCES = 0.1  # energy kernels alone pull the points inwards
MEANS = 0.04  # of the columns as they are, since every other part may see a skewed one only through its ranks
JOINT = 0.02  # in many dimensions, the energy kernel prefers the draws of small norm and high density
JOINT_SPREAD = 0.006
MIN_NORMALITY = 0.7  # correlation with its own normal scores, below which a column is replaced by them
_TAIL_SPREAD = 0.36  # of z − tanh z relative to z, in mean absolute difference, for a standard normal z


class MarginalEnergyKernel(Kernel):
    """−‖x − y‖₁, the sum of each coordinate's energy kernel."""

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        return -torch.cdist(x, y, p=1)

    def _terms(self) -> list[Term] | None:
        return [Term(Form.NEGATIVE_MANHATTAN)]


class Part(NamedTuple):
    """One summand: `scale × kernel(features(x), features(y))`."""

    scale: float
    kernel: Kernel
    features: Callable[[Tensor], Tensor]


def summed(parts: list[Part]) -> Kernel:
    first, *rest = (part.scale * MappedKernel(part.kernel, part.features) for part in parts)
    return sum(rest, first)


class Geometry:
    """The features of a draw that a summary should get right, fitted to weighted `[n, d]` draws."""

    def __init__(self, draws: Tensor, weights: Tensor) -> None:
        self._normal_scores = NormalScores(draws, weights)
        self._mean, self._spread = mean_and_spread(draws, weights, draws[0])
        normality = by_columns(
            lambda x, mean, scores: weights @ (scores * (x - mean)), draws, self._mean[None], self._normal_scores(draws)
        )
        # Ranks would blur the thin directions of a correlated posterior, so columns near enough to normal are kept.
        self._skewed = normality < MIN_NORMALITY * self._spread
        self._whitening = whitening_for(self._unskewed(draws), weights)
        self._radius = JointQuantity(by_rows(self._squared_radii, draws), weights)

    def parts(self) -> list[Part]:
        columns = max(1, int(self._whitening.varying.sum()))
        # The other parts' pull on the radius grows with dimension.
        radial = (1 + self._whitening.dimension / 8) ** 0.5 / 2
        return [
            Part(self._whitening.rank**-0.5, EnergyKernel(), self.white),
            Part(MARGINALS / (_TAIL_SPREAD * columns), MarginalEnergyKernel(), self.tails),
            Part(MEANS / columns, LinearKernel(), self.standardised),
            Part(VARIANCES / columns, LinearKernel(), self.squares),
            Part(radial * JOINT, MarginalEnergyKernel(), self.radius),
            Part(radial * JOINT_SPREAD, LinearKernel(), self.radius_squared),
        ]

    def white(self, draws: Tensor) -> Tensor:
        return self._whitening.whiten(self._unskewed(draws))

    def tails(self, draws: Tensor) -> Tensor:
        """Each column's normal scores with the middle squeezed, so that distances count most in the tails."""
        scores = self._normal_scores(draws)
        return scores - scores.tanh()

    def squares(self, draws: Tensor) -> Tensor:
        return self._whitening.squares(self._unskewed(draws))

    def standardised(self, draws: Tensor) -> Tensor:
        return (draws - self._mean.to(draws)) / torch.where(self._spread > 0, self._spread, 1).to(draws)

    def radius(self, draws: Tensor) -> Tensor:
        return self._radius.scores(self._squared_radii(draws))

    def radius_squared(self, draws: Tensor) -> Tensor:
        return self._radius.squares(self._squared_radii(draws))

    def _unskewed(self, draws: Tensor) -> Tensor:
        if not self._skewed.any():
            return draws
        return torch.where(self._skewed.to(draws.device), self._normal_scores(draws), draws)

    def _squared_radii(self, draws: Tensor) -> Tensor:
        """With and without whitening, which differ if the columns are correlated or nearly as many as the draws."""
        unskewed = self._unskewed(draws)
        coordinates = self._whitening.whiten(unskewed), self._whitening.standardise(unskewed)
        return torch.stack([z.square().sum(1) for z in coordinates], dim=1)


class JointQuantity:
    """Functions of whole draws, such as their log density, given as `[n, k]` values."""

    def __init__(self, values: Tensor, weights: Tensor) -> None:
        self.scores = NormalScores(values, weights)
        self._count = values.shape[1]

    def squares(self, values: Tensor) -> Tensor:
        return self.scores(values).square() - 1

    def parts(self) -> list[Part]:
        return [
            Part(JOINT / self._count, MarginalEnergyKernel(), self.scores),
            Part(JOINT_SPREAD / self._count, LinearKernel(), self.squares),
        ]
