"""A built-in kernel taken apart into summands, whose lengthscales keep their gradients."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from torch import Tensor
from torch.nn.utils.parametrize import type_before_parametrizations

from torchquant.kernels import EnergyKernel, GaussianKernel, IMQKernel, Kernel, LinearKernel, MaternKernel, SteinKernel
from torchquant.kernels.base import ColumnKernel, SumKernel
from torchquant.kernels.interface import has_formula_of
from torchquant.kernels.lengthscale import as_lengthscale
from torchquant.kernels.terms import Form, composed


@dataclass(frozen=True, eq=False)
class RadialSummand:
    """`scale` times a radial kernel or its Stein kernel. `build` makes that radial kernel from a lengthscale.

    If there are `features`, the kernel is applied to those in place of the rows.
    """

    form: Form
    parameter: float
    lengthscale: Tensor
    build: Callable[[Any], Kernel]
    scale: float = 1.0
    stein: bool = False
    features: Callable[[Tensor], Tensor] | None = None


@dataclass(frozen=True, eq=False)
class LinearSummand:
    """`scale` times the dot product of features."""

    features: Callable[[Tensor], Tensor]
    scale: float = 1.0


Summand = RadialSummand | LinearSummand


def summands_of(kernel: Any) -> list[Summand] | None:
    """The summands of a resolved kernel, if all are built in. A subclass is not, for it may change any formula."""
    kind = type_before_parametrizations(kernel)
    if not has_formula_of(kernel, kind):
        return None
    if kind is GaussianKernel:
        return [RadialSummand(Form.GAUSSIAN, 0.0, kernel.lengthscale, GaussianKernel)]
    if kind is IMQKernel:
        build = partial(IMQKernel, exponent=kernel.exponent)
        return [RadialSummand(Form.MULTIQUADRIC, kernel.exponent, kernel.lengthscale, build)]
    if kind is MaternKernel:
        return [RadialSummand(Form.MATERN, kernel.nu, kernel.lengthscale, partial(MaternKernel, nu=kernel.nu))]
    if kind is EnergyKernel:
        return [RadialSummand(Form.NEGATIVE_DISTANCE, 0.0, kernel.lengthscale, _energy_kernel)]
    if kind is LinearKernel:
        return [LinearSummand(lambda rows: rows)]
    if kind is SumKernel:
        return _of_sum(kernel.parts())
    if kind is ColumnKernel:
        return _of_features(kernel.kernel, kernel.columns.of)
    if kind is SteinKernel:
        return _of_stein(kernel.base)
    return None


def _energy_kernel(lengthscale: Any) -> Kernel:
    kernel = EnergyKernel()
    kernel.lengthscale = as_lengthscale(lengthscale)
    return kernel


def _of_sum(parts: list[tuple[float, Kernel]]) -> list[Summand] | None:
    found: list[Summand] = []
    for scale, part in parts:
        summands = summands_of(part)
        if summands is None:
            return None
        found += [replace(summand, scale=scale * summand.scale) for summand in summands]
    return found


def _of_features(kernel: Kernel, features: Callable[[Tensor], Tensor]) -> list[Summand] | None:
    summands = summands_of(kernel)
    if summands is None:
        return None
    return [replace(summand, features=composed(summand.features, features)) for summand in summands]


def _of_stein(base: Kernel) -> list[Summand] | None:
    summands = summands_of(base)
    if summands is None:
        return None
    radial = [summand for summand in summands if isinstance(summand, RadialSummand) and summand.features is None]
    if len(radial) < len(summands):
        return None
    return [replace(summand, stein=True) for summand in radial]
