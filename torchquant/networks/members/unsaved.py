"""Noticing members that differ from the model in what an ensemble does not keep for each of them.

An ensemble varies only the tensors of a state dict. Layers, unsaved buffers, extra state and plain attributes are the
model's. Many attributes are only records, such as a fold's number, so one is reported only if it changes the output.
"""

import dis
import inspect
import numbers
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchquant._support.notices import InputWarning, warn
from torchquant.networks.architecture import Architecture
from torchquant.networks.copying import copy_with_state, evaluation_copy, unwrapped
from torchquant.networks.running.arguments import Call
from torchquant.networks.running.holdings import reachable
from torchquant.networks.sharded import shards_in
from torchquant.networks.states import same, state_of
from torchquant.networks.trials import tried_on

# Attributes are compared to this depth of containers and objects.
_DEPTH = 4
_OF_EVERY_MODULE = frozenset(vars(nn.Module())) | {"_compiled_call_impl"}
_CURE = "keep it in a tensor made with register_buffer, which each member then has for itself"


class UnsavedCheck:
    """Compares members with the architecture. A `probe` is a call on which they can be tried."""

    def __init__(self, architecture: Architecture, probe: Call | None) -> None:
        self._architecture = architecture
        self._probe = probe
        self._has_reported = False
        self._extra_state = _extra_state_in(architecture.template.state_dict())

    def compare(self, member: nn.Module) -> None:
        member = unwrapped(member)
        self._warn_of_buffers(member)
        self._warn_of_layers(member)
        if name := None if self._has_reported else self.attribute_that_matters(member):
            self._report(name, "is in no state dict")

    def compare_extra_state(self, state: Mapping[str, Any]) -> None:
        for name, value in _extra_state_in(state).items():
            if not self._has_reported and any(_differences(value, self._extra_state.get(name, value), name)):
                self._report(name, "is not a parameter or a buffer")

    def _report(self, name: str, reason: str) -> None:
        self._has_reported = True
        warn(InputWarning, f"the members differ from model in {name!r}, which {reason}, so model's is used; {_CURE}")

    def attribute_that_matters(self, member: nn.Module) -> str | None:
        """The name of a plain attribute in which the member differs, if the member may predict otherwise for it."""
        template = self._architecture.template
        own = dict(template.named_modules())
        differing = [
            (key, path.lstrip("."))
            for name, layer in member.named_modules()
            for key, value in vars(layer).items()
            if name in own and key in vars(own[name]) and key not in _OF_EVERY_MODULE
            for path in _differences(value, vars(own[name])[key], f"{name}.{key}")
        ]
        if not differing:
            return None
        read = _read_by_forward(template)
        suspects = [path for key, path in differing if _may_matter(key, path, read)]
        alike = self._predicts_alike(member)
        if alike is None:
            return next(iter(suspects), None)
        return None if alike else [*suspects, differing[0][1]][0]

    def _predicts_alike(self, member: nn.Module) -> bool | None:
        """Whether the member, and the model with the member's tensors, agree on the probe. `None` if it is unknown."""
        if self._probe is None or shards_in(member):
            return None
        copied, own = evaluation_copy(member), self._architecture.own
        state = state_of(copied)
        if state.keys() != own.keys() or any(state[name].shape != own[name].shape for name in own):
            return None
        like = next(iter(own.values()))
        stand_in = copy_with_state(self._architecture.template, {name: state[name].to(own[name]) for name in own})
        first, second = (
            [value.to(like.device) for value in reachable(tried_on(model, self._probe)) if isinstance(value, Tensor)]
            for model in (copied, stand_in)
        )
        if not first or not second:
            return None
        return len(first) == len(second) and all(map(_close, first, second))

    def _warn_of_buffers(self, member: nn.Module) -> None:
        """A non-persistent buffer of a different shape is probably a cache that has grown, so it causes no warning."""
        own = dict(self._architecture.template.named_buffers())
        for name, buffer in member.named_buffers():
            comparable = name in own and name not in self._architecture.own and buffer.shape == own[name].shape
            if comparable and buffer.layout == torch.strided and not same(buffer.to(own[name]), own[name]):
                warn(
                    InputWarning,
                    f"the members differ from model in {name!r}, which is in no state dict, so model's is used; "
                    "register that buffer with persistent=True",
                )

    def _warn_of_layers(self, member: nn.Module) -> None:
        """Only torch's own layers without weights are compared, since others may just be wrapped differently."""
        own = dict(self._architecture.template.named_modules())
        for name, layer in member.named_modules():
            kind = type(own.get(name, layer))
            # Dropout does nothing in eval mode, and some libraries put `Identity` in its place when its rate is zero.
            if all(other is nn.Identity or "Dropout" in other.__name__ for other in (kind, type(layer))):
                continue
            if kind is not type(layer) and kind.__module__.startswith("torch.nn.") and not own[name].state_dict():
                warn(
                    InputWarning,
                    f"a member has {type(layer).__name__} as {name!r}, where model has {kind.__name__}, which is used; "
                    "make an ensemble for each architecture",
                )


