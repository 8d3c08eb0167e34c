"""Trying a private copy of a model on a call, to learn something about it before the members are run."""

from typing import Any

import torch
from torch import Tensor, nn

from torchquant._support.fallbacks import Attempt, on_users_behalf
from torchquant._support.precision import moved
from torchquant._support.private_apis import tree_map_only
from torchquant._support.randomness import private_random_numbers
from torchquant.networks.rows import TRIAL_ROWS, take_rows
from torchquant.networks.running.arguments import Call, copied


def runs_on(model: nn.Module, call: Call) -> bool:
    return bool(tried_on(model, call))


def tried_on(model: nn.Module, call: Call) -> list[Any]:
    """Run the model on a few rows of the call, or on all of it if it refuses those. List its output, if it ran."""
    like = next(iter([*model.parameters(), *model.buffers()]), torch.empty(0))
    for name, rows in (("a few rows", take_rows(call, slice(TRIAL_ROWS))), ("a whole batch", call)):
        args, kwargs = copied(for_model(rows, like))
        with Attempt(f"trying the model on {name}", "going on without"), private_random_numbers(), torch.no_grad():
            return [on_users_behalf(model, *args, **kwargs)]
    return []


def for_model(call: Call, like: Tensor) -> Call:
    """Put a call's tensors on the device of the model's tensor `like`, and its floats in that dtype too."""

    def converted(values: Tensor) -> Tensor:
        if values.is_floating_point() and like.is_floating_point():
            return values.to(like)
        # Integer and boolean inputs, such as token ids and masks, must keep their dtype.
        return moved(values, like.device)

    return tree_map_only(Tensor, converted, call)
