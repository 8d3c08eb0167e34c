"""What the ways of summing a squared MMD take and give.

The rows are the points' and then any target's, whose weights are negated. So the squared MMD is Σᵢⱼ wᵢ wⱼ k(xᵢ, xⱼ).
With the witness function f = Σⱼ wⱼ k(·, xⱼ), its derivative by wᵢ is 2 f(xᵢ) and its gradient by xᵢ is 2 wᵢ ∇f(xᵢ).

The unbiased form leaves out each row's pair with itself, and divides the other pairs within a sample by their share of
that sample's weight. On the CPU, everything may have a leading dimension of sets.
"""

from typing import Any, NamedTuple

from torch import Tensor

Sample = tuple[Tensor, Tensor]  # rows and their signed weights


def distinct_share(weights: Tensor) -> Tensor:
    """Σ wᵢ wⱼ over i ≠ j, for weights whose last dimension sums to ±1.

    This is 1 − Σ wᵢ², written without any weight that is near one, since the subtraction would then cancel.
    """
    minor = weights * (abs(weights) < 0.6)
    total = abs(minor.sum(-1))
    return total * (2 - total) - (minor * minor).sum(-1)


class SignedRows(NamedTuple):
    """`[n, width]` rows with `[n]` signed weights. Gradients are wanted only for the first `differentiated` of them."""

    rows: Tensor
    weights: Tensor
    differentiated: int
    unbiased_split: int = 0  # the size of the first sample for the unbiased form, and otherwise zero


class Witness(NamedTuple):
    """f and ∇f at the rows. Each is right at the differentiated rows, and is `None` unless a gradient needs it."""

    values: Tensor | None
    gradients: Tensor | None


class Rounded(NamedTuple):
    """A squared MMD, and what may be wrong with it. An error is NaN if something has overflowed."""

    total: Tensor
    error: Any  # about the most by which `total` can be off
    gap_error: Any  # the worst in any pair's distance, relative to that over which the kernel changes
    bias: Any = 0.0  # about what the unbiased form leaves out, by which its rounding is judged when it is near zero
