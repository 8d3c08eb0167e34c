"""Telling Pyro's models and draws from plain ones. Pyro is imported only once a model is known to need it."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from torch import nn

from torchquant._support.checks import require
from torchquant._support.private_apis import is_pyro_module
from torchquant.networks.architecture import Architecture
from torchquant.networks.libraries import Library
from torchquant.networks.members.members import Members
from torchquant.networks.members.names import Names
from torchquant.networks.running.arguments import Call


class PyroLibrary(Library):
    def owns(self, model: Any) -> bool:
        return not isinstance(model, nn.Module) or any(map(is_pyro_module, model.modules()))

    def architecture(self, model: nn.Module) -> Architecture:
        from torchquant.adapters.pyro.members import isolated_architecture

        return isolated_architecture(model)

    def members(self, model: Any, members: Any, probe: Call | None) -> Members:
        first, members = _first_and_all(members)
        if isinstance(model, nn.Module) and not _is_pyro_draw(model, first):
            return super().members(model, members, probe)
        if not (isinstance(first, Mapping) or hasattr(first, "nodes")):
            raise TypeError(
                f"model must be a Module, such as nn.Linear(3, 2), not {model!r}, unless members are Pyro's draws by "
                "site"
            )
        require("pyro", "pyro", "a model that is a function")
        from torchquant.adapters.pyro.members import members_of_draws

        return members_of_draws(model, members, probe)


def _first_and_all(members: Any) -> tuple[Any, Any]:
    """A look at the first member that does not use up an iterator. A dict of stacks stands for its own first."""
    if isinstance(members, Mapping | str) or not isinstance(members, Iterable):
        return members, members
    if isinstance(members, Sequence | nn.ModuleList) or hasattr(members, "shape"):
        return next(iter(members), None), members
    remaining = iter(members)
    first = list(itertools.islice(remaining, 1))
    return next(iter(first), None), itertools.chain(first, remaining)


def _is_pyro_draw(model: nn.Module, first: Any) -> bool:
    """A `PyroModule`'s members are draws by site, unless they are its own state dicts."""
    if not isinstance(first, Mapping):
        return hasattr(first, "nodes")
    is_checkpoint = any(isinstance(value, Mapping) for value in first.values())
    return not is_checkpoint and len(Names(model).find(first)) < len(first)
