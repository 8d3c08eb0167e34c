"""A kernel on features of the points."""

from collections.abc import Callable
from typing import Self

from torch import Tensor

from torchquant.kernels.base import Kernel
from torchquant.kernels.terms import Term


class MappedKernel(Kernel):
    """k(f(x), f(y)), where f maps `[n, d]` to `[n, e]` row by row and k needs no resolving."""

    def __init__(self, kernel: Kernel, features: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.kernel = kernel
        self.features = features

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        return self.kernel.forward(self.features(x), self.features(y))

    def _resolve(self, points: Tensor, weights: Tensor | None = None) -> Self:
        return self

    def _diag(self, x: Tensor) -> Tensor:
        return self.kernel._diag(self.features(x))

    def _terms(self) -> list[Term] | None:
        terms = self.kernel._terms()
        return None if terms is None else [term.on(self.features) for term in terms]
