"""The weighted mixture of the members' distributions."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Bernoulli, Categorical, Distribution

from torchquant._support.fallbacks import log_path
from torchquant._support.precision import average
from torchquant._support.randomness import PrivateGenerators
from torchquant._support.tiles import tiles
from torchquant.ensembles.predictive.quantiles import inverse, marginal_cdfs
from torchquant.networks.distributions import Stacked
from torchquant.networks.heads import Head
from torchquant.networks.running.outputs import Outputs, comparable

# Mutual information is averaged over this many samples, which gives it to about 2%.
INFORMATION_SAMPLES = 4096
# A family with no known distribution function has its quantiles from this many samples. A 5% tail is then 5% ± 0.15%.
QUANTILE_SAMPLES = 20_000


def predictive_of(outputs: Outputs, head: Head, weights: Tensor) -> Distribution:
    """A mixture of categorical or Bernoulli distributions is one of those itself."""
    if isinstance(outputs, Stacked) and (head.kind != "classes" or outputs.event_shape):
        return Mixture(outputs, weights)
    logs = _log_average(weights, head.log_probabilities(outputs))
    if not head.binary:
        return Categorical(logits=logs, validate_args=False)
    # A certain label has infinite log odds, at which torch's log probability is NaN.
    return Bernoulli(logits=(logs[..., 0] - logs[..., 1]).nan_to_num(torch.nan), validate_args=False)


def _log_average(weights: Tensor, logs: Tensor) -> Tensor:
    return _log_weighted(weights, logs).logsumexp(0)


def _log_weighted(weights: Tensor, logs: Tensor) -> Tensor:
    weights = weights.to(logs).view(-1, *[1] * (logs.ndim - 1))
    return logs.where(weights != 0, 0) + weights.log()


class Mixture(Distribution):
    """The distribution Σᵢ wᵢ pᵢ, where pᵢ is member i's and has weight wᵢ. A whole event comes from one member."""

    def __init__(self, members: Stacked, weights: Tensor) -> None:
        self.members = members
        self.weights = weights
        super().__init__(members.batch_shape[1:], members.event_shape, validate_args=False)

    @property
    def arg_constraints(self) -> dict[str, Any]:
        return {}

    @property
    def support(self) -> Any:
        return self.members.components[0].support

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Mixture":
        return Mixture(Stacked([member.expand(batch_shape) for member in self.members.components]), self.weights)

    @property
    def mean(self) -> Tensor:
        return average(self.weights, self.members.mean)

    @property
    def variance(self) -> Tensor:
        """The members' mean noise, plus the variance of their means."""
        means = self.members.mean
        return average(self.weights, self.members.variance + (means - average(self.weights, means)).square())

    def log_prob(self, value: Tensor) -> Tensor:
        return _log_average(self.weights, self.members.log_probs_at(value))

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        shape = torch.Size(sample_shape) + self.batch_shape
        sources = torch.multinomial(self.weights, max(1, shape.numel()), replacement=True)[: shape.numel()]
        sources = sources.view(shape + (1,) * len(self.event_shape))
        first, *others = self.members.components
        samples = first.sample(sample_shape)
        for index, member in enumerate(others, start=1):
            samples = torch.where(sources == index, member.sample(sample_shape), samples)
        return samples

    def cdf(self, value: Tensor) -> Tensor:
        """The marginal distribution function, at each coordinate of an event separately."""
        value, shape = self._as_rows(value)
        return average(self.weights, marginal_cdfs(self.members)(value).movedim(1, 0)).view(shape).to(value.dtype)

    def icdf(self, value: Tensor) -> Tensor:
        """The marginal quantiles, at each coordinate of an event separately."""
        levels, shape = self._as_rows(value)
        cdfs = marginal_cdfs(self.members)
        try:
            return inverse(lambda y: average(self.weights, cdfs(y).movedim(1, 0)), levels).view(shape)
        except NotImplementedError:
            log_path("quantiles", "from samples", "the members' distribution has no cdf")
            with PrivateGenerators(seed=0):
                ordered = self.sample((QUANTILE_SAMPLES,)).sort(0).values
            places = (QUANTILE_SAMPLES * levels).long().clamp_max(QUANTILE_SAMPLES - 1)
            return ordered.gather(0, places).view(shape)

    def _as_rows(self, value: Any) -> tuple[Tensor, torch.Size]:
        """Broadcast a value to `[k, *batch, *event]`, and return the shape that a result should have."""
        own = self.batch_shape + self.event_shape
        like = comparable(Stacked(self.members.components[:1]))
        value = torch.as_tensor(value, dtype=like.dtype, device=like.device)
        shape = torch.broadcast_shapes(value.shape, own)
        return value.expand(shape).reshape(math.prod(shape[: len(shape) - len(own)]), *own), shape

    def mutual_information(self) -> Tensor:
        """I = E KL(w(y) ‖ w), where y is drawn from the mixture and wᵢ(y) ∝ wᵢ pᵢ(y) says which member drew it.

        No term is negative, so the error is a fixed share of I however small that is. The samples have a fixed seed.
        """
        count = len(self.weights)
        total: Any = 0.0
        for tile in tiles(INFORMATION_SAMPLES, count * (self.batch_shape + self.event_shape).numel(), 2**22):
            with PrivateGenerators(seed=tile.start):
                samples = self.sample((tile.stop - tile.start,))
            logs = self.members.log_probs_at(samples).double()
            log_ratios = logs - _log_average(self.weights, logs)
            shares = _log_weighted(self.weights, log_ratios).exp()
            total += (shares * log_ratios.where(shares > 0, 0)).sum((0, 1))
        return (total / INFORMATION_SAMPLES).clamp_min(0).to(comparable(self.members).dtype)

    def entropy(self) -> Tensor:
        """H = I + Σᵢ wᵢ H(pᵢ). Where torch has no formula for a member's entropy, H = −E log p(y) is sampled."""
        try:
            return average(self.weights, self.members.entropy()) + self.mutual_information()
        except NotImplementedError:
            log_path("entropy", "from samples", "the members' distribution has no formula for it")
            with PrivateGenerators(seed=0):
                return -self.log_prob(self.sample((INFORMATION_SAMPLES,))).mean(0)

    def __repr__(self) -> str:
        return f"Mixture of {self.members!r}"
