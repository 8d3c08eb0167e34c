"""A Pyro model and one draw of its sites, as an ordinary module. Importing this imports Pyro."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pyro
from pyro.params.param_store import param_with_module_name
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor, nn

from torchquant._support.fallbacks import on_users_behalf
from torchquant._support.notices import InputWarning, warn
from torchquant.adapters.pyro.isolation import isolated
from torchquant.networks.states import same

MODULE_DIVIDER = param_with_module_name("", "")  # in the names of parameters that a plain module holds itself


def fits(draw_shape: Sequence[int], site_shape: Sequence[int]) -> bool:
    """`Predictive` pads shapes with ones."""
    return [size for size in draw_shape if size != 1] == [size for size in site_shape if size != 1]


class _Fix(Messenger):
    """Fixes latent sites and parameters. Sites whose draws are of other data, like observations, are left free."""

    def __init__(self, draws: Mapping[str, Tensor], parameters: Mapping[str, Tensor]) -> None:
        super().__init__()
        self._draws = draws
        self._parameters = parameters
        self.fixed: dict[str, Any] = {}  # the messages of the sites that were fixed

    def _pyro_sample(self, msg: Any) -> None:
        if msg["is_observed"] or site_is_subsample(msg) or msg["name"] not in self._draws:
            return
        draw = self._draws[msg["name"]]
        shape = msg["fn"].batch_shape + msg["fn"].event_shape
        if fits(draw.shape, shape):
            msg["value"] = draw.reshape(shape)
            msg["is_observed"] = True
            self.fixed[msg["name"]] = msg

    def _pyro_param(self, msg: Any) -> None:
        name = msg["name"]
        initial = msg["args"][1] if len(msg["args"]) > 1 else msg["kwargs"].get("init_tensor")
        if MODULE_DIVIDER in name and name in self._parameters and initial is not None:
            msg["value"] = initial  # the network uses its own weights, whatever it is told
            if not same(initial, self._parameters[name].to(initial)):
                warn(
                    InputWarning,
                    f"the network in pyro.module has other weights ({name!r}) than the parameter store had when the "
                    "ensemble was made; give it the trained ones, or make it and the model parts of one nn.Module",
                )
        elif name in self._parameters:
            msg["value"] = self._parameters[name]
        elif isinstance(initial, nn.Parameter):  # a module's own, which the store would set to require grad
            msg["value"] = initial
        elif initial is not None and MODULE_DIVIDER not in name:
            warn(
                InputWarning,
                f"pyro.param {name!r} was not in the parameter store when the ensemble was made, so it has its "
                "initial value; load the trained store first",
            )


class Method(nn.Module):
    """A module's method as a module, so that it is copied and saved with the weights that it uses."""

    def __init__(self, owner: nn.Module, name: str) -> None:
        super().__init__()
        self.owner = owner
        self.name = name

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        return getattr(self.owner, self.name)(*args, **kwargs)


class Conditioned(nn.Module):
    """Each site's draw and each `pyro.param` is a buffer, so a member is a state like any other."""

    pyro_sites: Sequence[str] = ()
    pyro_parameters: Sequence[str] = ()

    def __init__(self, model: Callable[..., Any], draw: Mapping[str, Tensor], parameters: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.module = model
        self.hold(draw, parameters)

    def hold(self, draw: Mapping[str, Tensor], parameters: Mapping[str, Tensor]) -> None:
        for name, _ in list(self.named_buffers(recurse=False, remove_duplicate=False)):
            delattr(self, name)
        self.pyro_sites = list(draw)
        self.pyro_parameters = list(parameters)
        for kind, values in [("site", draw), ("param", parameters)]:
            for number, value in enumerate(values.values()):
                self.register_buffer(f"{kind}_{number}", value.detach().clone())

    def draws(self) -> dict[str, Tensor]:
        return {name: getattr(self, f"site_{number}") for number, name in enumerate(self.pyro_sites)}

    def stored_parameters(self) -> dict[str, Tensor]:
        return {name: getattr(self, f"param_{number}") for number, name in enumerate(self.pyro_parameters)}

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        return self.run(*args, **kwargs)[0]

    def run(self, *args: Any, **kwargs: Any) -> tuple[Any, dict[str, Any]]:
        """What the model returns, and the messages of the sites that were fixed."""
        fix = _Fix(self.draws(), self.stored_parameters())
        # An empty parameter store makes a module use its own parameters, not the global store's.
        with isolated(pyro), pyro.get_param_store().scope(), fix:
            returned = on_users_behalf(self.module, *args, **kwargs)
        for name, msg in fix.fixed.items():
            if returned is msg["value"]:
                warn(
                    InputWarning,
                    f"the model returns the draws of site {name!r} as they are, whatever its inputs; "
                    "return the prediction, and not a sample of the observation",
                )
        return returned, fix.fixed
