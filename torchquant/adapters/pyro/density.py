"""The log density of one Pyro draw in unconstrained space. Importing this imports Pyro."""

from collections.abc import Callable, Mapping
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

from torchquant._support.private_apis import masks_of
from torchquant.adapters.guides import is_delta
from torchquant.adapters.scoring import Sites
from torchquant.adapters.simplex import StickBreaking
from torchquant.adapters.unconstrained import (
    Masks,
    missing_site,
    nothing_continuous,
    subsampled,
    unconstrain,
    with_shape,
)


def _base_support(distribution: Any) -> Any:
    support = distribution.support
    return support.base_constraint if isinstance(support, constraints.independent) else support


def _to_support(distribution: Any) -> Any:
    is_simplex = _base_support(distribution) is constraints.simplex
    return StickBreaking(torch) if is_simplex else biject_to(distribution.support)


def masks_at(site: Any) -> Masks:
    return masks_of(site["fn"]) + ([] if site["mask"] is None else [(site["mask"], site["fn"].event_dim)])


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

    def __init__(self, model: Callable[[], Any], sites: Sites) -> None:
        self._model = model
        self._enumerates = False
        self.latent: Sites = {}

        def survey(name: str, distribution: Any) -> Tensor | None:
            if name in sites:
                self.latent[name] = with_shape(name, sites[name], distribution.batch_shape + distribution.event_shape)
                return self.latent[name][0]
            if not distribution.has_enumerate_support:
                raise missing_site(name)
            self._enumerates = True
            return None

        trace: Any = poutine.trace(_Supply(survey)(model)).get_trace()
        frames = [frame for site in trace.nodes.values() for frame in site.get("cond_indep_stack", ())]
        self._plate_depth = max((-frame.dim for frame in frames if frame.vectorized), default=0)
        self.continuous = [name for name in self.latent if not trace.nodes[name]["fn"].support.is_discrete]
        if not self.continuous:
            raise nothing_continuous()
        self.masks = {name: masks_at(trace.nodes[name]) for name in self.continuous}
        # Both `pyro.deterministic` and a reparametrised site observe a point mass.
        self.deterministic = {
            name: tuple(site["value"].shape)
            for name, site in trace.nodes.items()
            if site["type"] == "sample" and site["is_observed"] and name not in self.latent and is_delta(site["fn"])
        }

    def unconstrain(self, draw: Sites, nudge: float) -> Sites:
        point = {}

        def record(name: str, distribution: Any) -> Tensor | None:
            if name not in draw or distribution.support.is_discrete:
                return draw.get(name)
            point[name] = unconstrain(_to_support(distribution), draw[name], nudge, torch)
            return _to_support(distribution)(point[name]) if nudge else draw[name]

        self._trace(record)
        return point

    def constrain(self, point: Sites, draw: Sites, names: tuple[str, ...]) -> Sites:
        nodes = self._at(point, draw)[0].nodes
        return {name: nodes[name]["value"] for name in names}

    def log_prob(self, point: Sites, draw: Sites) -> Tensor:
        trace, jacobians = self._at(point, draw)
        return sum(jacobians, TraceEinsumEvaluator(trace, self._enumerates, self._plate_depth).log_prob(trace))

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
        if self._enumerates:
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

    def unconstrain(self, draw: Sites, nudge: float) -> Sites:
        return {name: unconstrain(self._to_support[name], value, nudge, torch) for name, value in draw.items()}

    def constrain(self, point: Sites, draw: Sites, names: tuple[str, ...]) -> Sites:
        return {name: self._to_support[name](point[name]) for name in names}

    def log_prob(self, point: Sites, draw: Sites) -> Tensor:
        return -self._potential(point).sum()
