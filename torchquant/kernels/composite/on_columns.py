"""A kernel on chosen columns."""

from typing import Any, Self

import torch
from torch import Tensor

from torchquant._support.private_apis import shallow_copy
from torchquant.kernels.base import Kernel, map_children
from torchquant.kernels.composite.columns import as_columns
from torchquant.kernels.lengthscale import sample_indices
from torchquant.kernels.stein.jet import Jet, stein_diagonal_of_jets, stein_matrix_of_jets
from torchquant.kernels.terms import Term


class ColumnKernel(Kernel):
    """k(x[columns], y[columns]), as made by `on_columns`."""

    def __init__(self, kernel: Kernel, columns: Any) -> None:
        super().__init__()
        self.columns = as_columns(columns)
        self.kernel = _with_own_medians(kernel)

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        return self.kernel.forward(self.columns.of(x), self.columns.of(y))

    def _operands(self) -> list[Kernel]:
        return [self.kernel]

    def _diag(self, x: Tensor) -> Tensor:
        return self.kernel._diag(self.columns.of(x))

    def _jet(self, x: Tensor, y: Tensor | None) -> Jet:
        jet = self.kernel._jet(self.columns.of(x), None if y is None else self.columns.of(y))
        return jet.placed(self.columns.index(x), x.shape[1])

    def _stein(self, x: Tensor, y: Tensor) -> Tensor:
        return stein_matrix_of_jets(self._jet, x, y)

    def _stein_diag(self, x: Tensor) -> Tensor:
        return stein_diagonal_of_jets(self._jet, x)

    def _terms(self) -> list[Term] | None:
        terms = self.kernel._terms()
        return None if terms is None else [term.on(self.columns.of) for term in terms]

    def _is_opaque(self) -> bool:
        return self.kernel._is_opaque()

    def _resolve(self, points: Tensor) -> Self:
        sample = self.columns.of(points[sample_indices(len(points))])  # all that a fit reads, so copy no more
        return map_children(self, lambda child: child._resolve(sample))

    def _prepare(self, device: torch.device) -> Kernel:
        return map_children(self, lambda child: child._prepare(device))

    def _about(self, centre: Tensor) -> Kernel:
        return map_children(self, lambda child: child._about(self.columns.of(centre)))

    def extra_repr(self) -> str:
        return f"columns={self.columns}"


def _with_own_medians(kernel: Kernel) -> Kernel:
    """A copy of each part that has a `"median"`, sharing its parameters.

    One kernel may serve on several sets of columns. Each has its own median, which a state dict must load apart.
    """
    kernel = map_children(kernel, _with_own_medians)
    return shallow_copy(kernel) if isinstance(getattr(kernel, "lengthscale", None), str) else kernel
