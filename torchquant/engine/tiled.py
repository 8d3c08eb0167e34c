"""Kernel sums in torch tiles, for any kernel on any device. This path is the definition.

Everything here takes rows: `[n, width]` tensors that hold each point, then what a Stein kernel knows of it.
"""

import math
from contextlib import nullcontext
from functools import partial, reduce

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchquant._support.fallbacks import Attempt
from torchquant._support.precision import moved, without_autocast
from torchquant._support.private_apis import any_transform_is_active, shallow_copy
from torchquant._support.tiles import concatenated, tile_elements, tiles, tiles_of
from torchquant.engine.wide.kernel import WideKernel
from torchquant.kernels import Kernel, RadialKernel, SteinKernel
from torchquant.kernels.base import map_children
from torchquant.kernels.interface import diagonal, is_opaque, prepared
from torchquant.kernels.pairs import ExactDistances

_MIN_SIDE = 32  # smaller tiles of very wide rows would be all overhead
_PAIRWISE_TOLERANCE = 0.01  # of the largest value, which is well above the rounding of a network in half precision
_MOST_DIFFERENCES = 2**24  # pairs × width, all of which autograd keeps if a tile's points are close together


class TiledEvaluator:
    def __init__(self, kernel: Kernel, typical_row: Tensor) -> None:
        self.device = device = typical_row.device
        self.kernel = prepared(kernel if device.type == "cpu" else _with_lengthscales_on(device, kernel), device)
        self._elements = tile_elements(device)
        self.opaque = is_opaque(kernel)
        self._dtype = _accepted_dtype(self.kernel, typical_row) if self.opaque else typical_row.dtype

    def diag(self, rows: Tensor) -> Tensor:
        parts = [diagonal(self.kernel, rows[tile].to(self._dtype)) for tile in tiles_of(rows)]
        return torch.cat(parts).to(rows.dtype)

    def matrix(self, rows: Tensor, others: Tensor) -> Tensor:
        parts = [self._tile(rows[tile], others) for tile in tiles(len(rows), others.numel(), 4 * self._elements)]
        return torch.cat(parts)

    def sums(self, rows: Tensor, others: Tensor, weights: Tensor) -> Tensor:
        """`matrix(rows, others) @ weights`, without the matrix, in the backward pass too."""
        pairs = max(_MIN_SIDE**2, self._pairs(rows.shape[1]))
        side = min(len(others), max(math.isqrt(pairs), pairs // len(rows)))
        recompute = len(rows) * len(others) > pairs and self._differentiated(rows, others, weights)
        product = partial(checkpoint, self._product, use_reentrant=False) if recompute else self._product
        parts = []
        for down in tiles(len(rows), side, pairs):
            terms = (product(rows[down], others[across], weights[across]) for across in tiles(len(others), 1, side))
            parts.append(reduce(torch.add, terms))
        return concatenated(parts)

    def wide_kernel(self, pairs: int, *tensors: Tensor) -> WideKernel | None:
        """The kernel in its form for wide rows, if it has one that suits so many pairs and these inputs."""
        return None

    def is_pairwise(self, points: Tensor) -> bool:
        """Whether a user's kernel gives a pair of these few `[n, d]` points the same value alone as among the rest."""
        base = self.kernel.base if isinstance(self.kernel, SteinKernel) else self.kernel
        if not is_opaque(base) or len(points) < 4 or any_transform_is_active():
            return True
        points = points.to(self._dtype).contiguous()
        with torch.no_grad(), ExactDistances(), without_autocast(points.device):
            among, alone = base.forward(points, points), base.forward(points[:2], points[2:4])
        return not (alone - among[:2, 2:4]).abs().max() > _PAIRWISE_TOLERANCE * among.abs().max()

    def _pairs(self, width: int) -> int:
        """How many to a tile. A user's kernel may well broadcast over the width; the built-in ones bound their own."""
        if self.opaque:
            return 2 * self._elements // width
        return min(self._elements // 2, _MOST_DIFFERENCES // width)

    def _tile(self, rows: Tensor, others: Tensor) -> Tensor:
        with ExactDistances() if self.opaque else nullcontext():
            return self.kernel.forward(rows.to(self._dtype), others.to(self._dtype)).to(rows.dtype)

    def _product(self, rows: Tensor, others: Tensor, weights: Tensor) -> Tensor:
        return self._tile(rows, others) @ weights

    def _differentiated(self, *tensors: Tensor) -> bool:
        return torch.is_grad_enabled() and any(
            tensor.requires_grad for tensor in (*tensors, *self.kernel.parameters(), *self.kernel.buffers())
        )


def _with_lengthscales_on(device: torch.device, kernel: Kernel) -> Kernel:
    """The kernel with its constant vector and matrix lengthscales uploaded now, and not again for every tile."""
    kernel = map_children(kernel, partial(_with_lengthscales_on, device))
    lengthscale = dict(kernel.named_buffers(recurse=False)).get("lengthscale")
    if isinstance(kernel, RadialKernel) and lengthscale is not None and lengthscale.ndim > 0:
        kernel = shallow_copy(kernel)
        kernel.lengthscale = moved(lengthscale, device)
    return kernel


def _accepted_dtype(kernel: Kernel, typical_row: Tensor) -> torch.dtype:
    """The widest dtype that a user's kernel can take, for it may hold float32 layers."""
    x, y = typical_row.repeat(3, 1), typical_row.repeat(2, 1)
    with Attempt("kernel's precision", "float32", RuntimeError) as widest:
        values = kernel.forward(x, y)
    if widest.error is not None:
        x, y = x.float(), y.float()
        values = kernel.forward(x, y)
    if getattr(values, "shape", None) != (3, 2):
        raise ValueError(
            f"{type(kernel).__name__}.forward must return the [n, m] matrix of all pairs, but for 3 and 2 points it "
            f"returned {list(values.shape) if isinstance(values, Tensor) else type(values).__name__}"
        )
    return x.dtype
