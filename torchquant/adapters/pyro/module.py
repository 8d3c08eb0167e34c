"""A `PyroModule` and one draw of its sites, as an ordinary module. Importing this imports Pyro."""

from collections.abc import Mapping
from typing import Any

import pyro
import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor, nn

from torchquant._support.conversion import as_tensor
from torchquant._support.private_apis import is_pyro_module, pyro_priors
from torchquant.adapters.pyro.scorer import isolated
from torchquant.draws.sites import count_draws


class _Fix(Messenger):
    """Fixes latent sites at their draws. Sites whose draws are of other data, like observations, are left free."""

    def __init__(self, draws: Mapping[str, Tensor]) -> None:
        super().__init__()
        self._draws = draws

    def _pyro_sample(self, msg: Any) -> None:
        if msg["is_observed"] or site_is_subsample(msg) or msg["name"] not in self._draws:
            return
        draw = self._draws[msg["name"]]
        shape = msg["fn"].batch_shape + msg["fn"].event_shape
        if draw.squeeze().shape == tuple(size for size in shape if size != 1):  # Predictive pads shapes with ones
            msg["value"] = draw.reshape(shape)
            msg["is_observed"] = True


class Conditioned(nn.Module):
    """Each site's draw is a buffer, so a member is a state like any other."""

    def __init__(self, module: nn.Module, draw: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.module = module
        self.pyro_sites = list(draw)
        for number, value in enumerate(draw.values()):
            self.register_buffer(f"site_{number}", value.clone())

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        draws = {name: getattr(self, f"site_{number}") for number, name in enumerate(self.pyro_sites)}
        # An empty parameter store makes the module use its own parameters, not the global store's.
        with isolated(pyro), pyro.get_param_store().scope(), _Fix(draws):
            return self.module(*args, **kwargs)


def condition_on(module: nn.Module, samples: Mapping[str, Any]) -> tuple[Conditioned, dict[str, Tensor]]:
    """The conditioned module, and the samples under the names of its buffers."""
    count_draws(samples)  # raises unless every site has the same number
    sites = {
        name: as_tensor(values, f"site {name!r}").detach() for name, values in samples.items() if name != "_RETURN"
    }
    for part in filter(is_pyro_module, module.modules()):
        for name, prior in pyro_priors(part).items():
            if name not in sites and isinstance(prior, torch.distributions.Distribution):
                raise ValueError(f"model samples site {name!r}, but members has no draws of it; include every site")
    conditioned = Conditioned(module, {name: values[0] for name, values in sites.items()}).eval()
    return conditioned, {f"site_{number}": values for number, values in enumerate(sites.values())}
