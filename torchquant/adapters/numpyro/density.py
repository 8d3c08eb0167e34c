"""The log density of one NumPyro draw in unconstrained space. Importing this imports NumPyro and JAX."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.distributions import ExpandedDistribution, biject_to, constraints
from numpyro.infer.util import potential_energy
from torch import Tensor

from torchquant._support.checks import require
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
from torchquant.draws.sites import count_draws, take

Draw = dict[str, Any]

_TO_SIMPLEX = StickBreaking(jnp)


def _trace(model: Callable[[], Any], supply: Callable[[dict[str, Any]], Any], seed: int = 0) -> dict[str, Any]:
    """Run the model with each latent site at `supply(site)`, so that no prior need be sampled."""

    def value(site: dict[str, Any]) -> Any:
        if site["type"] == "plate" and (site["args"][1] or site["args"][0]) < site["args"][0]:
            raise subsampled(site["name"])
        return supply(site) if site["type"] == "sample" and not site["is_observed"] else None

    return handlers.trace(handlers.substitute(handlers.seed(model, seed), substitute_fn=value)).get_trace()


class ModelDensity:
    nest = dict

    def __init__(self, model: Callable[[], Any], samples: Any, as_sampled: bool = False) -> None:
        """`as_sampled` is whether the model is known to have the arguments that its sampler gave it."""
        count_draws(samples)
        self._model = model
        self.latent: Draw = {}
        self.continuous: list[str] = []
        self._simplices: list[str] = []
        self._summed: list[str] = []
        trace = _trace(model, partial(_first_draw, samples, {}))
        for name, site in sample_sites(trace).items():
            if site["is_observed"]:
                continue
            if name not in samples:
                self._summed.append(name)
                continue
            self.latent[name] = with_shape(name, np.asarray(samples[name]), jnp.shape(site["value"]))
            if not site["fn"].support.is_discrete:
                self.continuous.append(name)
            if getattr(site["fn"].support, "base_constraint", site["fn"].support) is constraints.simplex:
                self._simplices.append(name)
        if not self.continuous:
            raise nothing_continuous()
        self.samples = samples
        self.masks = {name: masks_at(trace[name]) for name in self.continuous}
        self.deterministic = {
            name: jnp.shape(site["value"])
            for name, site in trace.items()
            if site["type"] == "deterministic" and isinstance(site["value"], jax.Array)
        }
        self.has_random_params = _params_differ(trace, _trace(model, partial(_first_draw, samples, {}), seed=1))
        dims = [frame.dim for site in trace.values() for frame in site.get("cond_indep_stack", ())]
        self._plate_depth = max((-dim for dim in dims if dim is not None), default=0)
        if not as_sampled:
            warn_of_unused(self._summed, lambda at: sample_sites(_trace(model, partial(_first_draw, samples, at))))

    def unconstrain(self, draw: Draw, nudge: Any) -> Draw:
        sites = _trace(self._model, lambda site: draw.get(site["name"]))
        to_support = {name: biject_to(sites[name]["fn"].support) for name in self.continuous}
        to_support |= dict.fromkeys(self._simplices, _TO_SIMPLEX)
        return {name: unconstrain(transform, draw[name], nudge, jnp) for name, transform in to_support.items()}

    def constrain(self, point: Draw, draw: Draw, names: tuple[str, ...]) -> Draw:
        with handlers.trace() as sites:
            self.log_prob(point, draw)
        return {name: sites[name]["value"] for name in names}

    def log_prob(self, point: Draw, draw: Draw) -> Any:
        shares = {name: _TO_SIMPLEX(point[name]) for name in self._simplices if name in point}
        jacobian = sum(_TO_SIMPLEX.log_abs_det_jacobian(point[name], shares[name]).sum() for name in shares)
        discrete = {name: value for name, value in draw.items() if name not in point}
        model = handlers.condition(handlers.seed(self._model, 0), discrete | shares)
        if self._summed:
            funsor = require("numpyro.contrib.funsor", "numpyro", "Summing out discrete sites")
            model = funsor.enum(funsor.config_enumerate(model), -1 - self._plate_depth)
        others = {name: value for name, value in point.items() if name not in shares}
        return jacobian - potential_energy(model, (), {}, others, enum=bool(self._summed))


def _params_differ(first: dict[str, Any], second: dict[str, Any]) -> bool:
    values = ([site["value"] for site in trace.values() if site["type"] == "param"] for trace in (first, second))
    return not all(map(np.array_equal, *map(jax.tree.leaves, values)))


def sample_sites(trace: dict[str, Any]) -> dict[str, Any]:
    return {name: site for name, site in trace.items() if site["type"] == "sample"}


def _first_draw(samples: Mapping[str, Any], places: Mapping[str, int], site: dict[str, Any]) -> Any:
    """A site with no draws is at its place among its possible values."""
    name = site["name"]
    if name not in samples:
        # NumPyro 0.16 cannot list the values of a distribution that a plate has expanded.
        own = site["fn"].base_dist if isinstance(site["fn"], ExpandedDistribution) else site["fn"]
        return jnp.broadcast_to(possible_values(name, own)[places.get(name, 0)], site["fn"].shape())
    shape = site["fn"].shape(site["kwargs"].get("sample_shape", ()))
    first = np.asarray(samples[name])[:1]
    if first.size != math.prod(shape) and first.shape[2:] == shape:  # within scan, each step takes its own part
        return jnp.asarray(first[0])
    return jnp.asarray(with_shape(name, first, shape)[0])


class PotentialDensity:
    """A `potential_fn` is already in unconstrained space, and takes any tree of arrays."""

    has_random_params = False

    def __init__(self, potential: Any, draws: Any) -> None:
        self._potential = potential
        self.samples = self.latent = named_leaves(draws)
        self.continuous = list(self.latent)
        self.nest = partial(_unflattened, jax.tree.structure(draws), self.continuous)
        self.masks: dict[str, Masks] = {}
        self.deterministic: dict[str, tuple[int, ...]] = {}

    @staticmethod
    def take(draws: Any, indices: Tensor) -> Any:
        """Released pickles restore their draws by this."""
        return jax.tree.map(lambda leaf: take(leaf, indices), draws)

    def unconstrain(self, draw: Draw, nudge: Any) -> Draw:
        return draw

    def constrain(self, point: Draw, draw: Draw, names: tuple[str, ...]) -> Draw:
        return point

    def log_prob(self, point: Draw, draw: Draw) -> Any:
        return -self._potential(self.nest(point))


def _unflattened(structure: Any, names: list[str], leaves: Draw) -> Any:
    return structure.unflatten([leaves[name] for name in names])


def named_leaves(tree: Any) -> Draw:
    """A dict's arrays by their keys, and any other tree's by their paths."""
    leaves, _ = jax.tree_util.tree_flatten_with_path(tree)
    return {
        str(path[0].key) if isinstance(tree, Mapping) and len(path) == 1 else "x" + jax.tree_util.keystr(path): leaf
        for path, leaf in leaves
    }
