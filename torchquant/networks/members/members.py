"""Converting members to states one at a time, so that a large ensemble need not fit in memory."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim.swa_utils import AveragedModel

from torchquant._support.conversion import as_tensor
from torchquant._support.notices import InputWarning, warn
from torchquant._support.private_apis import tree_leaves
from torchquant.draws.sites import Layout, count_draws
from torchquant.networks.architecture import Architecture
from torchquant.networks.files import naming_errors
from torchquant.networks.members.checkpoints import AveragedWeights, find_weights, flattened
from torchquant.networks.members.pruning import pruned_like
from torchquant.networks.members.spool import Spool
from torchquant.networks.members.statistics import StatisticsCheck
from torchquant.networks.members.unsaved import UnsavedCheck
from torchquant.networks.running.arguments import Call
from torchquant.networks.sharded import distributed_tensor_class, gathered_alike, shards_among, shards_in
from torchquant.networks.states import Stack, State, count_numbers, differences, same, stack

# A chunk of members is closed once their varying tensors hold this many elements, to bound its memory.
_CHUNK_NUMBERS = 2**22


class Members:
    """The members that the user gave, in any supported form. A tensor that they omit is taken from the model.

    Args:
        architecture: the structure that they share.
        members: as for `compress_ensemble`.
        read_file: returns what a file or folder holds.
        probe: a call on which the model can be tried, if there is one.
        adapt: given a member's state dict and a name for it in messages, returns the part that the model can take.
    """

    def __init__(
        self,
        architecture: Architecture,
        members: Any,
        read_file: Callable[[Path], Any],
        probe: Call | None = None,
        adapt: Callable[[Mapping[str, Any], str], Mapping[str, Any]] | None = None,
    ) -> None:
        self.architecture = architecture
        self._read_file = read_file
        self._adapt = adapt
        self._statistics: StatisticsCheck | None = StatisticsCheck(architecture, probe)
        self._unsaved = UnsavedCheck(architecture, probe)
        self._compared: set[str] = set()
        self._has_reported_average = False
        self._first_given: set[str] | None = None
        self._items = self._listed(members)
        if len(self._items) == 0:
            raise ValueError("members is empty; pass at least one network")

    def __len__(self) -> int:
        return len(self._items)

    def state(self, index: int) -> State:
        """Return one member's tensors, with the same names, dtypes and devices as those of the architecture."""
        # Spooled members were checked and renamed when they were stored.
        if isinstance(self._items, Spool):
            return {name: tensor.to(self.architecture.own[name]) for name, tensor in self._items[index].items()}
        return self._state(self._items[index], index)

    def stacked(self, indices: Sequence[int]) -> Stack:
        reference = self.state(indices[0])
        changes = (self._changes(index, reference) for index in indices[1:])
        return stack([{}, *changes], reference)

    def chunks(self, most: int) -> Iterator[Stack]:
        """Yield all the members in order, in stacks of at most `most` members and of bounded memory."""
        reference = self.state(0)
        changes: list[State] = []
        numbers = 0
        for index in range(len(self)):
            changes.append(self._changes(index, reference) if index else {})
            numbers += count_numbers(changes[-1])
            if len(changes) == most or numbers >= _CHUNK_NUMBERS or index == len(self) - 1:
                yield stack(changes, reference)
                changes = []
                numbers = 0

    def _changes(self, index: int, reference: State) -> State:
        changes = differences(self.state(index), reference)
        if self._statistics is not None:
            self._statistics.compare(reference, changes)
        return changes

    def _listed(self, members: Any) -> Any:
        """Return the members in a form that can be indexed.

        An iterator can be read only once, so it is spooled. So are sharded members, which ranks must gather in step.
        """
        if isinstance(members, Tensor | np.ndarray):
            return as_tensor(members, "members")
        if isinstance(members, Mapping):
            stacks = flattened(members)
            members = [{name: values[i] for name, values in stacks.items()} for i in range(count_draws(stacks))]
        if isinstance(members, str | os.PathLike) or not isinstance(members, Iterable):
            raise TypeError(f"members must hold many networks, such as a list of state dicts or paths, not {members!r}")
        if isinstance(members, Sequence | nn.ModuleList) and not _is_sharded(members):
            return members
        spool = Spool(self.architecture.own)
        for index, item in enumerate(members):
            spool.append(self._state(item, index))
        return spool

    def _state(self, item: Any, index: int) -> State:
        owner = f"member {index} ({item})" if isinstance(item, str | os.PathLike) else f"member {index}"
        given = self._state_dict(item, owner)
        names = self.architecture.translate(given, owner)
        self._check_complete(set(names.values()), owner)
        state = dict(self.architecture.own)
        first_names: dict[str, str] = {}
        for name, own_name in names.items():
            tensor = as_tensor(given[name], f"{name!r} in {owner}")
            own = state[own_name]
            if tensor.shape != own.shape:
                raise ValueError(
                    f"{name!r} has shape {list(tensor.shape)} in {owner} but {list(own.shape)} in model; "
                    "pass the model that the members came from, and stack a dict of members along one new first "
                    "dimension"
                )
            tensor = tensor.detach().to(own)
            first_name = first_names.setdefault(own_name, name)
            if first_name != name and not same(tensor.nan_to_num(), own.nan_to_num()):
                warn(
                    InputWarning,
                    f"{first_name!r} and {name!r} differ in members, but are one tied tensor in model, so the second "
                    "is used for both; pass a model in which they are not tied",
                )
            state[own_name] = tensor
        return state

    def _check_complete(self, given: set[str], owner: str) -> None:
        """Check that a member gives the same parameters as the first one did.

        Members may omit parameters, such as a frozen backbone. But one that lacks what another has is probably damaged.
        """
        if not given:
            raise ValueError(f"{owner} holds no tensors; pass a state dict of the model")
        if self._first_given is None:
            self._first_given = given
            self._warn_of_missing_biases(given, owner)
        mismatched = (given ^ self._first_given).intersection(self.architecture.expected_to_vary)
        if mismatched:
            name = min(mismatched)
            state, other = ("has", "lacks") if name in given else ("lacks", "has")
            raise ValueError(
                f"{owner} {state} {self.architecture.spellings[name]!r}, which an earlier member {other}; "
                "give the same parameters in every member"
            )

    def _warn_of_missing_biases(self, given: set[str], owner: str) -> None:
        """Warn if a member has a layer's weight but not its bias, which usually means that the model is wrong."""
        for name in self.architecture.trained:
            if name.endswith("bias") and name not in given and name.removesuffix("bias") + "weight" in given:
                warn(
                    InputWarning,
                    f"{owner} lacks {self.architecture.spellings[name]!r} but has that layer's weight, so the bias is "
                    "taken from model; freeze it there if that is meant",
                )
                return

    def _state_dict(self, item: Any, owner: str) -> Mapping[str, Any]:
        """The state dict that a path, a module, a flat vector or a training checkpoint stands for."""
        is_file = isinstance(item, str | os.PathLike)
        if is_file:
            with naming_errors(owner):
                item = self._read_file(Path(item))
        if isinstance(item, nn.Module):
            is_wrapped = isinstance(item, AveragedModel) and not isinstance(self.architecture.template, AveragedModel)
            item = item.module if is_wrapped else item
            if owner not in self._compared:
                self._compared.add(owner)
                self._unsaved.compare(item)
        if isinstance(item, Tensor | np.ndarray):
            item = self._unflatten(as_tensor(item, owner), owner)
        found = find_weights(item, self.architecture)
        if found is None:
            raise TypeError(
                f"{owner} is a {type(item).__name__}; pass a state dict, a module, a path, or a list of tensors with "
                "the shapes of model.parameters()"
            )
        if found.passed_over and not self._has_reported_average:
            self._has_reported_average = True
            _warn_of_average(found.passed_over[0], owner)
        self._unsaved.compare_extra_state(found.state)
        state = pruned_like(_whole(found.state, owner, is_file), self.architecture)
        return state if self._adapt is None else self._adapt(state, owner)

    def _unflatten(self, vector: Tensor, owner: str) -> State:
        """Split a flat vector into all the parameters or only the trainable ones, whichever its length matches."""
        own = self.architecture.own
        everything, trained = (
            Layout({name: tuple(own[name].shape) for name in names})
            for names in (self.architecture.parameters, self.architecture.trained)
        )
        for layout in (everything, trained):
            if vector.shape == (layout.width,):
                return layout.unflatten(vector)
        raise ValueError(
            f"{owner} is one tensor of shape {list(vector.shape)}, but model has {everything.width} parameters, of "
            f"which {trained.width} require grad; use parameters_to_vector for each row, and let only the parameters "
            "in it require grad"
        )


