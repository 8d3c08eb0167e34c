"""A copy of the model that can run any member. It is used by one call at a time."""

from collections import defaultdict
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
from torch import nn

from torchquant._support.fallbacks import on_users_behalf
from torchquant._support.private_apis import tensor_slots
from torchquant.networks.copying import copy_sharing_state
from torchquant.networks.running.arguments import Call, copied
from torchquant.networks.running.holdings import Holdings, reachable
from torchquant.networks.states import State, state_of

_NEEDS_GRADIENTS = (
    "the model differentiates inside forward, as for forces, but gradients are off here; decorate its forward with "
    "@torch.enable_grad(), and do not call it in inference mode"
)


class Worker:
    """A copy of `template` whose tensors are replaced by reference, so that running a member copies no weights.

    Whatever a pass leaves on the copy is undone, so no member sees another's cache or hidden state.

    Attributes:
        source: the contents of the template when it was copied. If they change, the worker is out of date.
    """

    def __init__(self, template: nn.Module) -> None:
        self._template = template
        self._copy_template()

    def _copy_template(self) -> None:
        self._own = state_of(self._template)
        # A later call may need gradients, which tensors made in inference mode do not allow.
        with torch.inference_mode(False):
            self._module = copy_sharing_state(self._template)
        # A slot is a module's dict of parameters or of buffers, with a key in it. A tied tensor has several slots.
        names = {id(tensor): name for name, tensor in state_of(self._module).items()}
        self._slots: dict[str | None, list[tuple[dict[str, Any], str]]] = defaultdict(list)
        for module in self._module.modules():
            for holder, key in tensor_slots(module):
                self._slots[names.get(id(holder[key]))].append((holder, key))
        self._recurrent = [module for module in self._module.modules() if _can_train_without_noise(module)]
        # Objects that were not copied, such as loggers, belong to the user and must never be put back.
        common = set(map(id, reachable(self._template))).intersection(map(id, reachable(self._module)))
        self._holdings = Holdings(reachable(self._module, common))
        self.source = Holdings(reachable(self._template, common))

    def run(self, state: State, call: Call, read: Callable[[Any], Any], observer: Any = None) -> Any:
        """Return `read` of what the member with this state returns. After an error, discard the worker.

        An `observer` is a context manager that is entered for the pass alone.
        """
        args, kwargs = copied(call)
        self._load(state)
        # cuDNN refuses to differentiate a recurrent layer that is in eval mode.
        for layer in self._recurrent if torch.is_grad_enabled() else ():
            vars(layer).update(training=True, dropout=0.0)
        if observer is not None:
            observer.begin((args, kwargs))
        try:
            with observer or nullcontext():
                result = read(on_users_behalf(self._module, *args, **kwargs))
        except RuntimeError as error:
            if "does not require grad" in str(error) and not torch.is_grad_enabled():
                raise RuntimeError(_NEEDS_GRADIENTS) from error
            raise
        self._load(self._own)
        if not self._holdings.restore():
            self._copy_template()
        return result

    def _load(self, state: State) -> None:
        for name, tensor in state.items():
            for holder, key in self._slots[name]:
                holder[key] = tensor


def _can_train_without_noise(module: nn.Module) -> bool:
    """Whether this is a recurrent layer in which train mode changes nothing but torch's own dropout."""
    if not isinstance(module, nn.RNNBase):
        return False
    forward = type(module).forward
    return forward.__module__ == nn.RNNBase.__module__ or "training" not in forward.__code__.co_names
