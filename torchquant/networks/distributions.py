"""The distributions that members predict, handled through their methods alone, so that any family will do."""

import inspect
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import (
    AffineTransform,
    Bernoulli,
    Categorical,
    Distribution,
    Independent,
    OneHotCategorical,
    TransformedDistribution,
    constraints,
)
from torch.distributions.transforms import Transform

from torchquant._support.precision import without_autocast
from torchquant._support.private_apis import keep_unvalidated

_PLAIN = (bool, int, float, str, type(None), torch.Size, torch.dtype, torch.device)


def map_tensors(value: Any, function: Callable[[Tensor], Tensor], copies: dict[int, Any] | None = None) -> Any:
    """Copy a distribution with `function` applied to each of its tensors, always in the same order.

    The copy does not validate. A mixture asks each component about values that may be outside its own support.
    """
    copies = {} if copies is None else copies
    if isinstance(value, Tensor):
        return function(value)
    if isinstance(value, _PLAIN):
        return value
    if isinstance(value, list | tuple):
        return type(value)(map_tensors(part, function, copies) for part in value)
    # A transform and its inverse refer to each other, in some versions of torch weakly. It can make its inverse again.
    if isinstance(value, weakref.ref) or id(value) in copies:
        return copies.get(id(value))
    if isinstance(value, nn.Module) or not isinstance(value, Distribution | Transform | constraints.Constraint):
        raise TypeError(
            f"the model returns a distribution that holds a {type(value).__name__}, which cannot be told apart from "
            "the model's weights; return one that is made of tensors alone, or build it in transform="
        )
    copy = copies[id(value)] = object.__new__(type(value))
    for name, part in vars(value).items():
        object.__setattr__(copy, name, map_tensors(part, function, copies))
    if isinstance(copy, Distribution):
        keep_unvalidated(copy)
    return copy


def tensors_of(prediction: Tensor | Distribution) -> list[Tensor]:
    tensors: list[Tensor] = []
    map_tensors(prediction, tensors.append)  # type: ignore[arg-type]
    return tensors


def marginal(distribution: Distribution) -> Distribution:
    """Undo `Independent`, so that each independent part of an event is an entry of the batch."""
    return marginal(distribution.base_dist) if isinstance(distribution, Independent) else distribution


def is_of_classes(distribution: Distribution) -> bool:
    return isinstance(marginal(distribution), Categorical | OneHotCategorical)


def is_of_binary_labels(distribution: Distribution) -> bool:
    return isinstance(marginal(distribution), Bernoulli)


def expectation(distribution: Distribution) -> Tensor:
    """The mean, or the probabilities of classes, which have no mean."""
    inner: Any = marginal(distribution)
    if is_of_classes(inner):
        # Probabilities that were computed in half precision do not quite sum to one.
        return inner.logits.softmax(-1)
    if not is_rescaled(inner):
        return _moment(inner, "mean")
    mean = expectation(inner.base_dist)
    for transform in inner.transforms:
        mean = transform(mean)
    return mean


def noise_variance(distribution: Distribution) -> Tensor:
    inner: Any = marginal(distribution)
    if is_of_classes(inner):
        return expectation(inner) * (1 - expectation(inner))
    if not is_rescaled(inner):
        return _moment(inner, "variance")
    variance = noise_variance(inner.base_dist)
    for transform in inner.transforms:
        variance = variance * transform.scale**2
    return variance


def _moment(distribution: Distribution, name: str) -> Tensor:
    try:
        return getattr(distribution, name)
    except NotImplementedError:
        raise NotImplementedError(
            f"torch has no formula for the {name} of this {type(distribution).__name__}; estimate it from "
            "predictive(x).sample([1000]), or use interval or predictive(x).icdf"
        ) from None


def bounds(distribution: Distribution) -> tuple[Any, Any] | None:
    """The ends of a univariate support, or `None` if it has none. Torch's formulae hold only between them.

    A transformed distribution claims its last transform's whole range, even if its base covers only a part of that. A
    family that states a support of its own is believed, since its base may be clipped, as Gumbel's is.
    """
    ends = None
    inherits = inspect.getattr_static(distribution, "support", None) is vars(TransformedDistribution)["support"]
    if isinstance(distribution, TransformedDistribution) and inherits and not distribution.event_shape:
        ends = bounds(distribution.base_dist)
        for transform in distribution.transforms if ends else ():
            first, second = (transform(torch.as_tensor(end)) for end in ends)  # type: ignore[union-attr]
            ends = torch.minimum(first, second), torch.maximum(first, second)
    if ends is not None:
        return ends
    try:
        low, high = (getattr(distribution.support, name, None) for name in ("lower_bound", "upper_bound"))
    except NotImplementedError:
        return None
    if low is None and high is None:
        return None
    return -torch.inf if low is None else low, torch.inf if high is None else high


def log_density(distribution: Distribution, value: Tensor) -> Tensor:
    """`log_prob`, with no density beyond the ends of the support, which may differ between members."""
    logs, ends = distribution.log_prob(value), bounds(marginal(distribution))
    if ends is None:
        return logs
    outside = (value < ends[0]) | (value > ends[1])
    events = len(distribution.event_shape)
    return logs.where(~(outside.flatten(-events).any(-1) if events else outside), -torch.inf)


def is_rescaled(distribution: Distribution) -> bool:
    """Whether it is another one put into the targets' units. Torch gives no moments for that."""
    transforms = distribution.transforms if isinstance(distribution, TransformedDistribution) else []
    return bool(transforms) and all(isinstance(transform, AffineTransform) for transform in transforms)


class Stacked(Distribution):
    """The members' distributions as one, whose batch has a leading dimension for them. `components` lists them."""

    def __init__(self, components: Sequence[Distribution]) -> None:
        self.components = list(components)
        first = components[0]
        super().__init__(torch.Size([len(components), *first.batch_shape]), first.event_shape, validate_args=False)

    @property
    def mean(self) -> Tensor:
        return torch.stack([expectation(component) for component in self.components])

    @property
    def variance(self) -> Tensor:
        return torch.stack([noise_variance(component) for component in self.components])

    def entropy(self) -> Tensor:
        return torch.stack([component.entropy() for component in self.components])

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return torch.stack([component.sample(sample_shape) for component in self.components], len(sample_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        shape = self.batch_shape + self.event_shape
        value = value.expand(torch.broadcast_shapes(value.shape, shape))
        axis = value.ndim - len(shape)
        pairs = zip(self.components, value.unbind(axis), strict=True)
        return torch.stack([log_density(component, own) for component, own in pairs], axis)

    def log_probs_at(self, value: Tensor) -> Tensor:
        """Every member's log density at the same values, with the members first."""
        with without_autocast(value.device):
            return torch.stack([log_density(component, value) for component in self.components])

    def marginals(self) -> "Stacked":
        return Stacked([marginal(component) for component in self.components])

    def __repr__(self) -> str:
        return f"{len(self.components)} × {self.components[0]!r}"