class CheckedMembers(Members):
    """States that already have the architecture's names and need no checks, such as snapshots of the model itself."""

    def __init__(self, architecture: Architecture, states: list[State]) -> None:
        self.architecture, self._items, self._statistics = architecture, states, None

    def state(self, index: int) -> State:
        return {name: tensor.to(self.architecture.own[name]) for name, tensor in self._items[index].items()}


def _is_sharded(members: Any) -> bool:
    """Whether any member holds a `DTensor`. A sequence of the user's own class may load members, so it is not asked."""
    items = members if isinstance(members, list | tuple | nn.ModuleList) and distributed_tensor_class() else []
    return any(shards_in(item) if isinstance(item, nn.Module) else shards_among(tree_leaves(item)) for item in items)


def _whole(state: dict[str, Any], owner: str, is_file: bool) -> dict[str, Any]:
    shards = shards_among(state.values())
    if all(shard.device_mesh.size() == 1 for shard in shards):
        return state | {name: state[name].to_local() for name in state if shards_among([state[name]])}
    if is_file or not torch.distributed.is_initialized():
        raise ValueError(
            f"{owner} holds only one rank's shards of its tensors; save it with torch.distributed.checkpoint and pass "
            "the folder, or pass the live state dict on every rank"
        )
    return gathered_alike(state)


def _warn_of_average(average: AveragedWeights, owner: str) -> None:
    if average.weights:
        cure = "pass that as each member"
    else:
        cure = "load them into the model, whose names they do not have, and pass copies of its state dict"
    warn(
        InputWarning,
        f"{owner} also holds averaged weights, {average.place}, which are not used; if they are what you serve, "
        f"{cure}, and otherwise pass only the other weights",
    )
