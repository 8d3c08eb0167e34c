"""Giving an ensemble's `forward` its model's signature, against which `torch.export` reads `dynamic_shapes`."""

import inspect
from collections.abc import Callable
from functools import partial
from types import MethodType
from typing import Any

import torch
from torch import nn

from torchquant._support.fallbacks import Attempt
from torchquant.networks.inputs import parameters_of


def method_signature(model: nn.Module) -> inspect.Signature | None:
    """The signature of a method that takes what the model takes, or `None` if that is hidden, as in TorchScript."""
    # The wrapper of a Pyro model hands its arguments on.
    inner = model.module if hasattr(model, "pyro_sites") else model
    with Attempt("reading the model's signature", "taking any arguments", ValueError):
        instance = inspect.Parameter("self", inspect.Parameter.POSITIONAL_ONLY)
        return inspect.Signature([instance, *parameters_of(inner).values()])
    return None


class SignedMethod:
    """A method that takes any arguments, and on each instance shows the signature that `signature_of` gives for it.

    A bound method stored on the instance would do that too, but a shallow copy would then run the original.
    """

    def __init__(self, function: Callable[..., Any], signature_of: Callable[[Any], inspect.Signature | None]) -> None:
        self._function = function
        self._signature_of = signature_of

    def __get__(self, instance: Any, owner: Any = None) -> Callable[..., Any]:
        function = self._function
        if instance is None:
            return function
        # The compiler cannot trace the making of a method, and has no use for the signature.
        if torch.compiler.is_dynamo_compiling():
            return partial(function, instance)

        def forward(self: Any, /, *args: Any, **kwargs: Any) -> Any:
            return function(self, *args, **kwargs)

        forward.__signature__ = self._signature_of(instance)  # type: ignore[attr-defined]
        return MethodType(forward, instance)
