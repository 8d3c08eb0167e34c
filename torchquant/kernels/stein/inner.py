"""The derivatives of a function t(x, y) at each of n pairs of points, by reverse-mode autograd.

Reverse mode differentiates a sum over all the pairs. To recover each pair's own derivatives, pair i is given a dummy
weight uᵢ, and h = Σᵢ uᵢ ∇ᵧt(xᵢ, yᵢ). A backward pass from hⱼ then gives ∂²t/∂x∂yⱼ and ∂t/∂yⱼ for all the pairs.

In general that takes a pass for each coordinate j. Two forms of t need fewer: a sum of terms fⱼ(xⱼ, yⱼ) that each read
one coordinate, and a quadratic. Either is guessed from one pass, and checked for every pair by a pass from v·h. The
entries of v have no rational relation, so the errors of a wrong guess are unlikely to cancel.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchquant._support.autodiff import gradients
from torchquant._support.fallbacks import Attempt

# The checks allow this many units in the last place for rounding.
_ROUNDING_ULPS = 64


class InnerDerivatives(NamedTuple):
    """The `[n, d]` gradients ∇ₓt and ∇ᵧt, and the `[n]` values of ∇ₓ·∇ᵧt."""

    by_x: Tensor
    by_y: Tensor
    mixed: Tensor


def by_coordinate(summands: Tensor, x: Tensor, y: Tensor) -> InnerDerivatives:
    """For any t, given as its `[n, any]` terms at `[n, d]` points x and their `[n, d]` or `[1, d]` partners y."""
    u = summands.new_ones(len(x), requires_grad=True)
    with torch.enable_grad():
        by_x, by_y = gradients(summands, [x, y], u[:, None].expand_as(summands), create_graph=True)
        h = by_y.sum(0)
    by_y = x.new_empty(len(h), len(x))
    mixed = x.new_zeros(len(x))
    for j, direction in enumerate(torch.eye(len(h), dtype=h.dtype, device=h.device)):
        mixed_with_j, by_y[j] = gradients(h, [x, u], direction, retain_graph=True)
        mixed += mixed_with_j[:, j]
    return InnerDerivatives(by_x.detach(), by_y.T, mixed)


def in_few_passes(
    summands: Tensor, x: Tensor, y: Tensor, summands_at: Callable[[Tensor, Tensor], Tensor]
) -> InnerDerivatives | None:
    """The same, or `None` if t has neither form. `summands_at` finds the terms at another pair of points."""
    # Each term has its own dummy weight here, so that a pass gives its own derivative.
    u = summands.new_ones(()).expand_as(summands).requires_grad_()
    with torch.enable_grad():
        by_x, by_y = gradients(summands, [x, y], u, create_graph=True)
        h = by_y.sum(0)
    v = torch.linspace(0, 1, len(h), dtype=h.dtype, device=h.device).exp()
    # A pair that has its own y already has its ∇ᵧt.
    shares_y = len(y) < len(x)
    inputs = [x, u] if shares_y else [x]
    probes = gradients(h, inputs, v, retain_graph=True)

    if summands.shape == x.shape:
        # For a diagonal Jacobian J, the product 1ᵀJ is its diagonal, and vᵀJ is v times that, elementwise.
        diagonals = gradients(h, inputs, torch.ones_like(h), retain_graph=True)
        if all(
            _is_rounding(probe.addcmul(diagonal, v, value=-1), probe.abs())
            for probe, diagonal in zip(probes, diagonals, strict=True)
        ):
            return InnerDerivatives(
                by_x.detach(), (diagonals[1] if shares_y else by_y).to(x.dtype), diagonals[0].sum(1)
            )

    # A quadratic has the same matrix ∂²t/∂y∂x at every pair, so the probes are all alike, and ∇ᵧt is linear in x.
    if not torch.allclose(probes[0][0], probes[0][-1]) or (quadratic := _quadratic_at(y[:1], summands_at)) is None:
        return None
    slope, matrix = quadratic
    if not _is_rounding(probes[0] - v @ matrix, v @ matrix.abs()):
        return None
    if shares_y:
        by_y = torch.addmm(slope, x - y, matrix.T)
        # The last term allows for the cancellation in a kernel that expands ‖x − y‖².
        if not _is_rounding(probes[1].sum(1) - by_y @ v, by_y.abs() @ v + v @ matrix.abs() @ y[0].abs()):
            return None
    return InnerDerivatives(by_x.detach(), by_y.detach(), matrix.trace().expand(len(x)))


def _quadratic_at(point: Tensor, summands_at: Callable[[Tensor, Tensor], Tensor]) -> tuple[Tensor, Tensor] | None:
    """Return the `[1, d]` gradient ∇ᵧt and the `[d, d]` matrix ∂²t/∂y∂x where x and y are both a `[1, d]` point."""
    x, y = (point.detach().clone().requires_grad_() for _ in range(2))
    directions = torch.eye(point.shape[1], dtype=x.dtype, device=x.device)
    # The kernel may have other cuts at this pair, or a backward pass that cannot be batched.
    with Attempt("Stein operator", "a pass for each coordinate", RuntimeError):
        with torch.enable_grad():
            summands = summands_at(x, y)
            (by_y,) = gradients(summands, [y], torch.ones_like(summands), create_graph=True)
        (matrix,) = gradients(by_y, [x], directions[:, None], is_grads_batched=True)
        return by_y.detach(), matrix.reshape_as(directions)
    return None


def _is_rounding(errors: Tensor, sizes: Tensor) -> bool:
    """Whether the errors, which are overwritten, are within the rounding of numbers of these sizes. NaN is not."""
    precision = torch.finfo(errors.dtype)
    excess = errors.abs_().sub_(sizes, alpha=_ROUNDING_ULPS * precision.eps)
    return bool(excess.amax() <= precision.tiny)
