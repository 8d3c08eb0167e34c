"""The tensors of one member, and of many, with what they share held once."""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor, nn

State = dict[str, Tensor]


def state_of(model: nn.Module) -> State:
    """The parameters and saved buffers, with tied tensors listed once, under their first name."""
    saved = model.state_dict().keys()
    tensors = itertools.chain(model.named_parameters(), model.named_buffers())
    return {name: tensor for name, tensor in tensors if name in saved}


def names_by_key(model: nn.Module) -> dict[str, str]:
    """The name in `state_of` for each tensor's key in a state dict. A tied tensor has several keys."""
    names = {id(tensor): name for name, tensor in state_of(model).items()}
    saved = model.state_dict(keep_vars=True)
    return {key: names[id(tensor)] for key, tensor in saved.items() if id(tensor) in names}


def snapshot(state: Mapping[str, Tensor]) -> State:
    return {name: tensor.detach().to("cpu", copy=True) for name, tensor in state.items()}


def differences(state: Mapping[str, Tensor], reference: Mapping[str, Tensor]) -> State:
    """The tensors of `state` that are not equal to the reference's."""
    return {name: tensor for name, tensor in state.items() if not same(tensor, reference[name])}


def same(first: Tensor, second: Tensor) -> bool:
    return first is second or torch.equal(first.to(second.device), second)


def count_numbers(state: Mapping[str, Tensor]) -> int:
    return sum(tensor.numel() for tensor in state.values())


@dataclass
class Stack:
    """`count` members: the tensors that they share, and `[count, ...]` stacks of those in which they differ."""

    count: int
    shared: State
    varying: State

    @cached_property
    def rows(self) -> list[State]:
        """Each member's view of the varying tensors."""
        columns = {name: values.unbind() for name, values in self.varying.items()}
        return [{name: column[index] for name, column in columns.items()} for index in range(self.count)]

    def member(self, index: int) -> State:
        return self.shared | {name: values[index] for name, values in self.varying.items()}

    def part(self, rows: slice) -> "Stack":
        varying = {name: values[rows] for name, values in self.varying.items()}
        return Stack(len(range(self.count)[rows]), self.shared, varying)

    def in_full(self) -> State:
        """`[count, ...]` stacks of every tensor."""
        repeated = {name: torch.stack([tensor] * self.count) for name, tensor in self.shared.items()}
        return repeated | self.varying


def stack(changes: Iterable[State], reference: State) -> Stack:
    """The members that differ from the reference by these changes, on its devices."""
    changes = list(changes)
    changed = set().union(*changes)
    shared = {name: tensor for name, tensor in reference.items() if name not in changed}
    varying = {
        name: torch.stack([change.get(name, tensor).to(tensor) for change in changes])
        for name, tensor in reference.items()
        if name in changed
    }
    return Stack(len(changes), shared, varying)
