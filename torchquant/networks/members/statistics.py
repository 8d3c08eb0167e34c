"""Noticing members that share the running statistics of a normalisation layer, but feed it different activations.

BatchNorm records the mean and variance of its input during training. Weights that were sampled afterwards, as in SWAG,
give that input another mean and variance, and can predict badly until they are recorded again (Maddox et al., 2019).
"""

from collections.abc import Collection
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchquant._support.notices import InputWarning, warn
from torchquant.networks.architecture import Architecture
from torchquant.networks.copying import copy_with_state
from torchquant.networks.running.arguments import Call, tensors_in
from torchquant.networks.states import State
from torchquant.networks.trials import runs_on


class StatisticsCheck:
    """Warns once if two members have the same running statistics in a layer whose input differs between them."""

    def __init__(self, architecture: Architecture, probe: Call | None) -> None:
        self._architecture = architecture
        self._probe = probe
        self._layers = [
            name
            for name, layer in architecture.template.named_modules()
            if getattr(layer, "track_running_stats", False) and f"{name}.running_mean" in architecture.own
        ]
        self._checked: set[frozenset[str]] = {frozenset()}

    def compare(self, reference: State, changes: State) -> None:
        """Check the member that differs from `reference` by `changes`, unless one that differed in them was checked."""
        shared = [name for name in self._layers if not {f"{name}.running_mean", f"{name}.running_var"} & changes.keys()]
        if not shared or frozenset(changes) in self._checked:
            return
        self._checked.add(frozenset(changes))
        stale = self._fed_differently(shared, reference, changes)
        if not stale:
            return
        self._layers = []
        kind = type(self._architecture.template.get_submodule(stale[0])).__name__
        warn(
            InputWarning,
            f"members differ in weights that come before {kind} {stale[0]!r} but share its running statistics, so they "
            "may predict badly unless they were fitted with those frozen; load each member into a plain module, run "
            "that in train mode on the training data (for BatchNorm, with torch.optim.swa_utils.update_bn), and pass "
            "copies of its state dict",
        )

    def _fed_differently(self, layers: list[str], reference: State, changes: State) -> list[str]:
        first = self._inputs_of(layers, reference)
        second = self._inputs_of(layers, reference | changes)
        if first is None or second is None:
            return self._defined_after(layers, changes)
        return [name for name in first if name in second and not _alike(first[name], second[name])]

    def _inputs_of(self, layers: list[str], state: State) -> dict[str, Tensor] | None:
        """What each layer is given when this member runs on the probe, or `None` if it cannot be run."""
        if self._probe is None:
            return None
        inputs: dict[str, Tensor] = {}

        def record(name: str, layer: nn.Module, args: Any, kwargs: Any) -> None:
            for tensor in tensors_in((args, kwargs))[:1]:
                inputs[name] = tensor.clone()

        member = copy_with_state(self._architecture.template, state)
        for name in layers:
            member.get_submodule(name).register_forward_pre_hook(partial(record, name), with_kwargs=True)
        return inputs if runs_on(member, self._probe) else None

    def _defined_after(self, layers: list[str], changed: Collection[str]) -> list[str]:
        """With no probe to run, layers are taken to run in the order in which they were defined.

        That says nothing of a tensor that a module holds beside its layers, such as a temperature, so it is left out.
        """
        order = [name for name, _ in self._architecture.template.named_modules()]
        owners = {self._owner(name, order) for name in changed}
        stale = []
        for layer in layers:
            earlier = owners.intersection(order[: order.index(layer)])
            if any(owner and not layer.startswith(f"{owner}.") for owner in earlier):
                stale.append(layer)
        return stale

    def _owner(self, name: str, modules: list[str]) -> str:
        """The name of the module that a tensor belongs to."""
        if "." in name:
            return name.rpartition(".")[0]
        # A Pyro site is held by a wrapper of the model, but the site's own name says which layer it is of.
        layer = self._architecture.spellings.get(name, name).rpartition(".")[0]
        return min((module for module in modules if module.endswith(f".{layer}")), key=len, default="")


def _alike(first: Tensor, second: Tensor) -> bool:
    """Whether two activations are equal, allowing for operations on a GPU whose rounding varies from run to run."""
    return first.shape == second.shape and torch.allclose(first, second, rtol=1e-4, atol=1e-6, equal_nan=True)
