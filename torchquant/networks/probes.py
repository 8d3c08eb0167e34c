"""The inputs on which networks are compared."""

import inspect
import random
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchquant._support.conversion import as_tensor
from torchquant._support.private_apis import tree_leaves, tree_map_only

Call = tuple[tuple[Any, ...], dict[str, Any]]  # the arguments of one forward pass


def read_probes(model: nn.Module, inputs: Any) -> list[Call]:
    """A copy of the inputs, read once, so that every member sees the same ones however a loader shuffles."""
    if isinstance(model, nn.DataParallel | nn.parallel.DistributedDataParallel | torch.jit.ScriptModule):
        raise TypeError(f"model is a {type(model).__name__}; pass the plain module inside, such as model.module")
    if isinstance(inputs, Tensor | np.ndarray | Mapping | tuple | list):
        calls = [_as_call(model, inputs, labelled=False)]
    elif isinstance(inputs, Iterable) and not isinstance(inputs, str):
        with _same_random_state(inputs):
            calls = [_as_call(model, batch, labelled=True) for batch in inputs]
    else:
        raise TypeError(f"inputs must be a tensor, a tuple or dict of tensors, or a DataLoader, not {inputs!r}")
    if not any(isinstance(leaf, Tensor) and leaf.numel() for leaf in tree_leaves(calls)):
        raise ValueError("inputs is empty; pass some unlabelled examples like those that the ensemble will serve")
    return calls


def _as_call(model: nn.Module, batch: Any, labelled: bool) -> Call:
    """A loader's batch may hold labels too, so it is cut down to what `forward` asks for."""
    if isinstance(batch, Mapping):
        batch = dict(batch)
    batch = tree_map_only((Tensor, np.ndarray), lambda values: as_tensor(values, "inputs").detach().clone(), batch)
    parameters = inspect.signature(model.forward).parameters
    if isinstance(batch, dict):
        return _call_from_dict(batch, parameters, labelled)
    if not isinstance(batch, tuple | list):
        return (batch,), {}
    if labelled:
        required = sum(_is_required_positional(parameter) for parameter in parameters.values())
        batch = batch[: max(1, required)]
    return tuple(batch), {}


def _call_from_dict(batch: dict[str, Any], parameters: Mapping[str, inspect.Parameter], labelled: bool) -> Call:
    if any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters.values()):
        return (), batch
    named = {name: value for name, value in batch.items() if name in parameters}
    if not named:  # `forward` must want the dict itself
        return (batch,), {}
    if labelled:
        return (), named
    return (), batch


def _is_required_positional(parameter: inspect.Parameter) -> bool:
    positional = parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD)
    return positional and parameter.default is parameter.empty


@contextmanager
def _same_random_state(loader: Any) -> Iterator[None]:
    """Shuffling and augmentation must not use up the training's random numbers."""
    sampler = getattr(loader, "sampler", None)
    owned = [getattr(loader, "generator", None), getattr(sampler, "generator", None)]
    generators = [generator for generator in owned if isinstance(generator, torch.Generator)]
    states = [generator.get_state() for generator in generators]
    python_state = random.getstate()
    numpy_state = np.random.get_state()  # noqa: NPY002
    try:
        with torch.random.fork_rng():
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)  # noqa: NPY002
        for generator, state in zip(generators, states, strict=True):
            generator.set_state(state)
