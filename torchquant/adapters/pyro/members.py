"""Pyro's draws as the members of an ensemble. Importing this imports Pyro."""

import inspect
import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import pyro
import torch
from pyro.poutine.util import site_is_subsample
from torch import nn

from torchquant._support.conversion import as_tensor
from torchquant._support.fallbacks import Attempt, on_users_behalf
from torchquant._support.private_apis import is_pyro_module, pyro_own_parameters, pyro_priors
from torchquant.adapters.pyro.isolation import PYRO_LOCK, isolated
from torchquant.adapters.pyro.module import MODULE_DIVIDER, Conditioned, Method, fits
from torchquant.adapters.scoring import Sites
from torchquant.draws.sites import count_draws
from torchquant.networks.architecture import Architecture
from torchquant.networks.copying import copy_sharing_state, evaluation_copy
from torchquant.networks.files import read_checkpoint
from torchquant.networks.members.members import Members
from torchquant.networks.rows import TRIAL_ROWS, take_rows
from torchquant.networks.running.arguments import Call


def isolated_architecture(model: nn.Module) -> Architecture:
    """For members that are states of a `PyroModule`, which must neither read nor change the global parameter store."""
    template = evaluation_copy(model)
    return Architecture(model, Conditioned(template, {}, _trained_parameters(template)).eval())


def members_of_draws(model: Callable[..., Any], draws: Any, probe: Call | None) -> Members:
    # A method needs its owner's weights too.
    if inspect.ismethod(model) and isinstance(model.__self__, nn.Module):
        model = Method(model.__self__, model.__name__)
    template, sites = _condition_on(evaluation_copy(model) if isinstance(model, nn.Module) else model, draws, probe)
    architecture = Architecture(model if isinstance(model, nn.Module) else nn.Module(), template)
    architecture.spellings = {f"site_{number}": name for number, name in enumerate(sites)}
    architecture.trained = list(architecture.spellings)
    stacks = dict(zip(architecture.spellings, sites.values(), strict=True))
    return Members(architecture, stacks, read_checkpoint, probe)


def _condition_on(model: Callable[..., Any], draws: Any, probe: Call | None) -> tuple[Conditioned, Sites]:
    """The conditioned model, and its `[n, ...]` draws by site. `model` is a private copy, or a function."""
    sites = _by_site(draws)
    _take_stored_parameters(model)
    priors = _module_priors(model)
    for name in priors:
        if name not in sites:
            raise ValueError(f"model samples site {name!r}, but members has no draws of it; include every site")
    nodes = _traced(model, probe)
    priors |= {name: node["fn"] for name, node in nodes.items() if _is_latent(node)}
    sites = _chains_joined(sites, {name: prior.batch_shape + prior.event_shape for name, prior in priors.items()})
    count_draws(sites)  # raises unless every site has the same number
    draw = {name: values[0] for name, values in sites.items()}
    return Conditioned(model, draw, _trained_parameters(model, used=nodes or None)).eval(), sites


def _trained_parameters(model: Any, used: Iterable[str] | None = None) -> Sites:
    """The values in Pyro's store, apart from those that a module holds itself."""
    own = {name for part in _pyro_modules(model) for name in pyro_own_parameters(part)}
    with PYRO_LOCK:
        store = pyro.get_param_store()
        if isinstance(model, nn.Module):
            own |= {name for name in store if MODULE_DIVIDER in name}
        names = [name for name in store if name not in own]
        return {name: store[name].detach() for name in names if used is None or name in used}


@torch.no_grad()
def _take_stored_parameters(model: Any) -> None:
    """A `PyroParam` has the store's value if there is one, as after `get_param_store().load`."""
    with PYRO_LOCK:
        stored = dict(pyro.get_param_store().named_parameters())
    for part in _pyro_modules(model):
        parameters = dict(part.named_parameters(recurse=False))
        for name in stored.keys() & pyro_own_parameters(part):
            own = parameters.get(f"{name.rpartition('.')[2]}_unconstrained")
            if own is not None and own.shape == stored[name].shape:
                own.copy_(stored[name])


def _by_site(draws: Any) -> Sites:
    """From a dict of `[n, ...]` draws, or from n dicts or traces."""
    if isinstance(draws, Mapping):
        return _as_tensors(draws)
    rows = [_as_tensors(_values(draw)) for draw in draws]
    for index, row in enumerate(rows):
        for name in itertools.chain(rows[0], row):
            if name not in row or name not in rows[0] or row[name].shape != rows[0][name].shape:
                raise ValueError(f"members 0 and {index} differ in site {name!r}; give every draw the same sites")
    return {name: torch.stack([row[name] for row in rows]) for name in rows[0]}


def _values(draw: Any) -> Mapping[str, Any]:
    if isinstance(draw, pyro.poutine.Trace):
        return {name: node["value"] for name, node in draw.nodes.items() if _is_latent(node)}
    if not isinstance(draw, Mapping):
        raise TypeError(f"a Pyro model's draw must be a dict of sites or a trace, not {type(draw).__name__}")
    return draw


def _as_tensors(sites: Mapping[str, Any]) -> Sites:
    return {name: as_tensor(values, f"site {name!r}").detach() for name, values in sites.items() if name != "_RETURN"}


def _is_latent(node: Any) -> bool:
    return node["type"] == "sample" and not node["is_observed"] and not site_is_subsample(node)


def _pyro_modules(model: Any) -> list[nn.Module]:
    return list(filter(is_pyro_module, model.modules())) if isinstance(model, nn.Module) else []


def _module_priors(model: Any) -> dict[str, Any]:
    priors = {name: prior for part in _pyro_modules(model) for name, prior in pyro_priors(part).items()}
    return {name: prior for name, prior in priors.items() if isinstance(prior, torch.distributions.Distribution)}


def _traced(model: Callable[..., Any], probe: Call | None) -> dict[str, Any]:
    """The sites and parameters of a run from the prior, if there can be one."""
    if probe is None:
        return {}
    args, kwargs = take_rows(probe, slice(TRIAL_ROWS))
    trace = pyro.poutine.trace(copy_sharing_state(model) if isinstance(model, nn.Module) else model)
    # A prior may be improper, or too vague to run.
    with isolated(pyro), Attempt("running the model from its prior", "taking the draws as they are given"):
        return dict(on_users_behalf(trace.get_trace, *args, **kwargs).nodes)
    return {}


def _chains_joined(sites: Sites, shapes: Mapping[str, Any]) -> Sites:
    """Draws are grouped by chain if they have the sites' shapes only after two leading dimensions."""
    known = [name for name in sites if name in shapes]
    leading = {values.shape[:2] for values in sites.values()}
    may_be_grouped = len(leading) == 1 and len(next(iter(leading))) == 2
    if not may_be_grouped or any(fits(sites[name].shape[1:], shapes[name]) for name in known):
        return sites
    if not any(fits(sites[name].shape[2:], shapes[name]) for name in known):
        return sites
    return {name: values.flatten(0, 1) for name, values in sites.items()}
