"""Products of kernels."""

import itertools
import math
from functools import reduce
from typing import Any

import torch
from torch import Tensor, nn

from torchquant.kernels.base import Kernel, map_children
from torchquant.kernels.radial import EnergyKernel
from torchquant.kernels.stein.jet import Jet, stein_diagonal_of_jets, stein_matrix_of_jets
from torchquant.kernels.stein.kernel import NO_STEIN_PRODUCT, SteinKernel
from torchquant.kernels.terms import Term

_MOST_TERMS = 16  # of a product of sums once multiplied out, since each term packs its own copy of the candidates


class ProductKernel(Kernel):
    """Πᵢ kᵢ, as made by `*`. It is never centred, since centring a factor would change the MMD."""

    def __init__(self, factors: list[Kernel]) -> None:
        super().__init__()
        self.kernels: Any = nn.ModuleList()
        for factor in factors:
            _check_factor(factor)
            self.kernels.extend(factor.kernels if isinstance(factor, ProductKernel) else [factor])

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        return reduce(torch.mul, (kernel.forward(x, y) for kernel in self.kernels))

    def _operands(self) -> list[Kernel]:
        return list(self.kernels)

    def _diag(self, x: Tensor) -> Tensor:
        return reduce(torch.mul, (kernel._diag(x) for kernel in self.kernels))

    def _jet(self, x: Tensor, y: Tensor | None) -> Jet:
        return reduce(Jet.times, (kernel._jet(x, y) for kernel in self.kernels))

    def _stein(self, x: Tensor, y: Tensor) -> Tensor:
        return stein_matrix_of_jets(self._jet, x, y)

    def _stein_diag(self, x: Tensor) -> Tensor:
        return stein_diagonal_of_jets(self._jet, x)

    def _terms(self) -> list[Term] | None:
        sums = [kernel._terms() for kernel in self.kernels]
        if any(terms is None for terms in sums) or math.prod(map(len, sums)) > _MOST_TERMS:
            return None
        return [reduce(Term.times, factors) for factors in itertools.product(*sums)]

    def _is_opaque(self) -> bool:
        return any(kernel._is_opaque() for kernel in self.kernels)

    def _prepare(self, device: torch.device) -> Kernel:
        return map_children(self, lambda child: child._prepare(device))


def _check_factor(factor: Kernel) -> None:
    if isinstance(factor, SteinKernel):
        raise TypeError(NO_STEIN_PRODUCT)
    if any(isinstance(part, EnergyKernel) for part in factor.modules()):
        raise ValueError(
            "EnergyKernel is only conditionally positive definite, so a product with it is not a kernel; "
            "use MaternKernel(nu=0.5) in its place, or add the kernels instead"
        )
