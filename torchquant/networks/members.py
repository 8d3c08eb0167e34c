"""Every way of giving an ensemble's members."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchquant._support.conversion import as_tensor
from torchquant.draws.sites import Layout, count_draws
from torchquant.networks.functional import State, stack, state_of

_NESTED_STATES = ("state_dict", "model_state_dict", "model")  # where training checkpoints keep the weights


class Members:
    """A private `template` of the model, and each member's state on request.

    A member must give the tensors named in `trained`. Buffers and frozen parameters that it lacks are the model's.
    """

    def __init__(self, template: nn.Module, members: Any, trained: list[str]) -> None:
        self.template = template
        self.trained = trained
        self.own = state_of(self.template)
        if not self.own:
            raise ValueError("model has no parameters, so its members cannot differ")
        # A tied tensor has several names in a state dict. Each maps to the first, and extra state maps to None.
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
        """One member's tensors, under the names in `own`."""
        given = self._state_dict(item, index)
        unknown = [name for name in given if name not in self._aliases]
        if unknown:
            raise ValueError(
                f"member {index} has {unknown[0]!r}, which model lacks; "
                "pass the model that it came from, and strip any prefix that a wrapper added to the names"
            )
        state = {}
        for name in given:
            first_name = self._aliases[name]
            if first_name is not None:
                state[first_name] = as_tensor(given[name], name)
        for name, own in self.own.items():
            if name not in state and name in self.trained:
                raise ValueError(f"member {index} lacks {name!r}; give every parameter that model trains")
            state.setdefault(name, own)
            if state[name].shape != own.shape:
                raise ValueError(
                    f"{name!r} has shape {list(state[name].shape)} in member {index} but {list(own.shape)} in model; "
                    "pass the model that the members came from, and stack a dict of members along a new first dimension"
                )
        return {name: tensor.detach() for name, tensor in state.items()}

    def _state_dict(self, item: Any, index: int) -> Mapping[str, Any]:
        """The state dict that a path, a module, a flat vector or a training checkpoint stands for."""
        if isinstance(item, str | os.PathLike):
            item = torch.load(item, map_location="cpu", weights_only=True)
        if isinstance(item, nn.Module):
            item = item.state_dict()
        if isinstance(item, Tensor | np.ndarray):
            item = self._unflatten(as_tensor(item, "members"))
        if not isinstance(item, Mapping):
            raise TypeError(f"member {index} is a {type(item).__name__}; pass a state dict, a module or a path")
        for key in _NESTED_STATES:
            if isinstance(item.get(key), Mapping):
                return item[key]
        return item

    def _unflatten(self, vector: Tensor) -> State:
        layout = Layout({name: tuple(parameter.shape) for name, parameter in self.template.named_parameters()})
        if vector.shape != (layout.width,):
            raise ValueError(
                f"a flat member has shape {list(vector.shape)}, but model has {layout.width} parameters; "
                "use parameters_to_vector(model.parameters()) for each row"
            )
        return layout.unflatten(vector)


def snapshot(state: State) -> State:
    return {name: tensor.detach().to("cpu", copy=True) for name, tensor in state.items()}
