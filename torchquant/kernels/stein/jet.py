"""A kernel's value together with the derivatives that the Stein operator needs, which is called a jet.

Jets can be added, multiplied by the product rule, and extended from some columns to all of them. That is how a sum or
product of kernels gets its Stein kernel. Autograd on a whole product would be wrong wherever two points agree on the
columns of a factor that takes a square root, whereas each factor can give its own derivatives correctly there.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchquant._support.tiles import tiles


@dataclass(frozen=True, eq=False)
class Jet:
    """A kernel k and its derivatives, at `[n, m]` or `[n]` pairs of points.

    Attributes:
        value: k itself.
        by_x: the gradient ∇ₓk, which has an extra last dimension of length d.
        by_y: the gradient ∇ᵧk, of the same shape.
        mixed: the sum of mixed derivatives ∇ₓ·∇ᵧk = Σⱼ ∂²k/∂xⱼ∂yⱼ.
    """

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
        """Extend the jet of a kernel on `columns` to points with `dimension` columns, with zero gradients elsewhere."""
        zeros = self.by_x.new_zeros(*self.value.shape, dimension)
        by_x = zeros.index_copy(-1, columns, self.by_x)
        by_y = zeros.index_copy(-1, columns, self.by_y)
        return Jet(self.value, by_x, by_y, self.mixed)

    def to(self, dtype: torch.dtype) -> "Jet":
        return Jet(self.value.to(dtype), self.by_x.to(dtype), self.by_y.to(dtype), self.mixed.to(dtype))

    def stein(self, scores_x: Tensor, scores_y: Tensor) -> Tensor:
        """Return the Stein kernel ∇ₓ·∇ᵧk + ∇ₓk·s(y) + ∇ᵧk·s(x) + k s(x)·s(y), where s is the score."""
        first_order = (self.by_x * scores_y + self.by_y * scores_x).sum(-1)
        return self.mixed + first_order + self.value * (scores_x * scores_y).sum(-1)


def paired(x: Tensor, y: Tensor | None) -> tuple[Tensor, Tensor]:
    """Return `[n, m, d]` views of x and y that list all pairs. If `y` is `None`, each x is paired with itself."""
    if y is None:
        return x, x
    shape = (len(x), len(y), x.shape[1])
    return x[:, None].expand(shape), y[None].expand(shape)


def stein_matrix_of_jets(jet: Callable[[Tensor, Tensor], Jet], rows_x: Tensor, rows_y: Tensor) -> Tensor:
    x, scores_x = rows_x.chunk(2, dim=1)
    y, scores_y = rows_y.chunk(2, dim=1)
    return torch.cat([jet(x[tile], y).stein(scores_x[tile, None], scores_y) for tile in tiles(len(x), rows_y.numel())])
