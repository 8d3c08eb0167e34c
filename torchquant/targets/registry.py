"""Closed-form kernel means, registered by pair of types."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

from torch import Tensor
from torch.distributions import Distribution

from torchquant._support.points import check_same_width
from torchquant.kernels import Kernel
from torchquant.kernels.base import SumKernel
from torchquant.kernels.interface import kinds

ClosedForm = Callable[[Any, Any, Tensor], tuple[Tensor, Any]]
Registered = TypeVar("Registered", bound=ClosedForm)

_CLOSED_FORMS: dict[tuple[type, type], ClosedForm] = {}


def register_kernel_mean(
    kernel_type: type[Kernel], distribution_type: type[Distribution]
) -> Callable[[Registered], Registered]:
    """Register a closed form, so that a type of distribution can be the target of a type of kernel.

    The decorated function takes `(kernel, distribution, x)`, where `x` is `[n, d]`. It returns the `[n]` values of
    ∫k(x, y)dμ(y) and the scalar ∬k dμ dμ.

    >>> @tq.register_kernel_mean(tq.LinearKernel, torch.distributions.Poisson)
    ... def linear_poisson(kernel, poisson, x):
    ...     return x[:, 0] * poisson.rate, poisson.rate**2
    >>> float(tq.mmd([1.0, 2.0], torch.distributions.Poisson(2.0), tq.LinearKernel()))
    0.5
    """
    _check_subclass(kernel_type, "kernel_type", Kernel)
    _check_subclass(distribution_type, "distribution_type", Distribution)

    def register(function: Registered) -> Registered:
        _CLOSED_FORMS[kernel_type, distribution_type] = function
        return function

    return register


def _check_subclass(given: Any, name: str, base: type) -> None:
    if not (isinstance(given, type) and issubclass(given, base)):
        raise TypeError(f"{name} must be a subclass of {base.__name__}, not {given!r}")


def closed_form(kernel: Kernel, distribution: Distribution, x: Tensor) -> tuple[Tensor, Any]:
    """∫k(x, y)dμ(y) at `[n, d]` points, and ∬k dμ dμ."""
    check_same_width(x, "each point", math.prod(distribution.batch_shape + distribution.event_shape), "target")
    for kernel_type in kinds(kernel):
        for distribution_type in type(distribution).__mro__:
            function = _CLOSED_FORMS.get((kernel_type, distribution_type))
            if function is not None:
                return function(kernel, distribution, x)
    raise no_closed_form(type(kernel).__name__, distribution)


def no_closed_form(kernel_name: str, distribution: Distribution) -> TypeError:
    return TypeError(
        f"there is no closed form for the mean of {kernel_name} under target {type(distribution).__name__}; "
        "use samples instead, with target=Empirical(distribution.sample((10_000,))), "
        "or add one with register_kernel_mean"
    )


@register_kernel_mean(SumKernel, Distribution)
def _sum(kernel: SumKernel, distribution: Distribution, x: Tensor) -> tuple[Any, Any]:
    means: Any = 0
    double_integral: Any = 0
    for scale, part in kernel.parts():
        part_means, part_double_integral = closed_form(part, distribution, x)
        means = means + scale * part_means
        double_integral = double_integral + scale * part_double_integral
    return means, double_integral
