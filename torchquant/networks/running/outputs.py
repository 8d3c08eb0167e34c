"""Extracting the prediction from what a model returns, and stacking and comparing predictions."""

from __future__ import annotations  # Torch 2.6 cannot trace the annotations of an inner function.

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchquant._support.fallbacks import on_users_behalf
from torchquant._support.precision import floating, without_autocast
from torchquant.networks.distributions import (
    Stacked,
    expectation,
    is_of_binary_labels,
    is_of_classes,
    map_tensors,
    tensors_of,
)

Transform = Callable[[Any], Any]
# This is one member's prediction, and then those of m members with a leading dimension for them.
Prediction = Tensor | Distribution
Outputs = Tensor | Stacked


def prediction_in(returned: Any, output: str, transform: Transform | None) -> Prediction:
    prediction = returned if transform is None else on_users_behalf(transform, returned)
    if isinstance(prediction, Distribution):
        return _read_distribution(prediction, output)
    if output == "distribution":
        raise TypeError(
            f'output="distribution", but {"the model" if transform is None else "transform"} returns a '
            f"{type(prediction).__name__}; build a torch.distributions.Distribution in transform=, such as "
            "lambda returned: Normal(*returned)"
        )
    if transform is None and not isinstance(returned, Tensor):
        is_mapping = isinstance(returned, Mapping)
        prediction = returned.get("logits", returned) if is_mapping else getattr(returned, "logits", returned)
    if isinstance(prediction, Tensor):
        return prediction
    if transform is not None:
        raise TypeError(f"transform must return one tensor, not {type(prediction).__name__}")
    key = repr(next(iter(returned), 0)) if isinstance(returned, Mapping) else 0
    raise TypeError(
        f"the model must return one tensor or something with logits, not {type(returned).__name__}; "
        f"pick the prediction with transform=, such as lambda returned: returned[{key}]. For a mean and its noise, "
        'pass output="distribution" and transform=lambda returned: Normal(*returned)'
    )


def _read_distribution(distribution: Any, output: str) -> Prediction:
    if output == "distribution":
        return map_tensors(distribution, _in_single_precision)
    if output == "regression" and not is_of_classes(distribution):
        return expectation(distribution)
    if output == "logits" and hasattr(distribution, "logits"):
        return distribution.logits
    if output == "probabilities" and (is_of_classes(distribution) or is_of_binary_labels(distribution)):
        return expectation(distribution)
    raise TypeError(f'the model returns a {type(distribution).__name__}; pass output="distribution", not "{output}"')


def _in_single_precision(values: Tensor) -> Tensor:
    return floating(values) if values.is_floating_point() else values


def stacked(predictions: Sequence[Any]) -> Outputs:
    return torch.stack(list(predictions)) if isinstance(predictions[0], Tensor) else Stacked(predictions)


def vectorised(function: Callable[[dict[str, Tensor]], Prediction], varying: dict[str, Tensor]) -> Outputs:
    """Apply `function` to each row of the `varying` tensors by `vmap`, through which only tensors can pass."""
    examples = []

    def tensors_of_prediction(*row: Tensor) -> tuple[Tensor, ...]:
        tensors: list[Tensor] = []

        def collect(tensor: Tensor) -> Any:
            tensors.append(tensor)
            return torch.empty(0)

        examples.append(map_tensors(function(dict(zip(varying, row, strict=True))), collect))
        return tuple(tensors)

    # A model that seeds its own noise must give each member the same, so a random draw is refused and left to a loop.
    stacks = torch.vmap(tensors_of_prediction, randomness="error")(*varying.values())
    if isinstance(examples[0], Tensor):
        return stacks[0]
    return Stacked([_filled(examples[0], row) for row in zip(*(stack.unbind() for stack in stacks), strict=True)])


def _filled(distribution: Distribution, tensors: Sequence[Tensor]) -> Distribution:
    remaining = iter(tensors)
    return map_tensors(distribution, lambda _: next(remaining))


def joined(groups: Sequence[Any]) -> Outputs:
    """Join the outputs of several groups of members."""
    if len(groups) == 1:
        return groups[0]
    return (
        torch.cat(list(groups)) if isinstance(groups[0], Tensor) else Stacked([c for g in groups for c in g.components])
    )


def comparable(outputs: Outputs) -> Tensor:
    """A tensor that is equal for equal outputs. For distributions it holds the log density at an arbitrary value."""
    if isinstance(outputs, Tensor):
        return outputs
    marginals = outputs.marginals()
    if is_of_classes(marginals.components[0]):
        return marginals.mean
    like = next(tensor for tensor in tensors_of(marginals.components[0]) if tensor.is_floating_point())
    value = like.new_full(marginals.batch_shape[1:] + marginals.event_shape, 0.5)
    # The bare formula tells members apart even if the value is outside their support.
    with without_autocast(value.device):
        return torch.stack([component.log_prob(value) for component in marginals.components])


def agree(first: Tensor, second: Tensor, dtype: torch.dtype) -> bool:
    """Whether two outputs that were computed in `dtype` are equal up to its rounding of their largest finite entry."""
    if first.shape != second.shape or not first.is_floating_point():
        return torch.equal(first, second)
    rounding = max(1e-5, 4 * torch.finfo(dtype).eps)
    scale = float(first.nan_to_num(0, 0, 0).abs().max()) if first.numel() else 0.0
    return torch.allclose(first, second, rtol=0, atol=rounding * scale, equal_nan=True)
