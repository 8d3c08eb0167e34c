"""Running one architecture with many sets of weights."""

import copy
import itertools
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

State = dict[str, Tensor]


def evaluation_copy(model: nn.Module) -> nn.Module:
    """A private copy in eval mode, so that nothing done to it can reach the user's model."""
    # Tensors derived from parameters, such as weight_norm's, cannot be deep-copied with their history.
    memo = {}
    for module in model.modules():
        for value in vars(module).values():
            if isinstance(value, Tensor) and not value.is_leaf:
                memo[id(value)] = value.detach().clone()
    with torch.inference_mode(False):
        return copy.deepcopy(model, memo).eval().requires_grad_(False)


def state_of(model: nn.Module) -> State:
    """The parameters and saved buffers, with tied tensors listed once, under their first name."""
    saved = model.state_dict().keys()
    tensors = itertools.chain(model.named_parameters(), model.named_buffers())
    return {name: tensor for name, tensor in tensors if name in saved}


def stack(states: list[State], like: Mapping[str, Tensor]) -> State:
    return {name: torch.stack([state[name].to(tensor) for state in states]) for name, tensor in like.items()}


class Runner:
    """Maps a model over stacked states with vmap, or with a loop once vmap has failed."""

    def __init__(self) -> None:
        self._vectorise = True

    def __call__(self, model: nn.Module, states: State, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Tensor:
        # Tying is done here, once for each slot. Torch's own cannot restore a module that has two names.
        slots = _slots(model)

        def member(state: State) -> Any:
            tied = {slot: state[name] for slot, name in slots.items()}
            return torch.func.functional_call(model, tied, args, kwargs, tie_weights=False)

        count = len(next(iter(states.values())))
        if self._vectorise and count > 1:
            try:
                with warnings.catch_warnings():  # an operation that vmap only loops over is no fault of the user's
                    warnings.filterwarnings("ignore", "There is a performance drop")
                    return _checked(torch.vmap(member, randomness="different")(states))
            except Exception:  # recurrent layers, branches on values and the like; the loop raises a real fault again
                pass
        outputs = [_checked(member({name: values[i] for name, values in states.items()})) for i in range(count)]
        if count > 1:  # the loop worked where vmap did not
            self._vectorise = False
        return torch.stack(outputs)


def _slots(model: nn.Module) -> dict[str, str]:
    """For each attribute that holds a tensor of the state, that tensor's name in `state_of(model)`."""
    names = {id(tensor): name for name, tensor in state_of(model).items()}
    slots = {}
    for prefix, module in model.named_modules():
        for slot, tensor in _own_tensors(module, prefix):
            if id(tensor) in names:
                slots[slot] = names[id(tensor)]
    return slots


def _own_tensors(module: nn.Module, prefix: str) -> Iterator[tuple[str, Tensor]]:
    yield from module.named_parameters(prefix, recurse=False, remove_duplicate=False)
    yield from module.named_buffers(prefix, recurse=False, remove_duplicate=False)


def _checked(output: Any) -> Tensor:
    if not isinstance(output, Tensor):
        raise TypeError(
            f"the model must return one tensor, not {type(output).__name__}; "
            "wrap it in a module that picks the prediction"
        )
    return output
