"""What the two ways of summing a squared MMD take and give.

The target's weights come negated, so the squared MMD is Σᵢⱼ wᵢ wⱼ k(xᵢ, xⱼ) over the rows of both measures. With the
witness function f = Σⱼ wⱼ k(·, xⱼ), its derivative by wᵢ is 2 f(xᵢ) and its gradient by xᵢ is 2 wᵢ ∇f(xᵢ).
"""

from typing import NamedTuple

from torch import Tensor


class SignedRows(NamedTuple):
    """Rows with signed weights, and the columns that one family of summands makes of them."""

    rows: Tensor
    weights: Tensor
    columns: Tensor

    @property
    def requires_grad(self) -> bool:
        return self.columns.requires_grad or self.weights.requires_grad


class Witness(NamedTuple):
    """f and ∇f at one measure's rows. Each is `None` unless a gradient needs it."""

    values: Tensor | None
    gradients: Tensor | None


class Rounded(NamedTuple):
    """A squared MMD, and what may be wrong with it. Either error is NaN if something has overflowed."""

    total: Tensor
    error: Tensor | float  # about the most by which `total` can be off
    gap_error: Tensor | float  # the worst in any pair's distance, relative to that over which the kernel changes
