"""What the two ways of summing a squared MMD take and give.

The rows are the points' and then any target's, whose weights are negated. So the squared MMD is Σᵢⱼ wᵢ wⱼ k(xᵢ, xⱼ).
With the witness function f = Σⱼ wⱼ k(·, xⱼ), its derivative by wᵢ is 2 f(xᵢ) and its gradient by xᵢ is 2 wᵢ ∇f(xᵢ).
"""

from typing import NamedTuple

from torch import Tensor


class SignedRows(NamedTuple):
    """`[n, width]` rows with `[n]` signed weights. Gradients are wanted only for the first `differentiated` of them."""

    rows: Tensor
    weights: Tensor
    differentiated: int


class Witness(NamedTuple):
    """f and ∇f at the rows. Each is right at the differentiated rows, and is `None` unless a gradient needs it."""

    values: Tensor | None
    gradients: Tensor | None


class Rounded(NamedTuple):
    """A squared MMD, and what may be wrong with it. An error is NaN if something has overflowed."""

    total: Tensor
    error: Tensor | float  # about the most by which `total` can be off
    gap_error: Tensor | float  # the worst in any pair's distance, relative to that over which the kernel changes
