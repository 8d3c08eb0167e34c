"""The derivatives that the Stein operator needs, in a form that can be added, multiplied and moved between columns.

Autograd on a whole product would be wrong wherever two points share the columns of a factor that takes a square root.
Each factor knows its own derivatives there, so the product rule is applied to those.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchquant._support.tiles import tiles


@dataclass(frozen=True, eq=False)
class Jet:
    """k, ∇ₓk, ∇ᵧk and ∇ₓ·∇ᵧk at `[n, m]` or `[n]` pairs. The gradients have one more dimension, of length d."""

    value: Tensor
    by_x: Tensor
    by_y: Tensor
    mixed: Tensor

    def plus(self, other: "Jet") -> "Jet":
        return Jet(self.value + other.value, self.by_x + other.by_x, self.by_y + other.by_y, self.mixed + other.mixed)

    def scaled(self, scale: float) -> "Jet":
        return Jet(scale * self.value, scale * self.by_x, scale * self.by_y, scale * self.mixed)

    def times(self, other: "Jet") -> "Jet":
        cross_terms = (self.by_x * other.by_y + self.by_y * other.by_x).sum(-1)
        return Jet(
            value=self.value * other.value,
            by_x=self.by_x * other.value[..., None] + self.value[..., None] * other.by_x,
            by_y=self.by_y * other.value[..., None] + self.value[..., None] * other.by_y,
            mixed=self.mixed * other.value + cross_terms + self.value * other.mixed,
        )

    def placed(self, columns: Tensor, dimension: int) -> "Jet":
        """As a function of `dimension` columns, of which it reads only `columns`."""
        zeros = self.by_x.new_zeros(*self.value.shape, dimension)
        by_x = zeros.index_copy(-1, columns, self.by_x)
        by_y = zeros.index_copy(-1, columns, self.by_y)
        return Jet(self.value, by_x, by_y, self.mixed)

    def to(self, dtype: torch.dtype) -> "Jet":
        return Jet(self.value.to(dtype), self.by_x.to(dtype), self.by_y.to(dtype), self.mixed.to(dtype))

    def stein(self, scores_x: Tensor, scores_y: Tensor) -> Tensor:
        first_order = (self.by_x * scores_y + self.by_y * scores_x).sum(-1)
        return self.mixed + first_order + self.value * (scores_x * scores_y).sum(-1)


JetFunction = Callable[[Tensor, Tensor | None], Jet]


def paired(x: Tensor, y: Tensor | None) -> tuple[Tensor, Tensor]:
    """Views of the points, of one shape: all `[n, m]` pairs, or with no `y` each of `x` with itself."""
    if y is None:
        return x, x
    shape = (len(x), len(y), x.shape[1])
    return x[:, None].expand(shape), y[None].expand(shape)


def stein_matrix_of_jets(jet: JetFunction, rows_x: Tensor, rows_y: Tensor) -> Tensor:
    x, scores_x = rows_x.chunk(2, dim=1)
    y, scores_y = rows_y.chunk(2, dim=1)
    return torch.cat([jet(x[tile], y).stein(scores_x[tile, None], scores_y) for tile in tiles(len(x), rows_y.numel())])


def stein_diagonal_of_jets(jet: JetFunction, rows: Tensor) -> Tensor:
    x, scores = rows.chunk(2, dim=1)
    return jet(x, None).stein(scores, scores)
