"""Networks' predictions, and the features by which they are compared."""

import torch
from torch import Tensor, nn

from torchquant._support.precision import floating, moved, widen
from torchquant._support.private_apis import tree_map_only
from torchquant.networks.functional import Runner, State
from torchquant.networks.probes import Call

OUTPUTS = ("logits", "probabilities", "regression")
TEMPERATURE = 3.0  # softer probabilities let confident probes say how a network would treat harder inputs
VARIANCE_WEIGHT = 0.5  # a relative error ε in the variance costs ε²/4 in KL, and one of the mean, in deviations, ε²/2
_PROBABILITY_SLACK = 1e-2  # half precision sums to one only roughly


def probabilities(outputs: Tensor, output: str) -> Tensor:
    """From members' `[m, ..., classes]` outputs. `[m, batch]`, or one column, is a binary classifier's."""
    if output != "logits":
        return outputs
    return outputs.sigmoid() if _binary(outputs) else outputs.softmax(-1)


def _binary(outputs: Tensor) -> bool:
    return outputs.ndim <= 2 or outputs.shape[-1] == 1


@torch.no_grad()
def describe(runner: Runner, template: nn.Module, states: State, probes: list[Call], output: str) -> Tensor:
    """`[m, p]` numbers for m members, each depending on that member alone."""
    like = next(iter(states.values()))

    def for_model(values: Tensor) -> Tensor:
        if values.is_floating_point() and like.is_floating_point():
            return values.to(like)
        return moved(values, like.device)  # token numbers and masks keep their type

    batches = []
    with torch.random.fork_rng():
        for call in probes:
            args, kwargs = tree_map_only(Tensor, for_model, call)
            batches.append(floating(runner(template, states, args, kwargs)))
    if output != "regression":
        batches = [_root_probabilities(outputs, output) for outputs in batches]
    return torch.cat([outputs.reshape(len(outputs), -1) for outputs in batches], dim=1)


def _root_probabilities(outputs: Tensor, output: str) -> Tensor:
    """The distance between these is Hellinger's, which is close to KL."""
    chances = probabilities(outputs, output)
    if _binary(outputs):
        chances = torch.stack([chances, 1 - chances], dim=-1)
    negative = (chances < 0).any()
    unnormalised = ((chances.sum(-1) - 1).abs() > _PROBABILITY_SLACK).any()
    if negative or unnormalised:
        raise ValueError(
            'output="probabilities", but the model returns values that are negative or do not sum to one along the '
            'last dimension; use output="logits" or "regression"'
        )
    softened = chances ** (1 / TEMPERATURE)
    return (softened / softened.sum(-1, keepdim=True)).sqrt()


def features(descriptions: Tensor, mean: Tensor, variance: Tensor, output: str) -> Tensor:
    """What the kernel compares, given the whole ensemble's `[p]` mean and variance of the descriptions."""
    if output != "regression":
        return descriptions
    # Each output counts in its own standard deviations, so its units do not matter.
    inverse_deviation = torch.where(variance > 0, variance.rsqrt(), 0)
    standardised = (widen(descriptions) - mean) * inverse_deviation
    return torch.cat([standardised, VARIANCE_WEIGHT**0.5 * standardised.square()], dim=1)
