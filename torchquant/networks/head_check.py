"""Trying a model once, so that a misreading of its output is found before anything rests on it."""

import math
from typing import Any, NamedTuple

from torch import Tensor
from torch.distributions import Distribution

from torchquant._support.notices import InputWarning, warn
from torchquant._support.precision import autocast_dtype, floating
from torchquant._support.private_apis import is_inside_transform, tree_leaves
from torchquant._support.randomness import private_random_numbers
from torchquant.networks.distributions import marginal
from torchquant.networks.heads import Head, Reading, find_head, head_of, is_doubtful, sum_to_one
from torchquant.networks.last_layers import LastLayers
from torchquant.networks.running.arguments import Call
from torchquant.networks.running.holdings import reachable
from torchquant.networks.running.outputs import agree, comparable, stacked
from torchquant.networks.running.runner import Runner
from torchquant.networks.states import Stack

RANDOM_OUTPUT = (
    "the model's output is random for one and the same member; turn off dropout and other noise in eval mode, or, "
    "for Pyro, give draws of every latent site with one leading dimension (flatten(0, 1) joins chains), and return "
    "the prediction and not a sample of the observation"
)


class HeadTrial(NamedTuple):
    """What one pass showed of the model's output.

    Attributes:
        head: how to interpret the output.
        doubtful: whether the output is a vector that may hold classes or binary labels, which a batch would settle.
        shape: the shape of the prediction, or of a sample if that is a distribution.
        leaves_out: whether the model returned more numbers than the prediction holds, as with a mean and its noise.
    """

    head: Head
    doubtful: bool
    shape: tuple[int, ...]
    leaves_out: bool


def try_head(runner: Runner, members: Stack, call: Call, reading: Reading, noise_allowed: bool = False) -> HeadTrial:
    """Run the first member twice, check what it gives, and find how to read it."""
    layers = LastLayers({})
    with private_random_numbers():
        state = runner.plan(members, call).protected(members.member(0))
        returned, prediction = runner.observed(state, call, layers)
        outputs, again = stacked([prediction]), runner(members.part(slice(1)), call)
    values = comparable(outputs).detach()
    has_values = not is_inside_transform(values)
    if has_values and not agree(values, comparable(again).detach(), autocast_dtype(values.device) or values.dtype):
        if not noise_allowed:
            raise ValueError(RANDOM_OUTPUT)
        warn(InputWarning, RANDOM_OUTPUT)
    if not isinstance(outputs, Tensor):
        return HeadTrial(head_of(outputs), False, tuple(outputs.batch_shape[1:] + outputs.event_shape), False)

    shape = tuple(outputs.shape[1:])
    inputs = [value for value in reachable(call) if isinstance(value, Tensor) and not value.is_nested]
    head = find_head(reading, shape, layers.latest, {size for tensor in inputs for size in tensor.shape})
    if has_values and head.output == "logits" and _are_probabilities(values, head, layers.squashed):
        warn(
            InputWarning,
            f'output="logits", but the model already returns probabilities, which a second '
            f'{"sigmoid" if head.binary else "softmax"} would flatten; pass output="probabilities"',
        )
    doubtful = head.output != "regression" and is_doubtful(shape, layers.latest)
    return HeadTrial(head, doubtful, shape, sum(map(_count_numbers, tree_leaves(returned))) > math.prod(shape))


def _count_numbers(value: Any) -> int:
    """How many real numbers the model gave here. A distribution has one for each of its parameters."""
    if isinstance(value, Distribution):
        inner = marginal(value)
        parameters = set(inner.arg_constraints) - {"probs"}
        return max(1, len(parameters)) * math.prod(inner.batch_shape + inner.event_shape)
    return value.numel() if isinstance(value, Tensor) and value.is_floating_point() and value.ndim else 0


def _are_probabilities(outputs: Tensor, head: Head, squashed: bool) -> bool:
    if outputs.numel() == 0 or not ((outputs >= 0) & (outputs <= 1)).all():
        return False
    # A few logits may lie between 0 and 1 by chance, so for binary labels a sigmoid must have been seen too.
    return squashed if head.binary else sum_to_one(floating(outputs).movedim(head.axis or -1, -1))
