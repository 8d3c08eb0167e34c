"""Copying the arguments of a forward pass, since a model may modify them."""

from typing import Any

from torch import Tensor, nn

from torchquant._support.fallbacks import Attempt
from torchquant._support.private_apis import tree_leaves, tree_map_only
from torchquant.networks.copying import deep_copy
from torchquant.networks.running.holdings import parts, reachable

# A call is the positional and keyword arguments of one forward pass.
Call = tuple[tuple[Any, ...], dict[str, Any]]


def tensors_in(tree: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor)]


def copied(call: Call) -> Call:
    """Deep-copy the arguments. Tensors are cloned, so gradients still flow back to the originals."""
    args, kwargs = call
    return tuple(map(_copy, args)), {name: _copy(value) for name, value in kwargs.items()}


def _copy(value: Any) -> Any:
    return value.clone() if isinstance(value, Tensor) else tree_map_only(object, _copy_leaf, value)


def _copy_leaf(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.clone()
    if _is_shared(value):
        return value
    shared = {id(part): part for part in reachable(value) if _is_shared(part)}
    with Attempt("copying an argument", "sharing it between members"):
        return deep_copy(value, shared, keep_graph=True)
    return value


def _is_shared(value: Any) -> bool:
    """An object with no contents may be a sentinel that the model compares by identity. A module is costly to copy."""
    return isinstance(value, nn.Module) or not (isinstance(value, Tensor | dict | list | set) or parts(value))
