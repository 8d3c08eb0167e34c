"""Tracing one forward pass of one member, to check the model and to learn what running it costs."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchquant._support.notices import InputWarning, warn
from torchquant._support.private_apis import is_inside_transform, tree_leaves, version_of
from torchquant.networks.distributions import marginal
from torchquant.networks.running.arguments import Call
from torchquant.networks.running.holdings import reachable
from torchquant.networks.running.outputs import Prediction
from torchquant.networks.running.tracing import Trace, Tracer
from torchquant.networks.running.worker import Worker
from torchquant.networks.states import Stack, same


@dataclass
class Plan:
    """What is known of the model's behaviour on calls of about one size.

    It is based on counts of operations and not on timings, so every run picks the same method and rounds alike.

    Attributes:
        trace: the estimated costs of the traced pass.
        shape: the shape of the traced member's output, or of a sample if that is a distribution.
        input_sizes: the lengths of all the dimensions of the input tensors.
        leaves_out: whether the model returned more numbers than the prediction holds, as with a mean and its noise.
        written: the names of the parameters and buffers that a pass modifies in place.
        vmap_fails: whether the model has been found not to run under `vmap`.
    """

    trace: Trace
    shape: tuple[int, ...]
    input_sizes: tuple[int, ...] = ()
    leaves_out: bool = False
    written: list[str] = field(default_factory=list)
    vmap_fails: bool = False


def make_plan(
    worker: Worker,
    members: Stack,
    call: Call,
    read: Callable[[Any], Prediction],
    original_tensors: list[tuple[str, Tensor]],
    written: list[str] | None,
) -> Plan:
    """Trace the first member on `call`, and return the plan.

    `original_tensors` are the named tensors of the user's model and of the template. A pass that uses one of them has
    bypassed the member's weights, which is an error if the values can differ. `written` names the tensors that a pass
    is known to modify, which are cloned to protect the member. If it is `None`, they are all cloned.
    """
    state = members.member(0)
    # Gradients stay enabled if they were, because a model may differentiate with respect to its inputs.
    with_grad = torch.is_grad_enabled()
    # Tensors made in inference mode have no version counter, which is needed to detect changes in place.
    with torch.inference_mode(False), torch.set_grad_enabled(with_grad):
        copies = {name: state[name].clone() for name in (state if written is None else written)}
    used = state | copies
    unexpected = {id(tensor) for _, tensor in original_tensors} - set(map(id, used.values()))
    tracer = Tracer([used[name] for name in members.varying], unexpected)
    returned, prediction = worker.run(used, call, lambda returned: (returned, read(returned)), tracer)

    for name, tensor in original_tensors:
        if id(tensor) in tracer.trace.watched_used and (name in members.varying or not same(tensor, state[name])):
            raise ValueError(
                f"the model reaches {name!r} through a closure, a global or a plain list, so every member would "
                "use the same value; reach each layer and parameter as an attribute of self, inside a method"
            )
    arguments = reachable(call)
    if any(type(value).__name__.endswith("Cache") for value in arguments):
        warn(
            InputWarning,
            "each member is given its own copy of the cache, so yours is not filled; pass the whole sequence "
            "each time, or keep a cache for each ensemble[i]",
        )
    inputs = [value for value in arguments if isinstance(value, Tensor) and not value.is_nested]
    is_tensor = isinstance(prediction, Tensor)
    shape = tuple(prediction.shape if is_tensor else prediction.batch_shape + prediction.event_shape)
    return Plan(
        tracer.trace,
        shape,
        input_sizes=tuple(size for tensor in inputs for size in tensor.shape),
        leaves_out=is_tensor and sum(map(_count_numbers, tree_leaves(returned))) > math.prod(shape),
        written=[name for name, copy in copies.items() if _has_changed(copy, state[name])],
    )


def _count_numbers(value: Any) -> int:
    """How many real numbers the model gave here. A distribution has one for each of its parameters."""
    if isinstance(value, Distribution):
        inner = marginal(value)
        parameters = set(inner.arg_constraints) - {"probs"}
        return max(1, len(parameters)) * math.prod(inner.batch_shape + inner.event_shape)
    return value.numel() if isinstance(value, Tensor) and value.is_floating_point() and value.ndim else 0


def _has_changed(copy: Tensor, original: Tensor) -> bool:
    """Whether `copy` was modified. Values are compared too, as some operations do not advance the version counter."""
    return version_of(copy) > 0 or not (is_inside_transform(copy) or same(copy, original))
