"""Every way of giving an ensemble's members."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchquant.adapters.functional import State, evaluation_copy, stack, state_of
from torchquant.adapters.sites import count_draws
from torchquant.inputs import as_tensor, check_instance

_NESTED_STATES = ("state_dict", "model_state_dict", "model")  # where training checkpoints keep the weights


class Members:
    """A private `template` of the model, and each member's state on request.

    A member must give the tensors named in `trained`. Buffers and frozen parameters that it lacks are the model's.
    """

    def __init__(self, model: nn.Module, members: Any) -> None:
        check_instance(model, "model", nn.Module, "nn.Linear(3, 2)")
        self.template = evaluation_copy(model)
        members = members.get_samples() if hasattr(members, "get_samples") else members  # a Pyro MCMC
        if isinstance(members, Mapping) and any(hasattr(module, "_pyro_samples") for module in model.modules()):
            from torchquant.adapters.pyro_module import condition_on

            self.template, members = condition_on(self.template, members)
            self.trained = list(members)
        else:
            self.trained = [name for name, parameter in model.named_parameters() if parameter.requires_grad]
            self.trained = self.trained or [name for name, _ in model.named_parameters()]
        self.own = state_of(self.template)
        if not self.own:
            raise ValueError("model has no parameters, so its members cannot differ")
        everything = self.template.state_dict(keep_vars=True)
        first_names = {id(tensor): name for name, tensor in self.own.items()}
        self._aliases = {name: first_names.get(id(tensor)) for name, tensor in everything.items()}
        self._items = self._read(members)
        if len(self._items) == 0:
            raise ValueError("members is empty; pass at least one network")

    def __len__(self) -> int:
        return len(self._items)

    @property
    def on_disk(self) -> bool:
        return isinstance(self._items[0], str | os.PathLike)

    def stacked(self, indices: Iterable[int]) -> State:
        """The `[m, ...]` states of some members, on the model's device."""
        return stack([self._state(self._items[index], index) for index in indices], self.own)

    def _read(self, members: Any) -> Any:
        if isinstance(members, Tensor | np.ndarray):
            return as_tensor(members, "members")
        if isinstance(members, Mapping):
            return [{name: values[i] for name, values in members.items()} for i in range(count_draws(members))]
        if isinstance(members, str | os.PathLike) or not isinstance(members, Iterable):
            raise TypeError(f"members must hold many networks, such as a list of state dicts or paths, not {members!r}")
        if isinstance(members, Sequence | nn.ModuleList):
            return members
        # A generator may yield the same live weights every time, so copy them as they pass.
        return [
            item if isinstance(item, str | os.PathLike) else snapshot(self._state(item, index))
            for index, item in enumerate(members)
        ]

    def _state(self, item: Any, index: int) -> State:
        if isinstance(item, str | os.PathLike):
            item = torch.load(item, map_location="cpu", weights_only=True)
        if isinstance(item, nn.Module):
            item = item.state_dict()
        if isinstance(item, Tensor | np.ndarray):
            item = self._unflatten(as_tensor(item, "members"))
        if not isinstance(item, Mapping):
            raise TypeError(f"member {index} is a {type(item).__name__}; pass a state dict, a module or a path")
        item = next((item[key] for key in _NESTED_STATES if isinstance(item.get(key), Mapping)), item)
        if unknown := [name for name in item if name not in self._aliases]:
            raise ValueError(
                f"member {index} has {unknown[0]!r}, which model lacks; "
                "pass the model that it came from, and strip any prefix that a wrapper added to the names"
            )
        state = {first: as_tensor(item[name], name) for name in item if (first := self._aliases[name])}
        for name, own in self.own.items():
            if name not in state and name in self.trained:
                raise ValueError(f"member {index} lacks {name!r}; give every parameter that model trains")
            if state.setdefault(name, own).shape != own.shape:
                raise ValueError(
                    f"{name!r} has shape {list(state[name].shape)} in member {index} but {list(own.shape)} in model; "
                    "pass the model that the members came from, and stack a dict of members along a new first dimension"
                )
        return {name: tensor.detach() for name, tensor in state.items()}

    def _unflatten(self, vector: Tensor) -> State:
        parameters = dict(self.template.named_parameters())
        sizes = [parameter.numel() for parameter in parameters.values()]
        if vector.shape != (sum(sizes),):
            raise ValueError(
                f"a flat member has shape {list(vector.shape)}, but model has {sum(sizes)} parameters; "
                "use parameters_to_vector(model.parameters()) for each row"
            )
        return {
            name: part.reshape(parameters[name].shape)
            for name, part in zip(parameters, vector.split(sizes), strict=True)
        }


def snapshot(state: State) -> State:
    return {name: tensor.detach().to("cpu", copy=True) for name, tensor in state.items()}
