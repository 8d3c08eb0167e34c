"""A mixture whose spread has been scaled to suit some labels."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Cauchy, StudentT, TransformedDistribution, constraints

from torchquant._support.precision import average
from torchquant.ensembles.predictive.mixture import Mixture
from torchquant.networks.distributions import Stacked, bounds, expectation, is_rescaled, marginal


def can_stretch(members: Stacked) -> bool:
    """Stretching would move the ends of a support, and take counts off the integers. It also needs a centre."""
    first = marginal(members.components[0])
    try:
        support = first.support
        _centre(first)
    except NotImplementedError:
        return False
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return isinstance(support, type(constraints.real)) and bounds(first) is None


def _centre(distribution: Any) -> Tensor:
    """The mean, or the centre of symmetry for families that may have no mean."""
    inner: Any = marginal(distribution)
    if isinstance(inner, TransformedDistribution) and is_rescaled(inner):
        centre = _centre(inner.base_dist)
        for transform in inner.transforms:
            centre = transform(centre)
        return centre
    return inner.loc if isinstance(inner, StudentT | Cauchy) else expectation(inner)


class Stretched(Mixture):
    """The distribution of c + s (y − c), where y is from the mixture, c is its mean, and s is the `scale`.

    The noise and the members' disagreement grow together, so the mean and the mutual information stay as they were.
    A tensor of scales, along a leading dimension, serves `log_prob` and `cdf`.
    """

    def __init__(self, members: Stacked, weights: Tensor, scale: Any) -> None:
        super().__init__(members, weights)
        self.scale = scale
        self._plain = Mixture(members, weights)
        self._centre = average(weights, torch.stack([_centre(component) for component in members.components]))

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Stretched":
        return Stretched(self._plain.expand(batch_shape).members, self.weights, self.scale)

    def _stretched(self, value: Tensor) -> Tensor:
        return self._centre + self.scale * (value - self._centre)

    def _unstretched(self, value: Any) -> Tensor:
        value = torch.as_tensor(value, dtype=self._centre.dtype, device=self._centre.device)
        return self._centre + (value - self._centre) / self.scale

    @property
    def _log_volume(self) -> Any:
        if not isinstance(self.scale, Tensor):
            return self.event_shape.numel() * math.log(self.scale)
        return self.event_shape.numel() * self.scale.log().view(-1, *[1] * len(self.batch_shape))

    @property
    def variance(self) -> Tensor:
        return self.scale**2 * self._plain.variance

    def log_prob(self, value: Tensor) -> Tensor:
        return self._plain.log_prob(self._unstretched(value)) - self._log_volume

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self._stretched(self._plain.sample(sample_shape))

    def cdf(self, value: Tensor) -> Tensor:
        return self._plain.cdf(self._unstretched(value))

    def icdf(self, value: Tensor) -> Tensor:
        return self._stretched(self._plain.icdf(value))

    def mutual_information(self) -> Tensor:
        return self._plain.mutual_information()

    def entropy(self, information: Tensor | None = None) -> Tensor:
        return self._plain.entropy(information) + self._log_volume

    def __repr__(self) -> str:
        return f"{self._plain!r}, with its spread scaled by {self.scale:.3g}"
