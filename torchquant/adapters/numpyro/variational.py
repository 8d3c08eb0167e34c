"""Drawing from a NumPyro guide, and running it and its model on all the data. Importing this imports NumPyro."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import torch
from numpyro import handlers
from numpyro.infer.util import log_density
from numpyro.primitives import Messenger

from torchquant._support.private_apis import masks_of
from torchquant.adapters.guides import GuideDraws, check_varies, is_delta, latent_sites
from torchquant.adapters.numpyro.scorer import chunked
from torchquant.adapters.unconstrained import missing_site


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
        # Otherwise an observation whose data were left out would be summed out, if it is discrete.
        if self._guided is not None and not (
            msg["is_observed"] or msg["name"] in self._guided or msg["infer"].get("enumerate")
        ):
            raise missing_site(msg["name"])
        if self._scale is not None:
            msg["scale"] = (1.0 if msg["scale"] is None else msg["scale"]) / self._scale


def fitted_parameters(svi: Any, params: Any) -> Mapping[str, Any]:
    if hasattr(params, "optim_state"):
        return svi.get_params(params)
    params = getattr(params, "params", params)
    if not isinstance(params, Mapping):
        raise TypeError("a NumPyro SVI does not keep what it fitted; use adapters.from_numpyro(svi, params=fit.params)")
    return params


def draw_from(
    guide: Callable[[], Any], model: Callable[[], Any], params: Mapping[str, Any], count: int, progress: bool | None
) -> tuple[GuideDraws, Callable[[], Any]]:
    """The guide's draws, and the model as it must be run to score them."""

    def fitted(site: dict[str, Any]) -> Any:
        if site["type"] != "param":
            return None
        if site["name"] not in params:
            raise ValueError(f"params has no {site['name']!r}; pass the params of this SVI's own fit")
        return params[site["name"]]

    def run(seed: Any, scale: Any = None) -> tuple[Any, dict[str, Any]]:
        seeded = handlers.seed(_OnAllData(handlers.substitute(guide, substitute_fn=fitted), scale), seed)
        value, trace = log_density(seeded, (), {}, {})
        return value, {name: site for name, site in trace.items() if site["type"] == "sample"}

    def one(draw: dict[str, Any]) -> tuple[Any, Any]:
        value, sites = run(jax.random.fold_in(jax.random.key(0), draw["number"]), scale)
        return {name: sites[name]["value"] for name in latent}, {"value": value}

    drawn = {name: site for name, site in run(0)[1].items() if not site["is_observed"]}
    latent = latent_sites(drawn)
    scale = drawn[latent[0]]["scale"]
    samples, densities = chunked(one)(
        [{"number": torch.arange(count, device="cpu")}], "Drawing from the guide", progress
    )

    derived = [name for name in latent if is_delta(drawn[name]["fn"])]
    for name in derived:
        check_varies(name, samples[name])
    auxiliary = sum(np.size(site["value"]) for name, site in drawn.items() if name not in latent)
    arrays = {name: jnp.asarray(samples[name].numpy()) for name in latent}
    whole_model = _OnAllData(handlers.substitute(model, substitute_fn=fitted), scale, latent)
    masks = {name: masks_of(drawn[name]["fn"]) for name in latent}
    return GuideDraws(arrays, densities["value"], auxiliary, derived, masks), whole_model
