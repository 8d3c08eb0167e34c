"""The private names of torch, Pyro and NumPyro that this package uses. No public one serves, and each has a test.

Nothing here imports an optional library.
"""

import inspect
from collections.abc import Callable
from functools import cache
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor, nn
from torch.distributions import Distribution
from torch.nn.utils import parametrize
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

__all__ = ["tree_leaves", "tree_map_only"]

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# torch

# Activation checkpointing's wrapper holds its module under this name, and leaves the name out of its state dict.
CHECKPOINTED = "_checkpoint_wrapped_module"


def is_inside_transform(values: Tensor) -> bool:
    """Whether `vmap` or another of `torch.func`'s transforms holds this tensor, so that its values are hidden."""
    return torch._C._functorch.is_functorch_wrapped_tensor(values)


def any_transform_is_active() -> bool:
    """Whether this code is running inside `vmap` or another of `torch.func`'s transforms."""
    return torch._C._are_functorch_transforms_active()


def vmap_is_active() -> bool:
    vmap = torch._C._functorch.TransformType.Vmap
    return any(level.key() == vmap for level in torch._C._functorch.get_interpreter_stack() or ())


def is_batched(values: Tensor) -> bool:
    """Whether `vmap` holds this tensor, perhaps beneath other transforms."""
    return beneath_transforms(values).ndim > values.ndim


def beneath_transforms(values: Tensor) -> Tensor:
    """A tensor whose values can be read. Inside `vmap`, it holds those of the whole batch."""
    while is_inside_transform(values):
        values = torch._C._functorch.get_unwrapped(values)
    return values


def everywhere(condition: Tensor) -> bool:
    """Whether every entry is true. Inside `vmap`, that is for every member of the batch."""
    condition = beneath_transforms(condition)
    return bool(condition.all() if condition.ndim else condition)


def version_of(values: Tensor) -> int:
    """How many times a tensor has been changed in place."""
    return values._version


def uncompiled(module: Any) -> nn.Module:
    """The module that `torch.compile` or `checkpoint_wrapper` was given. Any other is returned as it is."""
    children = children_by_name(module)
    inner = children.get("_orig_mod", children.get(CHECKPOINTED))
    return module if inner is None else uncompiled(inner)


