"""Private copies of a user's model."""

import copy
import inspect
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import is_parametrized
from torch.overrides import TorchFunctionMode

from torchquant._support.fallbacks import Attempt, on_users_behalf
from torchquant._support.private_apis import children_by_name, fsdp_additions, is_compiled, uncompiled
from torchquant.networks.sharded import check_sharding, gathered, shards_in
from torchquant.networks.states import State, state_of

_PARALLEL = (nn.DataParallel, nn.parallel.DistributedDataParallel)


def unwrapped(model: nn.Module) -> nn.Module:
    """Return the module inside any `torch.compile`, `DataParallel` or `DistributedDataParallel` wrappers."""
    inner = model.module if isinstance(model, _PARALLEL) else uncompiled(model)
    return model if inner is model else unwrapped(inner)


def evaluation_copy(model: nn.Module) -> nn.Module:
    """A whole, uncompiled copy in eval mode, so that nothing done to it can reach the user's model."""
    if any(map(nn.parameter.is_lazy, model.parameters())):
        raise ValueError("model has lazy layers with no weights yet; call it once on some inputs first")
    if any(parameter.is_meta for parameter in model.parameters()):
        raise ValueError("model is on the meta device, so it has no weights; build it on a real one")
    with torch.inference_mode(False):
        model = unwrapped(unsharded(model))
        copied = duplicate(model)
        _remove_compilation(copied, model)
        # Some layers cache values computed from their weights in eval mode, and clear them on entering train mode.
        copied.train()
        return copied.eval().requires_grad_(False)


def unsharded(model: nn.Module, whole: State | None = None) -> nn.Module:
    """A model as it was before `fully_shard`. Any other is returned as it is.

    The result holds the tensors in `whole`, and not copies. By default they are gathered, which every rank must do.
    """
    check_sharding(model)
    if not shards_in(model):
        return model
    from torch.distributed.fsdp import FSDPModule

    state = state_of(model)
    whole = gathered(state) if whole is None else whole
    memo: dict[int, Any] = {
        id(own): nn.Parameter(whole[name].detach(), own.requires_grad) if isinstance(own, nn.Parameter) else whole[name]
        for name, own in state.items()
    }
    # The copy takes FSDP's hooks and state by reference, and then drops them.
    memo |= {id(holder[key]): holder[key] for module in model.modules() for holder, key in fsdp_additions(module)}
    # FSDP's classes refuse to be copied, so an empty module of the original class is filled for each.
    sharded = [module for module in model.modules() if isinstance(module, FSDPModule)]
    for module in sharded:
        kind = next(kind for kind in type(module).__mro__ if not issubclass(kind, FSDPModule))
        memo[id(module)] = object.__new__(kind)
    attributes = [vars(module) if is_parametrized(module) else module.__getstate__() for module in sharded]
    plain, attributes = _copy_parts((model, attributes), model, memo)
    for module, copied in zip(sharded, attributes, strict=True):
        memo[id(module)].__setstate__(copied)
    for module in plain.modules():
        for holder, key in fsdp_additions(module):
            del holder[key]
    return plain


def duplicate(model: nn.Module, replacements: Iterable[tuple[Tensor, Tensor]] = ()) -> nn.Module:
    """Deep-copy the model. For each `(original, replacement)` pair, the copy uses `replacement` itself."""
    return _copy_parts(model, model, {id(original): replacement for original, replacement in replacements})


def _copy_parts(parts: Any, model: nn.Module, memo: dict[int, Any]) -> Any:
    # A scripted layer copies its weights with `clone`, which autograd would record if gradients were enabled.
    # `torch.export` would record the change of mode, as an empty block that it cannot load again.
    with nullcontext() if torch.compiler.is_compiling() else torch.no_grad():
        with Attempt("copying the model", "sharing the attributes that cannot be copied"):
            return deep_copy(parts, memo)
        return deep_copy(parts, memo | _uncopyable_attributes(model, memo))


def copy_with_state(model: nn.Module, state: State) -> nn.Module:
    """A copy of the model that holds clones of these tensors in place of its own."""
    replacements = []
    for name, own in state_of(model).items():
        clone = state[name].detach().clone()
        replacements.append((own, nn.Parameter(clone, own.requires_grad) if isinstance(own, nn.Parameter) else clone))
    return duplicate(model, replacements)


def copy_sharing_state(model: nn.Module) -> nn.Module:
    """Copy the modules but share their parameters and saved buffers, so that the copy takes little memory."""
    return duplicate(model, [(tensor, tensor) for tensor in state_of(model).values()])


def deep_copy(value: Any, memo: dict[int, Any], keep_graph: bool = False) -> Any:
    """`copy.deepcopy`, which also takes tensors that are not leaves of the autograd graph, such as a stored loss."""
    with _CopyTensors(keep_graph):
        return on_users_behalf(copy.deepcopy, value, dict(memo))


class _CopyTensors(TorchFunctionMode):
    def __init__(self, keep_graph: bool) -> None:
        super().__init__()
        self._keep_graph = keep_graph

    def __torch_function__(self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function is Tensor.__deepcopy__ and (self._keep_graph or not args[0].is_leaf):
            return args[0].clone() if self._keep_graph else args[0].detach().clone()
        return function(*args, **(kwargs or {}))


def _uncopyable_attributes(model: nn.Module, memo: dict[int, Any]) -> dict[int, Any]:
    """Find attributes that cannot be copied, such as locks and open files, as a `deepcopy` memo that shares them."""
    parts = {id(part): part for part in [*model.modules(), *model.parameters(), *model.buffers()]} | memo
    found = {}
    for module in model.modules():
        for name, value in vars(module).items():
            with Attempt(f"copying the attribute {name!r}", "sharing it") as attempt:
                deep_copy(value, parts)
            if attempt.error is not None:
                found[id(value)] = value
    return found


def _remove_compilation(copied: nn.Module, original: nn.Module) -> None:
    """Replace the compiled methods and submodules of `copied` with uncompiled ones.

    A compiled method is a closure over the original module, so a copy that kept it would run the original's weights.
    """
    for name, value in vars(original).items():
        method = inspect.unwrap(value) if inspect.isfunction(value) else None
        if inspect.ismethod(method) and method.__self__ is original and is_compiled(value):
            setattr(copied, name, method.__func__.__get__(copied))
    for name, child in children_by_name(original).items():
        copied_child = uncompiled(children_by_name(copied)[name])
        # A child is replaced only if it was compiled, because a scripted module's children cannot be set.
        if copied_child is not children_by_name(copied)[name]:
            copied.register_module(name, copied_child)
        _remove_compilation(copied_child, uncompiled(child))
