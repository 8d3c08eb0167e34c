"""Running an ensemble's stored members."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchquant._support.autodiff import needs_graph
from torchquant._support.formats import check_header
from torchquant._support.notices import InputWarning, warn
from torchquant._support.private_apis import own_tensor
from torchquant.ensembles.signature import method_signature
from torchquant.networks.candidates import ALL_THE_SAME
from torchquant.networks.head_check import try_head
from torchquant.networks.heads import Head, Reading, find_head, head_of
from torchquant.networks.running.arguments import Call
from torchquant.networks.running.outputs import Outputs
from torchquant.networks.running.recording import Recorder, is_being_recorded
from torchquant.networks.running.runner import Runner
from torchquant.networks.states import Stack, names_by_key, state_of


class Server:
    """Runs the members of an `Ensemble`, and keeps the caches that make repeated calls quick.

    Args:
        members: a module in which the tensors named in `varying` have a leading dimension for the members.
        varying: the names of the tensors that differ between members.
        reading: the user's settings for interpreting the output.
        head: the head that was found on the probes. If it is `None`, the first call checks the model and finds it.
        live: weak references to the tensors of the user's own model, as for `Runner`.
        noise_allowed: whether a random output causes a warning and not an error. Files of format 1 allowed such models,
            and must still predict as they did.
    """

    def __init__(
        self,
        members: nn.Module,
        varying: set[str],
        reading: Reading,
        head: Head | None = None,
        live: Mapping[str, Any] | None = None,
        noise_allowed: bool = False,
    ) -> None:
        self.varying = varying
        self.reading = reading
        self.signature = method_signature(members)
        self._members = members
        self._probed_head = head
        self._head = head
        # A head inferred from an ambiguous vector output is inferred again when an output has more dimensions.
        self._head_is_doubtful = False
        self._live = live or {}
        self._noise_allowed = noise_allowed
        self.reset()

    def reset(self) -> None:
        """Forget everything that was derived from the members' tensors."""
        self._runner = Runner(self._members, self.reading.prediction_in, self._live)
        self._recorder = Recorder(self._members, self.varying, self.reading.prediction_in)
        paths = {name: name.rpartition(".") for name in state_of(self._members)}
        self._places = [(name, self._members.get_submodule(path), key) for name, (path, _, key) in paths.items()]
        self._last: tuple[list[Any], Stack] | None = None

    def stack(self, count: int) -> Stack:
        """Return the members as a `Stack`. It is read from the module each time, as its tensors may be replaced."""
        stack = Stack(count, {}, {})
        for name, module, key in self._places:
            (stack.varying if name in self.varying else stack.shared)[name] = own_tensor(module, key)
        return stack

    def for_each_member(self, convert: Callable[[Tensor], Tensor], count: int) -> Callable[[Tensor], Tensor]:
        """Adapt the function by which `Module.to` converts tensors, as a memory format depends on a tensor's rank."""
        stacks = [values for values in self.stack(count).varying.values() if values.ndim in (4, 5, 6)]
        known = {id(tensor) for values in stacks for tensor in (values, values.grad if values.is_leaf else None)}

        def adapted(values: Tensor) -> Tensor:
            if id(values) not in known or values.layout != torch.strided:
                return convert(values)
            rows = values.detach().flatten(0, 1)
            converted = convert(rows)
            return values if converted is rows else converted.unflatten(0, values.shape[:2]).detach()

        return adapted

    def outputs(self, count: int, call: Call) -> Outputs:
        if is_being_recorded():
            return self._recorder(self.stack(count), call)
        stack = self._cached_stack(self.stack(count))
        if self._head is None and count > 1 and not self.varying:
            warn(InputWarning, ALL_THE_SAME)
        if self._head is None:
            self._find_head(stack, call)
        outputs = self._runner(stack, call)
        if self._head_is_doubtful and isinstance(outputs, Tensor) and outputs.ndim > 2:
            self._find_head(stack, call)
        return outputs

    def _find_head(self, stack: Stack, call: Call) -> None:
        trial = try_head(self._runner, stack, call, self.reading, self._noise_allowed)
        self._head, self._head_is_doubtful = trial.head, trial.doubtful

    def _cached_stack(self, stack: Stack) -> Stack:
        """Return the previous call's stack if its tensors are the same objects in the same memory, or else `stack`.

        A stack caches each member's views of its tensors, and making those again can take a tenth of a call's time.
        """
        tensors = [*stack.shared.values(), *stack.varying.values()]
        if needs_graph(*tensors):
            return stack
        addresses = [(id(tensor), tensor.data_ptr()) for tensor in tensors]
        last = self._last
        if last is None or last[0] != addresses:
            self._last = last = addresses, stack
        return last[1]

    def head(self, outputs: Outputs) -> Head:
        """Return the head. An ensemble that is exported before its first call has none, so the shape must decide it."""
        if not isinstance(outputs, Tensor):
            return head_of(outputs)
        if self._head is None:
            shape = tuple(outputs.shape[1:])
            return find_head(self.reading, shape, layer=None, input_sizes=shape)
        return self._head

    def saved(self) -> dict[str, Any]:
        """Return the settings that go into the ensemble's state dict, for `restored` to read."""
        return {
            "output": self.reading.output,
            "class_dim": self.reading.class_dim,
            "transformed": self.reading.transform is not None,
            "head": None if self._probed_head is None else dataclasses.asdict(self._probed_head),
            "varying": [key for key, name in names_by_key(self._members).items() if name in self.varying],
            "noise_allowed": self._noise_allowed,
        }

    def restored(self, saved: Mapping[str, Any] | None) -> "Server":
        """Return a server for the same members with the settings in `saved`, or raise if those are incompatible."""
        if saved is None:
            return self
        check_header(saved, "Ensemble", ["output"])
        if saved.get("transformed") and self.reading.transform is None:
            raise ValueError("this Ensemble was saved with a transform; pass the same one as transform=")
        reading = Reading(saved["output"], saved.get("class_dim", self.reading.class_dim), self.reading.transform)
        head = Head(**saved["head"]) if saved.get("head") else None
        return Server(self._members, self.varying, reading, head, self._live, saved.get("noise_allowed", True))

    def reading_as(self, output: str) -> "Server":
        reading = dataclasses.replace(self.reading, output=output)
        return Server(self._members, self.varying, reading, None, self._live, self._noise_allowed)

    def __reduce__(self) -> Any:
        """Pickle and copy only the constructor's arguments, without the caches or references to the user's model."""
        return Server, (self._members, self.varying, self.reading, self._probed_head, None, self._noise_allowed)
