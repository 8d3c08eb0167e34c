"""The weighted mixture of the members' distributions."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Bernoulli, Categorical, Distribution, Independent, Normal, OneHotCategorical

from torchquant._support.fallbacks import log_path
from torchquant._support.precision import average, widen
from torchquant._support.randomness import PrivateGenerators
from torchquant._support.tiles import tiles
from torchquant.ensembles.predictive.quantiles import inverse, marginal_cdfs
from torchquant.networks.distributions import Stacked
from torchquant.networks.heads import Head
from torchquant.networks.running.outputs import Outputs, comparable

# Mutual information is averaged over this many samples, which gives it to about 2%.
INFORMATION_SAMPLES = 4096
# A recorded graph holds all its samples at once, and takes about this many.
RECORDED_SAMPLES = 1024
# A family with no known distribution function has its quantiles from this many samples. A 5% tail is then 5% ± 0.15%.
QUANTILE_SAMPLES = 20_000


def tempered_logs(outputs: Outputs, head: Head, weights: Tensor, temperature: float) -> Tensor:
    """A classifier's log probabilities, in proportion to p̄^(1/T), where p̄ is the members' weighted mean.

    Tempering each member instead could not make the mean any surer where the members disagree.
    """
    logs = log_average(weights, head.log_probabilities(outputs))
    return logs if temperature == 1 else (logs / temperature).log_softmax(-1)


def predictive_of_classes(outputs: Outputs, head: Head, weights: Tensor, temperature: float) -> Distribution:
    """A mixture of categorical or Bernoulli distributions is one of those itself.

    A mixture of events of several labels is not. A temperature is for each label alone, and makes them independent.
    """
    members = outputs if isinstance(outputs, Stacked) and outputs.event_shape else None
    if members is not None and temperature == 1:
        return Mixture(members, weights)
    logs = tempered_logs(outputs, head, weights, temperature)
    result: Distribution
    if head.binary:
        # A certain label has infinite log odds, at which torch's log probability is NaN.
        result = Bernoulli(logits=(logs[..., 0] - logs[..., 1]).nan_to_num(torch.nan), validate_args=False)
    else:
        one_hot = members is not None and members.marginals().event_shape
        result = (OneHotCategorical if one_hot else Categorical)(logits=logs, validate_args=False)
    events = 0 if members is None else len(members.event_shape) - len(result.event_shape)
    return Independent(result, events, validate_args=False) if events else result


def log_average(weights: Tensor, logs: Tensor) -> Tensor:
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
        return log_average(self.weights, self.members.log_probs_at(value))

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
        total: Any = 0.0
        for samples, chances in self._weighted_samples():
            logs = widen(self.members.log_probs_at(samples))
            log_ratios = logs - log_average(self.weights, logs)
            shares = _log_weighted(self.weights, log_ratios).exp()
            total += average(chances, (shares * log_ratios.where(shares > 0, 0)).sum(0))
        return total.clamp_min(0).to(comparable(self.members).dtype)

    def _weighted_samples(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield `[k, ...]` samples of the mixture a few at a time, with their `[k]` shares of the whole."""
        count, shape = len(self.weights), self.batch_shape + self.event_shape
        if not torch.compiler.is_compiling():
            for tile in tiles(INFORMATION_SAMPLES, count * shape.numel(), 2**22):
                with PrivateGenerators(seed=tile.start):
                    samples = self.sample((tile.stop - tile.start,))
                yield samples, widen(self.weights).new_full((len(samples),), 1 / INFORMATION_SAMPLES)
            return
        # A recorded graph can keep no seed, so a normal gives evenly spaced quantiles. ONNX has no inverse of erf, so
        # those are from Tukey's lambda distribution, which is within 1% of the normal's at all but the last few.
        each = -(-RECORDED_SAMPLES // count)
        levels = (torch.arange(each * count, device=self.weights.device) + 0.5) / (each * count)
        standard = (4.91 * (levels**0.14 - (1 - levels) ** 0.14)).view(each, count, *[1] * len(shape))
        parts = [
            inner.loc + inner.scale * standard[:, index] if isinstance(inner, Normal) else inner.sample((each,))
            for index, inner in enumerate(self.members.marginals().components)
        ]
        yield torch.stack(parts, 1).flatten(0, 1), self.weights.repeat(each) / each

    def entropy(self, information: Tensor | None = None) -> Tensor:
        """H = I + Σᵢ wᵢ H(pᵢ), where `information` is I if that is known already.

        Where torch has no formula for a member's entropy, H = −E log p(y) is sampled.
        """
        try:
            noise = average(self.weights, self.members.entropy())
            return noise + (self.mutual_information() if information is None else information)
        except NotImplementedError:
            log_path("entropy", "from samples", "the members' distribution has no formula for it")
            with PrivateGenerators(seed=0):
                return -self.log_prob(self.sample((INFORMATION_SAMPLES,))).mean(0)

    def __repr__(self) -> str:
        return f"Mixture of {self.members!r}"
