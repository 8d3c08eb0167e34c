"""Reading an ensemble's state dict.

In format 1 every tensor under `members.` is a stack. In format 2 only those named in `varying` are.
"""

from collections.abc import Mapping
from typing import Any

from torch import nn

from torchquant.networks.members.names import Names
from torchquant.networks.states import Stack, State, names_by_key, same, state_of


def saved_members(saved: Mapping[str, Any]) -> State:
    """`[m, ...]` stand-ins for the members, by parameter or by Pyro site, to make an ensemble that can load them."""
    first = _first_member(saved, "")
    sites = saved["_extra_state"]["sites"]
    if sites:
        first = {site: first[f"site_{number}"] for number, site in enumerate(sites)}
    else:
        parameter_keys = _parameter_keys(saved["_extra_state"])
        first = {name: tensor for name, tensor in first.items() if name not in parameter_keys}
    return {name: tensor.expand(len(saved["indices"]), *tensor.shape) for name, tensor in first.items()}


def prepare_to_load(members: nn.Module, stack: Stack, saved: dict[str, Any], prefix: str) -> set[str]:
    """Give `members` the shapes of what was saved, and `saved` their names. Returns the names that are then stacks."""
    extra = saved.get(f"{prefix}_extra_state")
    varying = set(stack.varying)
    shapes = {name: tensor.shape for name, tensor in stack.member(0).items()}
    if len(saved.get(f"{prefix}indices", stack.count * [0])) != stack.count:
        return varying  # torch will say that the sizes differ
    if extra is not None and hasattr(members, "hold"):
        _hold_saved_sites(members, saved, prefix)
        held = dict(members.named_buffers(recurse=False))
        varying = {name for name in varying if "." in name}
        shapes |= {name: tensor.shape for name, tensor in held.items()}
    _rename(members, saved, f"{prefix}members.")

    state = state_of(members)
    for key, name in names_by_key(members).items():
        key = f"{prefix}members.{key}"
        if key not in saved:
            continue
        own = state[name]
        is_stack = saved[key].shape == (stack.count, *shapes[name])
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
    """Sites and parameters are saved by number, so the saved order of their names must come too."""
    extra = saved[f"{prefix}_extra_state"]
    device = next(iter(state_of(conditioned).values())).device
    first = {name: tensor.to(device) for name, tensor in _first_member(saved, prefix).items()}
    draw = {site: first[f"site_{number}"] for number, site in enumerate(extra["sites"] or ())}
    parameters = {name: first[key] for key, name in _parameter_keys(extra).items()}
    if extra["version"] == 1:  # it saved none, so those from Pyro's store stay
        parameters = conditioned.stored_parameters()
        saved |= {f"{prefix}members.param_{number}": value for number, value in enumerate(parameters.values())}
    conditioned.hold(draw, parameters)


def _rename(members: nn.Module, saved: dict[str, Any], prefix: str) -> None:
    """Format 1 kept the names of a compiled or parallel model's wrappers."""
    names = [key.removeprefix(prefix) for key in saved if key.startswith(prefix)]
    saved |= {prefix + key: saved.pop(prefix + name) for name, key in Names(members).find(names).items()}
