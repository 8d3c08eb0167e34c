"""The log density of one Pyro draw in unconstrained space. Importing this imports Pyro."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from pyro import poutine
from pyro.infer import config_enumerate
from pyro.infer.mcmc.util import TraceEinsumEvaluator
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import biject_to, constraints
from torch.distributions.transforms import identity_transform

from torchquant.adapters.guides import is_delta
from torchquant.adapters.scoring import Sites
from torchquant.adapters.simplex import StickBreaking
from torchquant.adapters.unconstrained import (
    Masks,
    masks_at,
    nothing_continuous,
    possible_values,
    subsampled,
    unconstrain,
    warn_of_unused,
    with_shape,
)


def _base_support(distribution: Any) -> Any:
    support = distribution.support
    return support.base_constraint if isinstance(support, constraints.independent) else support


def _to_support(distribution: Any) -> Any:
    is_simplex = _base_support(distribution) is constraints.simplex
    return StickBreaking(torch) if is_simplex else biject_to(distribution.support)


def sample_sites(model: Callable[[], Any]) -> dict[str, Any]:
    nodes: Any = poutine.trace(model).get_trace().nodes
    return {name: node for name, node in nodes.items() if node["type"] == "sample" and not site_is_subsample(node)}


class _Supply(Messenger):
    """Gives each latent site the value that `supply(name, distribution)` returns, unless that is `None`."""

    def __init__(self, supply: Callable[[str, Any], Tensor | None]) -> None:
        super().__init__()
        self._supply = supply

    def _pyro_sample(self, msg: Any) -> None:
        if site_is_subsample(msg):
            used = msg["fn"].subsample_size if msg["value"] is None else len(msg["value"])
            if used and used < msg["fn"].size:
                raise subsampled(msg["name"])
        elif not msg["is_observed"]:
            value = self._supply(msg["name"], msg["fn"])
            if value is not None:
                msg.update(value=value, is_observed=True)


class ModelDensity:
    """Pyro's own potential fixes each site's transform once. Here it follows the support, which may move."""

    def __init__(self, model: Callable[[], Any], sites: Sites, as_sampled: bool = False) -> None:
        """`as_sampled` is whether the model is known to have the arguments that its sampler gave it."""
        self._model = model
        self._summed: dict[str, None] = {}
        self.latent: Sites = {}
        nodes = self._survey(sites, {})
        frames = [frame for site in nodes.values() for frame in site["cond_indep_stack"]]
        self._plate_depth = max((-frame.dim for frame in frames if frame.vectorized), default=0)
        self.continuous = [name for name in self.latent if not nodes[name]["fn"].support.is_discrete]
        if not self.continuous:
            raise nothing_continuous()
        self.masks = {name: masks_at(nodes[name]) for name in self.continuous}
        # Both `pyro.deterministic` and a reparametrised site observe a point mass.
        self.deterministic = {
            name: tuple(site["value"].shape)
            for name, site in nodes.items()
            if name not in self.latent and is_delta(site["fn"])
        }
        if not as_sampled:
            warn_of_unused(list(self._summed), partial(self._survey, sites))

    def _survey(self, sites: Sites, places: Mapping[str, int]) -> dict[str, Any]:
        """The sample sites at the first draw. Those with no draws are at these `places` among their values."""

        def supply(name: str, distribution: Any) -> Tensor:
            if name in sites:
                self.latent[name] = with_shape(name, sites[name], distribution.batch_shape + distribution.event_shape)
                return self.latent[name][0]
            self._summed[name] = None
            return possible_values(name, distribution)[places.get(name, 0)]

        return sample_sites(_Supply(supply)(self._model))

    def unconstrain(self, draw: Sites, nudge: Tensor) -> Sites:
        point = {}

        def record(name: str, distribution: Any) -> Tensor | None:
            if name not in self.continuous:
                return draw.get(name)
            point[name] = unconstrain(_to_support(distribution), draw[name], nudge, torch)
            return torch.where(nudge > 0, _to_support(distribution)(point[name]), draw[name])

        self._trace(record)
        return point

    def constrain(self, point: Sites, draw: Sites, names: tuple[str, ...]) -> Sites:
        nodes = self._at(point, draw)[0].nodes
        return {name: nodes[name]["value"] for name in names}

    def log_prob(self, point: Sites, draw: Sites) -> Tensor:
        trace, jacobians = self._at(point, draw)
        return sum(jacobians, TraceEinsumEvaluator(trace, bool(self._summed), self._plate_depth).log_prob(trace))

    def _at(self, point: Sites, draw: Sites) -> tuple[Any, list[Tensor]]:
        """The trace, and the log Jacobian of each site that is not real already."""
        jacobians = []

        def constrain(name: str, distribution: Any) -> Tensor | None:
            if name not in point:
                return draw.get(name)
            if _base_support(distribution) is constraints.real:
                return point[name]
            to_support = _to_support(distribution)
            value = to_support(point[name])
            jacobians.append(to_support.log_abs_det_jacobian(point[name], value).sum())
            return value

        return self._trace(constrain), jacobians

    def _trace(self, supply: Callable[[str, Any], Tensor | None]) -> Any:
        model: Any = _Supply(supply)(self._model)
        if self._summed:
            model = poutine.enum(config_enumerate(model), first_available_dim=-1 - self._plate_depth)
        return poutine.trace(model).get_trace()


class PotentialDensity:
    """A `potential_fn` is already in unconstrained space, to which `transforms` map the draws."""

    def __init__(self, potential: Callable[[Sites], Tensor], transforms: Mapping[str, Any], sites: Sites) -> None:
        self._potential = potential
        self._to_support = {name: transforms.get(name, identity_transform).inv for name in sites}
        self.latent, self.continuous = sites, list(sites)
        self.masks: dict[str, Masks] = {}
        self.deterministic: dict[str, tuple[int, ...]] = {}

    def unconstrain(self, draw: Sites, nudge: Tensor) -> Sites:
        return {name: unconstrain(self._to_support[name], value, nudge, torch) for name, value in draw.items()}

    def constrain(self, point: Sites, draw: Sites, names: tuple[str, ...]) -> Sites:
        return {name: self._to_support[name](point[name]) for name in names}

    def log_prob(self, point: Sites, draw: Sites) -> Tensor:
        return -self._potential(point).sum()
