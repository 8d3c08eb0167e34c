"""Finding the model's weights in a member, which may be a training checkpoint that holds much else.

A checkpoint often has a moving average of the weights beside the weights themselves. The average is read only if
nothing else fits the model. Otherwise it is reported, since it may be what the user serves.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch import Tensor, nn

from torchquant.networks.architecture import Architecture
from torchquant.networks.states import same

# Training checkpoints commonly keep the model's weights under one of these keys.
_NESTED_STATES = ("state_dict", "model_state_dict", "model", "module", "net")
# A key with one of these words in it may hold averaged weights.
_AVERAGE_WORDS = frozenset({"ema", "swa", "avg", "average", "averaged", "averaging", "shadow"})
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
# Averaging wrappers save these beside the weights: torch's, MMEngine's, and the two of latent diffusion's.
_COUNTERS = ("n_averaged", "steps", "decay", "num_updates")


@dataclass
class AveragedWeights:
    """Averaged weights in a checkpoint.

    Attributes:
        place: where they are, as a Python expression for a message.
        entry: what the checkpoint has there.
        weights: the same as a state dict of the model, or `None` if they cannot be matched to its names.
    """

    place: str
    entry: Any
    weights: dict[str, Any] | None


@dataclass
class FoundWeights:
    """The state dict that a member stands for, and any averaged weights in the member that differ from it."""

    state: dict[str, Any]
    passed_over: list[AveragedWeights] = field(default_factory=list)


def find_weights(member: Any, architecture: Architecture) -> FoundWeights | None:
    """Read a module, a state dict, a checkpoint or a list of parameters. Anything else gives `None`."""
    if isinstance(member, nn.Module):
        member = member.state_dict()
    if isinstance(member, list | tuple):
        return _from_parameters(member, architecture)
    if not isinstance(member, Mapping):
        return None
    key = next((key for key in _NESTED_STATES if isinstance(member.get(key), Mapping | nn.Module)), None)
    inner = member if key is None else member[key]
    state = flattened(inner.state_dict() if isinstance(inner, nn.Module) else inner)
    unknown = architecture.unknown(state)
    if key is None and not unknown:
        return FoundWeights(state)

    averages: list[AveragedWeights] = []
    if key is not None:
        others = {name: entry for name, entry in member.items() if name != key and not _holds_raw_weights(name, entry)}
        averages += _averages_in(others, "checkpoint", architecture)
    place = "checkpoint" if key is None else f"checkpoint[{key!r}]"
    for prefix, average in _averages_by_prefix(state, unknown, inner, place, architecture):
        averages.append(average)
        state = {name: value for name, value in state.items() if not f"{name}.".startswith(prefix)}
    state = _without_counters(state, architecture)

    readable = [average.weights for average in averages if average.weights]
    if len(architecture.unknown(state)) == len(state) and readable:
        if len(readable) > 1:
            places = " and ".join(average.place for average in averages)
            raise ValueError(
                f"members hold several sets of averaged weights, {places}; pass one of them as each member"
            )
        return FoundWeights(readable[0])
    return FoundWeights(state, [average for average in averages if not _repeats(average.entry, state)])


def flattened(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Flatten nested dicts, such as a `TensorDict` of a module's weights, into one dict with dotted names."""
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        if isinstance(value, Mapping) and not str(key).endswith("_extra_state"):
            flat |= flattened(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def _from_parameters(tensors: Sequence[Any], architecture: Architecture) -> FoundWeights | None:
    """Name a list of all the parameters or of only the trainable ones, as torch_ema and diffusers keep them."""
    shapes = [tensor.shape if isinstance(tensor, Tensor | np.ndarray) else None for tensor in tensors]
    for names in (architecture.parameters, architecture.trained):
        if shapes == [architecture.own[name].shape for name in names]:
            return FoundWeights(dict(zip(names, tensors, strict=True)))
    return None


def _without_counters(state: dict[str, Any], architecture: Architecture) -> dict[str, Any]:
    """Turn an averaging wrapper's state dict into that of the model inside it. Any other is returned as it is."""
    counters = [name for name in _COUNTERS if name in state and architecture.unknown([name])]
    if not counters:
        return state
    rest = {name: value for name, value in state.items() if name not in counters}
    if all(name.startswith("module.") for name in rest):
        return {name.removeprefix("module."): value for name, value in rest.items()}
    # Latent diffusion's wrapper keeps each average as a buffer, named after the parameter with its dots removed.
    dotted = {name.replace(".", ""): name for name in architecture.parameters}
    if len(counters) > 1 and len(dotted) == len(architecture.parameters) and rest.keys() <= dotted.keys():
        return {dotted[name]: value for name, value in rest.items()}
    return state


def _holds_raw_weights(key: Any, entry: Any) -> bool:
    """MMEngine swaps the two sets as it saves, so its "state_dict" is the average and its "ema_state_dict" is not."""
    return key == "ema_state_dict" and isinstance(entry, Mapping) and "steps" in entry


def _averages_in(tree: Mapping[Any, Any], place: str, architecture: Architecture) -> Iterator[AveragedWeights]:
    """The averaged weights at any depth in the entries of a checkpoint, such as in the state of a callback."""
    for key, entry in tree.items():
        here = f"{place}[{key!r}]"
        if _names_an_average(key) and (weights := _as_state(entry, architecture)):
            yield AveragedWeights(here, entry, weights)
        elif isinstance(entry, Mapping) and (deeper := list(_averages_in(entry, here, architecture))):
            yield from deeper
        elif _names_an_average(key) and not isinstance(entry, Tensor):
            shapes = {architecture.own[name].shape for name in architecture.parameters}
            if any(tensor.shape in shapes for tensor in _arrays_in(entry)):
                yield AveragedWeights(here, entry, None)


def _averages_by_prefix(
    state: Mapping[str, Any], unknown: list[str], source: Any, place: str, architecture: Architecture
) -> Iterator[tuple[str, AveragedWeights]]:
    """The averaged weights among the names that the model lacks. `state` is `source` flattened."""
    for prefix in dict.fromkeys(filter(None, map(_prefix_of_average, unknown))):
        key = prefix.removesuffix(".")
        entry = {name.removeprefix(prefix): value for name, value in state.items() if name.startswith(prefix)}
        entry = state.get(key, entry)
        if weights := _as_state(entry, architecture):
            is_entry = isinstance(source, Mapping) and key in source
            selected = f"{{k: v for k, v in {place}.items() if k.startswith({prefix!r})}}"
            yield prefix, AveragedWeights(f"{place}[{key!r}]" if is_entry else selected, entry, weights)


def _prefix_of_average(name: str) -> str | None:
    parts = name.split(".")
    return next((".".join(parts[: end + 1]) + "." for end, part in enumerate(parts) if _names_an_average(part)), None)


def _names_an_average(key: Any) -> bool:
    return any(word.lower() in _AVERAGE_WORDS for word in _WORD.findall(str(key)))


def _as_state(entry: Any, architecture: Architecture) -> dict[str, Any] | None:
    found = find_weights(entry, architecture)
    return None if found is None or architecture.unknown(found.state) else found.state


def _arrays_in(entry: Any) -> Iterator[Tensor]:
    """The floating-point tensors at any depth, apart from scalars, which are counters and rates."""
    if isinstance(entry, nn.Module):
        entry = entry.state_dict()
    if isinstance(entry, Mapping | list | tuple):
        for part in entry.values() if isinstance(entry, Mapping) else entry:
            yield from _arrays_in(part)
    elif isinstance(entry, Tensor) and entry.ndim and entry.is_floating_point():
        yield entry


def _repeats(entry: Any, state: Mapping[str, Any]) -> bool:
    """Whether an average holds nothing new, as when it was copied into the model before both were saved."""
    averaged, used = list(_arrays_in(entry)), list(_arrays_in(state))
    return bool(averaged) and all(any(same(tensor, other) for other in used) for tensor in averaged)
