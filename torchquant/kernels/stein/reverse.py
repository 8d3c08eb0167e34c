"""The Stein operator by reverse-mode autograd, which is far quicker than forward mode if each x has only one partner y.

`cuts.py` writes the kernel as k = φ(t₁, t₂, …). With φᵣ for ∂φ/∂tᵣ, the chain rule gives

    ∇ₓk = Σᵣ φᵣ ∇ₓtᵣ   and   ∇ₓ·∇ᵧk = Σᵣ φᵣ ∇ₓ·∇ᵧtᵣ + Σᵣ Σₛ φᵣₛ ∇ₓtᵣ·∇ᵧtₛ.

`inner.py` finds the derivatives of each tᵣ. A kernel with no cuts is its own single t. The result cannot itself be
differentiated. If each tᵣ is a quadratic, or a sum of terms that each read one coordinate, a few backward passes serve
any matrix. Otherwise each coordinate takes a pass, which pays only for a few columns, as in a greedy step.
"""

from functools import partial

import torch
from torch import Tensor
from torch.linalg import vecdot

from torchquant._support.autodiff import gradients
from torchquant._support.tiles import tiles
from torchquant.kernels.stein.cuts import CutKernel, cut_kernel
from torchquant.kernels.stein.inner import InnerDerivatives, by_coordinate, in_few_passes
from torchquant.kernels.stein.limits import Forward

# Every backward pass reads the whole graph, so tiles are small enough for it to stay in the processor's caches.
_TILE_ELEMENTS = 2**17
# A cut costs about this many backward passes, so it pays only if there are more coordinates.
_PASSES_PER_CUT = 4
_MOST_CUTS = 8


@torch.no_grad()
def stein_of_pairs(forward: Forward, rows_x: Tensor, rows_y: Tensor, only_if_quick: bool = False) -> Tensor | None:
    """Return the `[n]` Stein kernel values of matched rows. If `rows_y` has one row, it is the partner of them all.

    With `only_if_quick`, returns `None` in place of taking a pass for each coordinate.
    """
    parts = []
    # The tiles are equal, since a last tile of a few rows would cost nearly as much as a full one.
    tile_count = max(1, round(rows_x.numel() / 2 / _TILE_ELEMENTS))
    for tile in tiles(len(rows_x), 1, -(-len(rows_x) // tile_count)):
        values = _of_tile(forward, rows_x[tile], rows_y if len(rows_y) == 1 else rows_y[tile], only_if_quick)
        if values is None:
            return None
        parts.append(values)
    return torch.cat(parts)


def _of_tile(forward: Forward, rows_x: Tensor, rows_y: Tensor, only_if_quick: bool) -> Tensor | None:
    x, scores_x = rows_x.chunk(2, dim=1)
    y, scores_y = rows_y.chunk(2, dim=1)
    x = x.clone(memory_format=torch.contiguous_format).requires_grad_()
    y = y.clone(memory_format=torch.contiguous_format).requires_grad_()
    most_cuts = min(x.shape[1] // _PASSES_PER_CUT, _MOST_CUTS)
    with torch.enable_grad():
        cut = cut_kernel(forward, x, y, most_cuts)
    quick = [
        in_few_passes(summands, x, y, partial(_summands_at, forward, most_cuts, number))
        for number, summands in enumerate(cut.summands)
    ]
    if only_if_quick and not (quick and all(quick)):
        return None
    with torch.enable_grad():
        if quick.count(None) > 1:  # One series of passes through the whole kernel is quicker than one for each sum.
            cut = cut_kernel(forward, x, y, 0)
        if not cut.sums:
            whole = cut.values.detach().requires_grad_()
            cut, quick = CutKernel(whole, [whole], [cut.values[:, None]]), [None]
    inner = [found or by_coordinate(summands, x, y) for found, summands in zip(quick, cut.summands, strict=True)]
    return _chain_rule(cut, inner, scores_x, scores_y)


def _summands_at(forward: Forward, most_cuts: int, number: int, x: Tensor, y: Tensor) -> Tensor:
    summands = cut_kernel(forward, x, y, most_cuts).summands
    if number >= len(summands):
        raise RuntimeError("the kernel makes other sums over the coordinates where two points are equal")
    return summands[number]


def _chain_rule(cut: CutKernel, inner: list[InnerDerivatives], scores_x: Tensor, scores_y: Tensor) -> Tensor:
    """Return ∇ₓ·∇ᵧk + ∇ₓk·s(y) + ∇ᵧk·s(x) + k s(x)·s(y), where s is the score."""
    with torch.enable_grad():
        slopes = gradients(cut.values, cut.sums, torch.ones_like(cut.values), create_graph=True)
    total = cut.values * _dot(scores_x, scores_y)
    for slope, t in zip(slopes, inner, strict=True):
        total += slope * (t.mixed + _dot(t.by_x, scores_y) + _dot(t.by_y, scores_x))
        if slope.requires_grad:
            curvatures = gradients(slope, cut.sums, torch.ones_like(slope), retain_graph=True)
            for curvature, other in zip(curvatures, inner, strict=True):
                total += curvature * _dot(t.by_x, other.by_y)
    return total


def _dot(vectors: Tensor, partners: Tensor) -> Tensor:
    return vectors @ partners[0] if len(partners) == 1 else vecdot(vectors, partners)
