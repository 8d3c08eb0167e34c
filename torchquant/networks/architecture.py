"""A private copy of the user's model, and the names by which its tensors are known."""

import weakref
from collections.abc import Collection, Mapping

import torch
from torch import Tensor, nn

from torchquant.networks.members.names import Names
from torchquant.networks.states import names_by_key, state_of


class Architecture:
    """The structure that all the members share.

    One tensor may have several names, because wrappers add prefixes and tied weights appear twice. Within the library
    it is always known by its name in `own`. `aliases` maps any further names that checkpoints may use to keys of the
    template's state dict.

    Attributes:
        template: a private copy of the user's `model`, which for Pyro is inside a wrapper.
        own: the template's parameters and saved buffers, by name.
        spellings: for each name in `own`, the name that the user knows, which appears in results and messages.
        live: weak references to the tensors of the user's model, to detect a copy that still uses one of them.
        parameters: the names of all the parameters.
        trained: the names of the parameters that require gradients in the user's model.
    """

    def __init__(self, model: nn.Module, template: nn.Module, aliases: Mapping[str, str] | None = None) -> None:
        self.template = template
        self.own = state_of(template)
        if not self.own:
            raise ValueError("model has no parameters, so its members cannot differ")
        self._names = Names(template, aliases)
        self._names_by_key = names_by_key(template)

        live = state_of(model)
        names = self.translate(live, "model")
        self.spellings = {own: given for given, own in names.items()}
        self.live = {own: weakref.ref(live[given]) for given, own in names.items()}
        self.parameters = [names[name] for name, _ in model.named_parameters()]
        self.trained = [names[name] for name, parameter in model.named_parameters() if parameter.requires_grad]

    @property
    def expected_to_vary(self) -> list[str]:
        """The names of the tensors in which members are expected to differ.

        These are the trainable parameters. If the whole model is frozen for inference, any parameter may differ.
        """
        return self.trained or self.parameters

    def share_memory_with_model(self) -> None:
        """Free the values of the template's parameters, and let it read the model's. Nothing may then write to them.

        This suits a template that only ever runs other tensors, and that would otherwise double the model's memory.
        Its buffers stay its own, since layers do write to those.
        """
        for name in self.parameters:
            own, live = self.own[name], self.live[name]()
            if live is not None and _is_plain(live) and _is_plain(own) and _form(live) == _form(own):
                own.data = live.detach()

    def unknown(self, names: Collection[str]) -> list[str]:
        """The keys of a state dict that match none of the model's."""
        keys = self._names.find(names)
        return [name for name in names if name not in keys]

    def translate(self, names: Collection[str], owner: str) -> dict[str, str]:
        """Map the keys of a state dict to names in `own`, leaving out keys of extra state, which are not tensors.

        `owner` says whose state dict it is, for the error message.
        """
        keys = self._names.find(names)
        if len(keys) < len(names):
            raise ValueError(
                f"{owner} has {self.unknown(names)[0]!r}, which model lacks (its names are like "
                f"{next(iter(self.own))!r}); pass the model that it came from, with any adapter loaded, and strip any "
                "prefix that a wrapper of yours added to the names"
            )
        return {name: self._names_by_key[key] for name, key in keys.items() if key in self._names_by_key}


def _is_plain(tensor: Tensor) -> bool:
    return type(tensor) in (Tensor, nn.Parameter) and tensor.layout == torch.strided and not tensor.is_inference()


def _form(tensor: Tensor) -> tuple[torch.Size, torch.dtype, torch.device]:
    return tensor.shape, tensor.dtype, tensor.device
