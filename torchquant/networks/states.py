"""The tensors of one member (a `State`) and of several (a `Stack`, which stores shared tensors only once)."""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor, nn

from torchquant._support.private_apis import CHECKPOINTED
from torchquant._support.transfers import fetched

State = dict[str, Tensor]


def state_of(model: nn.Module) -> State:
    """The parameters and saved buffers, with tied tensors listed once, under their first name."""
    saved = model.state_dict().keys()
    tensors = itertools.chain(model.named_parameters(), model.named_buffers())
    return {name: tensor for name, tensor in tensors if name in saved or name.replace(f"{CHECKPOINTED}.", "") in saved}


def names_by_key(model: nn.Module) -> dict[str, str]:
    """Map each key of the model's state dict to that tensor's name in `state_of`. A tied tensor has several keys."""
    names = {id(tensor): name for name, tensor in state_of(model).items()}
    saved = model.state_dict(keep_vars=True)
    return {key: names[id(tensor)] for key, tensor in saved.items() if id(tensor) in names}


def snapshot(state: Mapping[str, Tensor]) -> State:
    """Copy a state to the CPU, so that further training does not change it."""
    return {name: tensor.detach().to("cpu", copy=True) for name, tensor in state.items()}


def differences(state: Mapping[str, Tensor], reference: Mapping[str, Tensor]) -> State:
    """The tensors of `state` that are not equal to the reference's."""
    # `same` would wait for an accelerator at every tensor, so the verdicts from there are fetched together.
    queued = {
        name: (tensor.to(other.device) == other).all()
        for name, tensor in state.items()
        if not (other := reference[name]).is_cpu and tensor is not other and tensor.shape == other.shape
    }
    verdicts = dict(zip(queued, fetched(list(queued.values())), strict=True))
    return {
        name: tensor
        for name, tensor in state.items()
        if not (verdicts[name] if name in verdicts else same(tensor, reference[name]))
    }


def has_nan(state: Mapping[str, Tensor]) -> bool:
    return any(fetched([tensor.isnan().any() for tensor in state.values()]))


def same(first: Tensor, second: Tensor) -> bool:
    return first is second or torch.equal(first.to(second.device), second)


def count_numbers(state: Mapping[str, Tensor]) -> int:
    return sum(tensor.numel() for tensor in state.values())


@dataclass
class Stack:
    """Several members of one architecture.

    Attributes:
        count: the number of members.
        shared: the tensors that are the same in every member, such as a frozen backbone, each stored once.
        varying: the other tensors, each with a leading dimension of length `count`.
    """

    count: int
    shared: State
    varying: State

    @cached_property
    def rows(self) -> list[State]:
        """One state for each member, which holds views of its varying tensors and leaves out the shared ones."""
        columns = {name: values.unbind() for name, values in self.varying.items()}
        return [{name: column[index] for name, column in columns.items()} for index in range(self.count)]

    def member(self, index: int) -> State:
        return self.shared | {name: values[index] for name, values in self.varying.items()}

    def part(self, rows: slice) -> "Stack":
        varying = {name: values[rows] for name, values in self.varying.items()}
        return Stack(len(range(self.count)[rows]), self.shared, varying)

    def in_full(self) -> State:
        """Return every tensor with a leading dimension of length `count`, repeating the shared ones."""
        repeated = {name: torch.stack([tensor] * self.count) for name, tensor in self.shared.items()}
        return repeated | self.varying


def stack(changes: Iterable[State], reference: State) -> Stack:
    """Build a `Stack` on the devices of `reference`. Each of `changes` holds the tensors in which a member differs."""
    changes = list(changes)
    changed = set().union(*changes)
    shared = {name: tensor for name, tensor in reference.items() if name not in changed}
    varying = {
        name: torch.stack([change.get(name, tensor).to(tensor) for change in changes])
        for name, tensor in reference.items()
        if name in changed
    }
    return Stack(len(changes), shared, varying)
