"""Every private name of another library that this package uses. No public one serves, and each has a test.

Nothing here imports an optional library.
"""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution
from torch.utils._pytree import tree_leaves, tree_map_only

__all__ = ["tree_leaves", "tree_map_only"]

# torch


def is_inside_transform(values: Tensor) -> bool:
    """Whether `vmap` or another of `torch.func`'s transforms holds this tensor, so that its values are hidden."""
    return torch._C._functorch.is_functorch_wrapped_tensor(values)


def version_of(values: Tensor) -> int:
    """How many times a tensor has been changed in place."""
    return values._version


def uncompiled(module: Any) -> nn.Module:
    """The module that `torch.compile` was given. Any other is returned as it is."""
    return children_by_name(module).get("_orig_mod", module)


def is_compiled(function: Any) -> bool:
    return hasattr(function, "_torchdynamo_orig_callable")


def tensor_slots(module: nn.Module) -> list[tuple[dict[str, Any], str]]:
    """The dicts and keys under which a module holds its own tensors. Any tensor can be put there."""
    holders: list[Any] = [module._parameters, module._buffers]
    return [(holder, key) for holder in holders for key, tensor in holder.items() if tensor is not None]


def shallow_copy(module: Any) -> Any:
    """A module that shares its tensors and children with the original, but can be given others."""
    twin = copy.copy(module)
    twin._modules = module._modules.copy()
    twin._parameters = module._parameters.copy()
    twin._buffers = module._buffers.copy()
    return twin


def children_by_name(module: nn.Module) -> dict[str, nn.Module]:
    """Unlike `named_children()`, this lists a child under each of its names."""
    return {name: child for name, child in module._modules.items() if child is not None}


@contextmanager
def restoring_validation() -> Iterator[None]:
    """Put back whether distributions validate their arguments, which torch lets anyone set and no one read."""
    before = Distribution._validate_args
    try:
        yield
    finally:
        Distribution.set_default_validate_args(before)


# Numba

NUMBA_WITHOUT_REFERENCE_COUNTS = {"_nrt": False}


# Pyro and NumPyro


def run_arguments(mcmc: Any) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """What either library's `mcmc.run` passed to the model."""
    return mcmc._args, mcmc._kwargs


def pyro_has_run(mcmc: Any) -> bool:
    return mcmc._samples is not None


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
