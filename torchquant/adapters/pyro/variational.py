"""Drawing from a Pyro guide, and running it and its model on all the data. Importing this imports Pyro."""

from collections.abc import Callable, Collection
from contextlib import ExitStack
from typing import Any

import pyro
import torch
from pyro.distributions.util import scale_and_mask
from pyro.poutine.guide import GuideMessenger
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchquant._support.fallbacks import Attempt
from torchquant._support.private_apis import pyro_use_whole_plate
from torchquant.adapters.guides import GuideDraws, check_guided, guide_draws, latent_sites
from torchquant.adapters.pyro.density import sample_sites
from torchquant.adapters.pyro.isolation import isolated
from torchquant.adapters.pyro.scorer import CHUNK, VMAP_REFUSALS
from torchquant.adapters.scoring import Chunked, Sites
from torchquant.adapters.unconstrained import subsampled


class _OnAllData(Messenger):
    """Stops plates from subsampling, and undoes a `scale` that was applied to the whole of the model and the guide."""

    def __init__(self, scale: Any = 1.0, guided: Collection[str] | None = None) -> None:
        super().__init__()
        self._scale, self._guided = scale, guided

    def _pyro_sample(self, msg: Any) -> None:
        if site_is_subsample(msg):
            if msg["value"] is not None and len(msg["value"]) < msg["fn"].size:
                raise subsampled(msg["name"])
            if msg["value"] is None and (msg["fn"].subsample_size or msg["fn"].size) < msg["fn"].size:
                pyro_use_whole_plate(msg)
                msg["stop"] = True
            return
        for frame in msg["cond_indep_stack"]:
            if frame.full_size is not None and frame.size < frame.full_size:  # it was made before the model ran
                raise subsampled(frame.name)
        check_guided(msg, self._guided)
        msg["scale"] = msg["scale"] / self._scale


class _BatchedNoise(TorchFunctionMode):
    """`torch.distributions` fills an empty tensor with normal noise, which vmap cannot make differ between draws."""

    def __torch_function__(self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function is Tensor.normal_ and len(args) == 1 and not kwargs:
            # Code that reads the filled tensor, and not the result, then gives NaN and is run one draw at a time.
            return torch.randn(args[0].fill_(torch.nan).shape, dtype=args[0].dtype, device=args[0].device)
        if function is Tensor.clamp_ and list(kwargs or ()) == ["min"]:  # as a Gamma's draws are; vmap would warn
            return args[0].clamp_min_(kwargs["min"])
        return function(*args, **(kwargs or {}))


def _check_observations(last_step: Any, model: Callable[[], Any]) -> None:
    """A messenger guide would take an observation whose data were left out for a latent site, and start to fit it."""
    guided = [name for name, site in last_step.nodes.items() if not site.get("is_observed")]
    with Attempt("running the model from its prior", "trusting its arguments", NotImplementedError):
        _OnAllData(guided=guided)(model)()


def draw_from(
    guide: Callable[[], Any], model: Callable[[], Any], fitted: Any, count: int, progress: bool | None
) -> tuple[GuideDraws, Callable[[], Any]]:
    """The guide's draws, and the model as it must be run to score them. `fitted` is the guide without its arguments."""
    runs_model = isinstance(fitted, GuideMessenger)

    def sites(scale: Any = 1.0) -> dict[str, Any]:
        # What a messenger observes is the model's, but an ordinary guide's factors are part of its density.
        nodes = sample_sites(_OnAllData(scale)(guide))
        return {name: node for name, node in nodes.items() if not (runs_model and node["is_observed"])}

    def one(_: Any) -> tuple[Sites, Sites]:
        nodes = sites(scale)
        terms = (scale_and_mask(n["fn"].log_prob(n["value"]), n["scale"], n["mask"]) for n in nodes.values())
        log_density: Any = sum(term.sum() for term in terms)
        return {name: nodes[name]["value"] for name in latent}, {"value": log_density}

    def vectorised(chunk: Sites) -> Any:
        with _BatchedNoise():
            results = torch.vmap(one, randomness="different")(chunk)
        if any(values.isnan().any() for part in results for values in part.values()):
            raise ValueError("the guide fills a tensor with noise in place")
        return results

    def one_at_a_time(chunk: Sites) -> Any:
        return [{name: values[None] for name, values in part.items()} for part in one(chunk)]

    with isolated(pyro), torch.no_grad(), ExitStack() as afterwards:
        if runs_model and hasattr(fitted, "trace"):
            afterwards.callback(setattr, fitted, "trace", fitted.trace)
            _check_observations(fitted.trace, model)
        drawn = {name: node for name, node in sites().items() if not node["is_observed"]}
        latent = latent_sites(drawn)
        scale = drawn[latent[0]]["scale"]
        chunked = Chunked(vectorised, one_at_a_time, VMAP_REFUSALS, CHUNK)
        samples, densities = chunked([{"draw": torch.arange(count)}], "Drawing from the guide", progress)
    return guide_draws(drawn, samples, densities["value"]), _OnAllData(scale, latent)(model)
