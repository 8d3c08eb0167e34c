"""Loading an ensemble's state dict.

In format 1, every tensor under `members.` has a leading dimension for the members. In format 2, only those listed as
`varying` in the extra state have one, and the others are stored once. Format 3 is the same, in a form that safetensors
and `torch.export` can save: the extra state is the bytes of JSON text, and a tied tensor has only one key. Format 4
adds a temperature and a scale to the extra state, which an earlier release must not ignore. A Pyro model's sample sites
and parameters are stored as `site_0`, `param_0` and so on, with their real names in the extra state.
"""

import json
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from torchquant.networks.members.names import Names
from torchquant.networks.states import Stack, State, names_by_key, same, state_of


def encoded(extra: Mapping[str, Any]) -> Tensor:
    return torch.tensor(list(json.dumps(extra).encode()), dtype=torch.uint8, device="cpu")


def decoded(extra: Any) -> Any:
    """Return the extra state of any format as a dict. Anything else is returned as it is, for its reader to refuse."""
    if not isinstance(extra, Tensor):
        return extra
    # A whole state dict may have been converted to half precision, which holds every byte exactly.
    with suppress(ValueError, TypeError):
        return json.loads(bytes(extra.to(torch.uint8).tolist()))
    return extra


def tidy_for_saving(members: nn.Module, saved: dict[str, Any], prefix: str) -> None:
    """Keep one key for each tied tensor, and make every tensor contiguous, as safetensors requires."""
    keys = {f"{prefix}members.{key}": name for key, name in names_by_key(members).items()}
    for key, name in keys.items():
        if key != f"{prefix}members.{name}":
            saved.pop(key, None)
        elif key in saved and saved[key].layout == torch.strided:
            saved[key] = saved[key].contiguous()


def saved_members(saved: Mapping[str, Any]) -> State:
    """Return `[m, ...]` placeholders, by parameter or Pyro site, to build an ensemble that can then load `saved`."""
    first = _first_member(saved, "")
    sites = saved["_extra_state"]["sites"]
    if sites:
        first = {site: first[f"site_{number}"] for number, site in enumerate(sites)}
    else:
        parameter_keys = _parameter_keys(saved["_extra_state"])
        first = {name: tensor for name, tensor in first.items() if name not in parameter_keys}
    return {name: tensor.expand(len(saved["indices"]), *tensor.shape) for name, tensor in first.items()}


def prepare_to_load(members: nn.Module, stack: Stack, saved: dict[str, Any], prefix: str) -> set[str]:
    """Modify `members` and `saved` in place so that torch can load one into the other.

    The saved ensemble may share different tensors from this one, so each tensor of `members` is given its saved shape.
    The keys of `saved` are renamed to match `members`. Returns the names of the tensors that now vary between members.
    """
    extra = saved.get(f"{prefix}_extra_state")
    varying = set(stack.varying)
    shapes = {name: tensor.shape for name, tensor in stack.member(0).items()}
    # If the numbers of members differ, nothing is changed, and `load_state_dict` reports the mismatch.
    if len(saved.get(f"{prefix}indices", stack.count * [0])) != stack.count:
        return varying
    # Only the wrapper of a Pyro model has `hold`. Its sites are its own buffers, so their names have no dot.
    if extra is not None and hasattr(members, "hold"):
        _hold_saved_sites(members, saved, prefix)
        held = dict(members.named_buffers(recurse=False))
        varying = {name for name in varying if "." in name}
        shapes |= {name: tensor.shape for name, tensor in held.items()}
    _rename(members, saved, f"{prefix}members.")

    state = state_of(members)
    for key, name in names_by_key(members).items():
        key = f"{prefix}members.{key}"
        if key not in saved and f"{prefix}members.{name}" in saved:
            saved[key] = saved[f"{prefix}members.{name}"]
        if key not in saved:
            continue
        own = state[name]
        is_stack = saved[key].shape == (stack.count, *shapes[name])
        # A tensor that was saved for every member but is the same in all of them is stored only once.
        if is_stack and all(same(row, saved[key][0]) for row in saved[key][1:]):
            saved[key] = saved[key][0].clone()
            is_stack = False
        if is_stack or saved[key].shape == shapes[name]:
            if own.shape != saved[key].shape:
                own.data = saved[key].to(own, copy=True)
            varying = varying | {name} if is_stack else varying - {name}
    return varying


def _first_member(saved: Mapping[str, Any], prefix: str) -> State:
    extra = saved[f"{prefix}_extra_state"]
    start = f"{prefix}members."
    tensors = {
        key.removeprefix(start): values
        for key, values in saved.items()
        if key.startswith(start) and not key.endswith("_extra_state")
    }
    if extra["version"] == 1:
        return {name: values[0] for name, values in tensors.items()}
    return {name: values[0] if name in extra["varying"] else values for name, values in tensors.items()}


def _parameter_keys(extra: Mapping[str, Any]) -> dict[str, str]:
    return {f"param_{number}": name for number, name in enumerate(extra.get("parameters") or ())}


def _hold_saved_sites(conditioned: Any, saved: dict[str, Any], prefix: str) -> None:
    """Give a Pyro wrapper the saved sites and parameters in their saved order, since their keys are only numbers."""
    extra = saved[f"{prefix}_extra_state"]
    device = next(iter(state_of(conditioned).values())).device
    first = {name: tensor.to(device) for name, tensor in _first_member(saved, prefix).items()}
    draw = {site: first[f"site_{number}"] for number, site in enumerate(extra["sites"] or ())}
    parameters = {name: first[key] for key, name in _parameter_keys(extra).items()}
    # Format 1 saved no Pyro parameters, so the values from Pyro's parameter store are kept.
    if extra["version"] == 1:
        parameters = conditioned.stored_parameters()
        saved |= {f"{prefix}members.param_{number}": value for number, value in enumerate(parameters.values())}
    conditioned.hold(draw, parameters)


def _rename(members: nn.Module, saved: dict[str, Any], prefix: str) -> None:
    """Rename the keys of `saved` to match `members`. Format 1 kept the prefixes of compiled and parallel wrappers."""
    names = [key.removeprefix(prefix) for key in saved if key.startswith(prefix)]
    saved |= {prefix + key: saved.pop(prefix + name) for name, key in Names(members).find(names).items()}
