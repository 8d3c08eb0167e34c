"""The log density of one NumPyro draw in unconstrained space. Importing this imports NumPyro and JAX."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer.util import potential_energy
from torch import Tensor

from torchquant._support.optional import require
from torchquant.adapters.unconstrained import (
    missing_site,
    nothing_continuous,
    subsampled,
    unconstrain,
    with_shape,
)
from torchquant.draws.sites import count_draws, take

Draw = dict[str, Any]


def _trace(model: Callable[[], Any], draw: Draw) -> dict[str, Any]:
    trace = handlers.trace(handlers.substitute(handlers.seed(model, 0), draw)).get_trace()
    for name, site in trace.items():
        if site["type"] == "plate" and len(site["value"]) < site["args"][0]:
            raise subsampled(name)
    return trace


class ModelDensity:
    take = staticmethod(take)

    def __init__(self, model: Callable[[], Any], samples: Any) -> None:
        count_draws(samples)
        self._model = model
        self.latent: Draw = {}
        self._continuous: list[str] = []
        self._enumerates = False
        trace = _trace(model, {})
        for name, site in trace.items():
            if site["type"] != "sample" or site["is_observed"]:
                continue
            if name in samples:
                self.latent[name] = with_shape(name, np.asarray(samples[name]), jnp.shape(site["value"]))
                if not site["fn"].support.is_discrete:
                    self._continuous.append(name)
            elif site["fn"].has_enumerate_support:
                self._enumerates = True
            else:
                raise missing_site(name)
        if not self._continuous:
            raise nothing_continuous()
        dims = [frame.dim for site in trace.values() for frame in site.get("cond_indep_stack", ())]
        self._plate_depth = max((-dim for dim in dims if dim is not None), default=0)

    def unconstrain(self, draw: Draw, nudge: Any) -> Draw:
        sites = _trace(self._model, draw)
        return {
            name: unconstrain(biject_to(sites[name]["fn"].support), draw[name], nudge, jnp) for name in self._continuous
        }

    def log_prob(self, point: Draw, draw: Draw) -> Any:
        model = handlers.condition(handlers.seed(self._model, 0), {k: v for k, v in draw.items() if k not in point})
        if self._enumerates:
            funsor = require("numpyro.contrib.funsor", "numpyro", "Summing out discrete sites")
            model = funsor.enum(funsor.config_enumerate(model), -1 - self._plate_depth)
        return -potential_energy(model, (), {}, point, enum=self._enumerates)


class PotentialDensity:
    """A `potential_fn` is already in unconstrained space, and takes any tree of arrays."""

    def __init__(self, potential: Any, draws: Any) -> None:
        self._potential = potential
        self._tree: Any = jax.tree.structure(draws)
        self.latent = {name: np.asarray(leaf) for name, leaf in named_leaves(draws).items()}

    @staticmethod
    def take(draws: Any, indices: Tensor) -> Any:
        return jax.tree.map(lambda leaf: take(leaf, indices), draws)

    def unconstrain(self, draw: Draw, nudge: Any) -> Draw:
        return draw

    def log_prob(self, point: Draw, draw: Draw) -> Any:
        return -self._potential(self._tree.unflatten([point[name] for name in self.latent]))


def named_leaves(tree: Any) -> Draw:
    """A dict's arrays by their keys, and any other tree's by their paths."""
    leaves, _ = jax.tree_util.tree_flatten_with_path(tree)
    return {
        str(path[0].key) if isinstance(tree, Mapping) and len(path) == 1 else "x" + jax.tree_util.keystr(path): leaf
        for path, leaf in leaves
    }
