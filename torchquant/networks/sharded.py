"""Models and states that are spread over the ranks of a `torch.distributed` run."""

import gc
import itertools
import sys
from collections.abc import Iterable, Mapping
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from torchquant._support.private_apis import is_managed_by_fsdp
from torchquant.networks.states import State, state_of


def distributed_tensor_class() -> Any:
    """`DTensor`, or else no classes. Its module is slow to import, and no such tensor exists until it has been."""
    return getattr(sys.modules.get("torch.distributed.tensor"), "DTensor", ())


def shards_among(values: Iterable[Any]) -> list[Any]:
    kind = distributed_tensor_class()
    return [value for value in values if isinstance(value, kind)]


def shards_in(model: nn.Module) -> list[Any]:
    # A model may be whole for now, after a pass without gradients. Asking for its state shards it again.
    is_managed = any(map(is_managed_by_fsdp, model.modules()))
    return shards_among(state_of(model).values() if is_managed else model.parameters())


def check_sharding(model: nn.Module) -> None:
    """Refuse a model that is split in any other way than by `fully_shard`, since no one rank could run a copy."""
    for module in model.modules():
        shards = shards_among(module.parameters(recurse=False))
        # Only the last dimension of `fully_shard`'s mesh splits a tensor.
        split_twice = any(not place.is_replicate() for shard in shards for place in shard.placements[:-1])
        if type(module).__name__ == "FullyShardedDataParallel":
            cause = "is wrapped in FullyShardedDataParallel"
        elif shards and (split_twice or not is_managed_by_fsdp(module)):
            cause = "is tensor parallel"
        else:
            continue
        raise ValueError(
            f"model {cause}, so it cannot be copied whole; use fully_shard alone, or save checkpoints and pass their "
            "folders to compress_ensemble with a plain model"
        )


def gathered(state: Mapping[str, Any], keep: bool = True) -> dict[str, Any]:
    """Make each sharded tensor whole. Every rank must call this, and one that does not `keep` the result gets none."""
    whole = {}
    for name, tensor in state.items():
        if isinstance(tensor, distributed_tensor_class()):
            # A shard that is offloaded to the CPU can be sent only from its mesh's device.
            tensor = tensor.detach().to(tensor.device_mesh.device_type).full_tensor()
        if keep:
            whole[name] = tensor
    return whole


def gathered_alike(state: Mapping[str, Any]) -> dict[str, Any]:
    """Gather a sharded state, with the first rank's values of what is not sharded, such as BatchNorm's statistics."""
    group = _group_of_mesh(shards_among(state.values())[0].device_mesh)
    whole = gathered(state)
    own = {name: value.detach() for name, value in state.items() if whole[name] is value and isinstance(value, Tensor)}
    first = [{name: tensor.cpu() for name, tensor in own.items()}]
    dist.broadcast_object_list(first, dist.get_global_rank(group, 0), group)
    return whole | {name: tensor.to(own[name].device) for name, tensor in first[0].items()}


def placeholders(state: State) -> State:
    """Put zeros that take no memory in place of each sharded tensor. Unlike `gathered`, this needs no other rank."""
    kind = distributed_tensor_class()
    # Shards may be offloaded to the CPU, but buffers are always where the model runs.
    like = min(state.values(), key=lambda tensor: isinstance(tensor, kind), default=torch.empty(0))
    return state | {
        name: torch.zeros((), dtype=tensor.dtype, device=like.device).expand(tensor.shape)
        for name, tensor in state.items()
        if isinstance(tensor, kind)
    }


def group_training(model: nn.Module) -> Any:
    """The group of several ranks that trains this one model, or `None` if the model is this process's own."""
    if not dist.is_available() or not dist.is_initialized() or dist.get_world_size() == 1:
        return None
    if shards := shards_in(model):
        group = _group_of_mesh(shards[0].device_mesh)
    else:
        group = getattr(_wrapper_of(model), "process_group", None)
    return group if group is not None and dist.get_world_size(group) > 1 else None


def _group_of_mesh(mesh: Any) -> Any:
    return dist.group.WORLD if mesh.size() == dist.get_world_size() else mesh.get_group(mesh.ndim - 1)


def _wrapper_of(model: nn.Module) -> Any:
    """The `DistributedDataParallel` that keeps all of the model's trained parameters in step, if there is one.

    Trainers and most scripts keep the bare model, on which the wrapper leaves no mark. So the wrapper is looked for
    among the process's objects.
    """
    trained = {id(parameter) for parameter in model.parameters() if parameter.requires_grad}
    for found in itertools.chain.from_iterable(objects() for objects in (model.modules, gc.get_objects)):
        # `isinstance` would wake the lazy proxies among the objects.
        is_wrapper = issubclass(type(found), DistributedDataParallel) and hasattr(found, "reducer")
        if is_wrapper and trained and trained <= set(map(id, found.parameters())):
            return found
    return None