def run_while_tracing(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make `torch.compile` call this function when it traces, and leave it out of the graph.

    This is `torch.compiler.assume_constant_result`, which would import the compiler and so add seconds to our import.
    """
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def is_compiled(function: Any) -> bool:
    return hasattr(function, "_torchdynamo_orig_callable")


def tensor_slots(module: nn.Module) -> list[tuple[dict[str, Any], str]]:
    """The dicts and keys under which a module holds its own tensors. Any tensor can be put there."""
    holders: list[Any] = [module._parameters, module._buffers]
    return [(holder, key) for holder in holders for key, tensor in holder.items() if tensor is not None]


def own_tensor(module: nn.Module, key: str) -> Tensor:
    """A module's parameter or buffer as it is stored. Pyro's modules answer `getattr` from their global store."""
    tensor = module._parameters[key] if key in module._parameters else module._buffers[key]
    assert tensor is not None
    return tensor


def shallow_copy(module: Any, kind: type | None = None) -> Any:
    """A module that shares its tensors and children with the original, but can be given others.

    Unlike `copy.copy`, this can be traced by `torch.compile`, and takes a parametrised module.
    """
    twin: Any = object.__new__(kind or type(module))
    twin.__dict__.update(module.__dict__)
    twin.__dict__.update({name: dict(module.__dict__[name]) for name in ("_modules", "_parameters", "_buffers")})
    twin.__dict__["_compiled_call_impl"] = None  # which would call the original
    return twin


def with_child(module: Any, name: str, child: nn.Module) -> Any:
    twin = shallow_copy(module)
    twin._modules[name] = child
    return twin


def with_attribute(module: Any, name: str, value: Any) -> Any:
    """A shallow copy for use in one call, in which a plain attribute hides the parameter or buffer of this name."""
    twin = shallow_copy(module, parametrize.type_before_parametrizations(module))
    twin.__dict__.update({key: getattr(module, key) for key in module._modules.get("parametrizations", ())})
    twin.__dict__[name] = value
    return twin


def keep_unvalidated(distribution: Distribution) -> None:
    """Turn off one distribution's checks of its arguments and samples."""
    distribution._validate_args = False


_VALIDATORS = {
    f"torch.distributions.{name}" for name in ("distribution", "constraints", "geometric", "continuous_bernoulli")
}


class ValidationPasses(TorchFunctionMode):
    """Makes every check by `torch.distributions` pass, in this thread alone. The public switch is global.

    A check asks `torch._is_all_true(valid)`, or `bool(valid.all())` in torch 2.6 and in a few families.
    """

    def __torch_function__(self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function is Tensor.__bool__ or function is torch._is_all_true:
            caller: Any = inspect.currentframe()
            while caller.f_code.co_name in ("__torch_function__", "handle_torch_function"):
                caller = caller.f_back
            if caller.f_globals.get("__name__") in _VALIDATORS:
                # A distribution that is made here may be given samples after this mode has ended.
                if caller.f_code.co_name == "__init__":
                    keep_unvalidated(caller.f_locals["self"])
                return True
        return function(*args, **(kwargs or {}))


def example_size(size: torch.SymInt | torch.SymFloat | torch.SymBool) -> Any:
    """The value that a symbolic size has in the example that is being traced, or `None`. Asking constrains nothing."""
    return size.node.hint


def has_batching_rule(operation: str) -> bool:
    """Whether ATen has an operation of this name that `vmap` can run on a whole batch, and not only in a loop."""
    overloads = getattr(torch.ops.aten, operation, None)
    names = [getattr(overloads, overload).name() for overload in overloads.overloads()] if overloads else []
    keys = ("FuncTorchBatched", "FuncTorchBatchedDecomposition")
    known = filter(torch._C._dispatch_has_kernel, names)
    return any(torch._C._dispatch_has_kernel_for_dispatch_key(name, key) for name in known for key in keys)


def takes_generator(operation: str) -> bool:
    """Whether ATen has an operation of this name that can draw its random numbers from a given generator."""
    schemas = torch._C._jit_get_schemas_for_operator(f"aten::{operation}") if operation.isidentifier() else []
    return any(argument.name == "generator" for schema in schemas for argument in schema.arguments)


def children_by_name(module: nn.Module) -> dict[str, nn.Module]:
    """Unlike `named_children()`, this lists a child under each of its names."""
    return {name: child for name, child in module._modules.items() if child is not None}


def store_of(group: Any) -> Any:
    """A process group's key-value store, or `None` if the group has been destroyed."""
    return torch.distributed.distributed_c10d._world.pg_map.get(group, (None, None))[1]


def is_managed_by_fsdp(module: nn.Module) -> bool:
    """Whether `fully_shard` was applied to this module, or to one that holds it."""
    return "_is_fsdp_managed_module" in vars(module)


def fsdp_additions(module: nn.Module) -> list[tuple[dict[Any, Any], Any]]:
    """The dicts and keys of the attributes, methods and hooks that `fully_shard` has put on a module."""
    attributes = vars(module)
    marks = ("__composable_api", "_is_fsdp_managed_module", "_fsdp_use_orig_params")
    found = [(attributes, key) for key in attributes if key.startswith(marks)]
    hooks = [held for name, held in attributes.items() if name.endswith("_hooks") and isinstance(held, dict)]
    for holder in (attributes, *hooks):
        for key, value in holder.items():
            function = value.hook if isinstance(value, nn.modules.module._WrappedHook) else value
            # A wrapper of the user's own method takes that method's `__module__`, but not its globals.
            home = getattr(function, "__globals__", {}).get("__name__", "") if inspect.isroutine(function) else ""
            if home.startswith("torch.distributed.fsdp"):
                found.append((holder, key))
    return found


# Pyro and NumPyro


def run_arguments(mcmc: Any) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """What either library's `mcmc.run` passed to the model."""
    return mcmc._args, mcmc._kwargs


def masks_of(distribution: Any) -> list[tuple[Any, int]]:
    """The masks that either library has wrapped round a distribution, each with the event dimensions that it spans."""
    own = [(distribution._mask, distribution.event_dim)] if hasattr(distribution, "_mask") else []
    return own + masks_of(distribution.base_dist) if hasattr(distribution, "base_dist") else own


def pyro_has_run(mcmc: Any) -> bool:
    return mcmc._samples is not None


def pyro_divergences(mcmc: Any) -> int:
    """The public `diagnostics` also computes R-hat, which is slow and fails on a short run."""
    return sum(len((chain or {}).get("divergences", ())) for chain in mcmc._diagnostics)


def pyro_use_whole_plate(message: Any) -> None:
    """Make the plate that is being built, and has sent this message for its subsample, hold all of its indices.

    A handler cannot do that through the message, since the plate refuses indices of another length than it asked for.
    """
    frame: Any = inspect.currentframe()
    while not (frame.f_code.co_name == "__init__" and hasattr(frame.f_locals.get("self"), "_subsample")):
        frame = frame.f_back
    plate = frame.f_locals["self"]
    plate_class: type = type(plate)
    plate.__class__ = _whole(plate_class)
    message["value"] = torch.arange(message["fn"].subsample_size)


@cache
def _whole(plate_class: type) -> type:
    def ignore(plate: Any, value: Any) -> None:
        pass

    size = property(lambda plate: plate.size, ignore)
    indices = property(lambda plate: torch.arange(plate.size, device=plate.device), ignore)
    return type(plate_class.__name__, (plate_class,), {"subsample_size": size, "_indices": indices})


def pyro_potential_gradients(kernel: Any) -> dict[str, Tensor] | None:
    """The gradients that HMC keeps from its latest draw."""
    return getattr(kernel, "_z_grads_last", None)


def is_pyro_module(module: nn.Module) -> bool:
    return hasattr(module, "_pyro_samples")


def pyro_priors(module: Any) -> dict[str, Any]:
    """The priors of a `PyroModule`'s own `PyroSample` attributes, by the names of their sites."""
    return {f"{module._pyro_name}.{name}".lstrip("."): prior for name, prior in module._pyro_samples.items()}


def pyro_own_parameters(module: Any) -> list[str]:
    """The names in the parameter store of a `PyroModule`'s own `PyroParam`s and `nn.Parameter`s."""
    return [f"{module._pyro_name}.{name}".lstrip(".") for name in [*module._pyro_params, *module._parameters]]


def numpyro_has_run(mcmc: Any) -> bool:
    return mcmc._states is not None


def numpyro_model(sampler: Any) -> Callable[..., Any] | None:
    """Only some samplers have a public `model`."""
    return getattr(sampler, "model", None) or getattr(sampler, "_model", None)


def numpyro_uses_forward_mode(sampler: Any) -> bool:
    """A Gibbs sampler leaves that to its inner one."""
    return getattr(getattr(sampler, "inner_kernel", sampler), "_forward_mode_differentiation", False)


def numpyro_potential(sampler: Any, args: Any = (), kwargs: Any = None) -> Callable[[Any], Any]:
    """The potential that a sampler was given, or the one that it built from its model when it last ran."""
    build = getattr(sampler, "_potential_fn_gen", None)
    return sampler._potential_fn if build is None else build(*args, **(kwargs or {}))
