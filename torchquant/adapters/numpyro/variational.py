"""Drawing from a NumPyro guide, and running it and its model on all the data. Importing this imports NumPyro."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import torch
from numpyro import handlers
from numpyro.infer.util import log_density
from numpyro.primitives import Messenger

from torchquant.adapters.guides import GuideDraws, check_guided, guide_draws, latent_sites
from torchquant.adapters.numpyro.density import sample_sites
from torchquant.adapters.numpyro.scorer import chunked


class _OnAllData(Messenger):
    """Stops plates from subsampling, and undoes a `scale` that was applied to the whole of the model and the guide."""

    def __init__(self, fn: Callable[[], Any], scale: Any = None, guided: Collection[str] | None = None) -> None:
        super().__init__(fn)
        self._scale, self._guided = scale, guided

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "plate":
            msg.update(args=(msg["args"][0], None), value=jnp.arange(msg["args"][0]))
        if msg["type"] != "sample":
            return
        check_guided(msg, self._guided)
        if self._scale is not None:
            msg["scale"] = (1.0 if msg["scale"] is None else msg["scale"]) / self._scale


def _is_empty(state: Any) -> bool:
    """An SVI does not keep such state. `None` is a request for state that is still to be made."""
    return state is not None and not jax.tree.leaves(state)


def fitted_parameters(svi: Any, params: Any) -> Mapping[str, Any]:
    """The values of its `param` sites, and of its `mutable` ones if `params` has the state that holds them."""
    state = getattr(params, "state", params)
    if hasattr(state, "optim_state"):
        return {**(svi.get_params(state) if state is params else params.params), **(state.mutable_state or {})}
    if not isinstance(params, Mapping):
        raise TypeError("a NumPyro SVI does not keep what it fitted; use adapters.from_numpyro(svi, params=fit)")
    return params


def draw_from(
    guide: Callable[[], Any], model: Callable[[], Any], params: Mapping[str, Any], count: int, progress: bool | None
) -> tuple[GuideDraws, Callable[[], Any]]:
    """The guide's draws, and the model as it must be run to score them."""

    def fitted(site: dict[str, Any]) -> Any:
        if site["type"] not in ("param", "mutable") or (site["type"] == "mutable" and _is_empty(site["value"])):
            return None
        if site["name"] not in params:
            raise ValueError(f"params has no {site['name']!r}; pass the whole result of this SVI's run, as params=fit")
        return jax.tree.map(lambda leaf: leaf, params[site["name"]])  # a copy, since a model writes to mutable state

    def run(seed: Any, scale: Any = None) -> tuple[Any, dict[str, Any]]:
        seeded = handlers.seed(_OnAllData(handlers.substitute(guide, substitute_fn=fitted), scale), seed)
        value, trace = log_density(seeded, (), {}, {})
        return value, sample_sites(trace)

    def one(draw: dict[str, Any]) -> tuple[Any, Any]:
        value, sites = run(jax.random.fold_in(jax.random.key(0), draw["number"]), scale)
        return {name: sites[name]["value"] for name in latent}, {"value": value}

    drawn = {name: site for name, site in run(0)[1].items() if not site["is_observed"]}
    latent = latent_sites(drawn)
    scale = drawn[latent[0]]["scale"]
    samples, densities = chunked(one)(
        [{"number": torch.arange(count, device="cpu")}], "Drawing from the guide", progress
    )

    arrays = {name: jnp.asarray(samples[name].numpy()) for name in latent}
    whole_model = _OnAllData(handlers.substitute(model, substitute_fn=fitted), scale, latent)
    return guide_draws(drawn, arrays, densities["value"]), whole_model