def _extra_state_in(state: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in state.items() if str(name).rpartition(".")[2] == "_extra_state"}


def _may_matter(attribute: str, path: str, read: set[str]) -> bool:
    """Whether a pass may use the value at `path`, which is the `attribute` or a part of it."""
    last = path.rpartition(".")[2]
    # Dropout's rate and BatchNorm's momentum do nothing in eval mode.
    if last in ("p", "momentum") or "drop" in path.lower():
        return False
    # Most of a library's settings only record how a model was built or trained.
    return attribute in read and (last in read or not attribute.endswith(("config", "hparams")))


def _close(first: Tensor, second: Tensor) -> bool:
    """Whether two outputs are equal, allowing for the rounding of another dtype or device."""
    if first.shape != second.shape or not first.is_floating_point() or not first.numel():
        return same(first, second)
    rounding = 16 * max(torch.finfo(dtype).eps for dtype in (first.dtype, second.dtype, torch.float32))
    scale = float(second.nan_to_num(0, 0, 0).abs().max())
    return torch.allclose(first.to(second), second, rtol=0, atol=rounding * scale, equal_nan=True)


def _differences(first: Any, second: Any, path: str, depth: int = _DEPTH) -> Iterator[str]:
    """The paths to the values in which two attributes differ. Layers and parameters are left to the state dict."""
    if first is second or not depth or isinstance(first, nn.Module | nn.Parameter):
        return
    first, second = _comparable(first), _comparable(second)
    if isinstance(first, dict) and isinstance(second, dict):
        for key in first:
            yield from _differences(first[key], second.get(key), f"{path}.{key}", depth - 1)
        if len(second) > len(first):
            yield path
    elif isinstance(first, Tensor) and isinstance(second, Tensor):
        if not _close(first, second.to(first.device)):
            yield path
    elif type(first) is not type(second) or (first != second and first == first):
        yield path


def _comparable(value: Any) -> Any:
    """A value as a tensor, a dict of its parts or something that `==` compares. What is opaque becomes its type."""
    if isinstance(value, Tensor):
        return value.detach() if type(value) is Tensor and value.layout == torch.strided else type(value)
    if isinstance(value, np.ndarray):
        return torch.from_numpy(value.astype(float)) if value.dtype.kind in "biuf" else type(value)
    if isinstance(value, numbers.Real):
        return float(value)
    if isinstance(value, str | type | None) or inspect.isbuiltin(value):
        return value
    if isinstance(value, Mapping | list | tuple):
        return dict(value if isinstance(value, Mapping) else enumerate(value))
    if inspect.isfunction(value):
        return {"__code__": id(value.__code__), **inspect.getclosurevars(value).nonlocals}
    if hasattr(type(value), "to_numpy"):
        return _comparable(value.to_numpy())
    return dict(getattr(value, "__dict__", {})) or type(value)


def _read_by_forward(model: nn.Module) -> set[str]:
    """The attribute names that the layers' `forward` methods read and never set, by their code.

    A name that they set is a cache. Pruning and weight normalisation set `weight` from a hook.
    """
    read, written = set[str](), {"weight", "bias"}
    for kind in {type(module) for module in model.modules()}:
        methods = ["forward"]
        for name in methods:
            method = inspect.getattr_static(kind, name, None)
            method = inspect.unwrap(method.fget if isinstance(method, property) else method)  # type: ignore[arg-type]
            for step in dis.get_instructions(method) if inspect.isfunction(method) else ():
                if step.opname == "STORE_ATTR":
                    written.add(step.argval)
                elif step.opname in ("LOAD_ATTR", "LOAD_METHOD") and step.argval not in methods:
                    methods.append(step.argval)
        read.update(methods)
    return read - written
