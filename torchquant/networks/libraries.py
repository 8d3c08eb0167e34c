"""Reading a model and its members, in the way that the model's library needs."""

from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from torchquant.networks.architecture import Architecture
from torchquant.networks.copying import evaluation_copy, unsharded, unwrapped
from torchquant.networks.files import read_checkpoint
from torchquant.networks.heads import Reading
from torchquant.networks.inputs import read_probes
from torchquant.networks.members.members import Members
from torchquant.networks.prober import Prober
from torchquant.networks.running.arguments import Call


class Library:
    """Reads plain torch modules. Another library's adapter subclasses this, and adds an instance to `LIBRARIES`."""

    def owns(self, model: Any) -> bool:
        return isinstance(model, nn.Module)

    def architecture(self, model: nn.Module) -> Architecture:
        return Architecture(model, evaluation_copy(model))

    def members(self, model: Any, members: Any, probe: Call | None) -> Members:
        return Members(self.architecture(model), members, read_checkpoint, probe)


# The first library that owns a model reads it.
LIBRARIES = [Library()]


def library_of(model: Any) -> Library:
    if not callable(model) or isinstance(model, type):
        raise TypeError(f"model must be a Module, such as nn.Linear(3, 2), or a Pyro model, not {model!r}")
    if isinstance(model, nn.Module) and isinstance(unwrapped(model), torch.jit.ScriptModule):
        raise TypeError("model is scripted; pass the plain module that it was made from")
    return next(library for library in LIBRARIES if library.owns(model))


def read_members(model: Callable[..., Any], members: Any, probe: Call | None = None) -> Members:
    """A `probe` is a call on which the model can be tried, as to see which weights come before a BatchNorm."""
    if hasattr(members, "get_samples"):  # a Pyro MCMC
        members = members.get_samples()
    library = library_of(model)
    return library.members(unsharded(model) if isinstance(model, nn.Module) else model, members, probe)


def read_probed(model: Callable[..., Any], members: Any, inputs: Any, reading: Reading) -> tuple[Members, Prober]:
    library_of(model)  # An unusable model is refused before it is tried on the inputs.
    probes = read_probes(model, inputs)
    source = read_members(model, members, probes[0])
    return source, prober_of(source, reading, probes)


def prober_of(members: Members, reading: Reading, probes: list[Call]) -> Prober:
    example = members.stacked(range(min(2, len(members)))).part(slice(1))
    return Prober(members.architecture, reading, probes, example)
