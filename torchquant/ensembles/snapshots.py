"""Storing snapshots of a model during training, without repeating the tensors that do not change."""

from collections.abc import Mapping
from typing import Any

from torchquant.ensembles.fingerprints import Fingerprint, fingerprints
from torchquant.networks.architecture import Architecture
from torchquant.networks.members.pruning import pruned_like
from torchquant.networks.states import Stack, State, differences, snapshot, stack


class Snapshots:
    """Snapshots of a model's state, on the CPU.

    Attributes:
        first: the whole of the first snapshot, which stays as the reference even if that snapshot is dropped.
        changes: for the index of each snapshot that is held, the tensors in which it differs from `first`.
    """

    # For tensors on an accelerator, the fingerprints that they had when found equal to `first`. It is replaced and
    # never changed in place, so this default also serves pickles that lack it.
    _unchanged: Mapping[str, Fingerprint] = {}

    def __init__(self) -> None:
        self.first: State = {}
        self.changes: dict[int, State] = {}

    def __len__(self) -> int:
        return len(self.changes)

    def add(self, index: int, state: State) -> None:
        """Store a snapshot. Only the tensors that have changed since the first are brought from an accelerator."""
        prints = fingerprints({name: tensor for name, tensor in state.items() if not tensor.is_cpu})
        if self.first:
            known = {name for name, fingerprint in prints.items() if fingerprint == self._unchanged.get(name)}
            in_doubt = {name: tensor.detach().cpu() for name, tensor in state.items() if name not in known}
            changes = snapshot(differences(in_doubt, self.first))
        else:
            self.first, changes = snapshot(state), {}
        self._unchanged = {**self._unchanged, **{name: prints[name] for name in prints.keys() - changes.keys()}}
        self.changes[index] = changes

    def keep(self, indices: list[int]) -> None:
        self.changes = {index: self.changes[index] for index in indices}

    def states(self) -> dict[int, State]:
        return {index: self.first | changes for index, changes in self.changes.items()}

    def fit_to(self, architecture: Architecture) -> None:
        """Give the snapshots the architecture's names, as the model may since have been wrapped or pruned."""
        first = _fitted(self.first, architecture) if self.first else {}
        if first.keys() != self.first.keys():
            whole = ((index, _fitted(state, architecture)) for index, state in self.states().items())
            self.changes = {index: differences(state, first) for index, state in whole}
            self.first, self._unchanged = first, {}

    def stacked(self, indices: list[int], architecture: Architecture) -> Stack:
        """Return these snapshots as a `Stack`, with the dtypes and devices of the architecture that they fit."""
        states = [self.first | self.changes[index] for index in indices]
        reference = {name: states[0][name].to(own) for name, own in architecture.own.items()}
        return stack([differences(state, states[0]) for state in states], reference)

    def state_dict(self) -> dict[str, Any]:
        return {"first": self.first, "networks": dict(self.changes)}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self._unchanged = {}
        networks = state["networks"]
        # Format 1 stored every snapshot whole and had no "first", so any of its snapshots can be the reference.
        self.first = state["first"] if "first" in state else next(iter(networks.values()), {})
        self.changes = {index: differences(network, self.first) for index, network in networks.items()}


def renamed(state: State, architecture: Architecture) -> State:
    """Convert a state of the user's model to the architecture's names."""
    return {own: state[name].detach() for name, own in architecture.translate(state, "a snapshot").items()}


def _fitted(state: State, architecture: Architecture) -> State:
    state = pruned_like(state, architecture)
    changes = [f"has lost {name!r}" for name in architecture.unknown(state)]
    if not changes:
        state, own = renamed(state, architecture), architecture.own
        changes = [f"has gained {name!r}" for name in own if name not in state]
        resized = [name for name in architecture.parameters if name in state and state[name].shape != own[name].shape]
        changes += [f"has resized {name!r}" for name in resized]
    if changes:
        raise ValueError(
            f"model {changes[0]} since the first snapshot, and an ensemble has one architecture; make the "
            "EnsembleCallback after the model's last change, or let warmup cover that"
        )
    return state
