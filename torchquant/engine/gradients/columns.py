"""The columns that the loops read. Torch makes them, so autograd carries their gradients on to the lengthscale."""

import numpy as np
import torch
from torch import Tensor

from torchquant.engine.fused.loops import rotate
from torchquant.engine.gradients.summands import RadialSummand
from torchquant.kernels.lengthscale import metric_trace


def columns_of(summand: RadialSummand, rows: Tensor, centre: Tensor) -> Tensor:
    """What `radial_sums` or `stein_sums` needs of each row. Points lose least to rounding near the `[d]` centre."""
    lengthscale = summand.lengthscale.to(rows)
    if not summand.stein:
        return _scaled(rows, centre, lengthscale)
    points, scores = rows.chunk(2, dim=1)
    z = _scaled(points, centre, lengthscale)
    u = z / lengthscale if lengthscale.ndim < 2 else _product(z, torch.linalg.inv(lengthscale))
    half_trace = metric_trace(lengthscale, points) / 2
    return torch.cat([z, u, scores, half_trace.expand(len(rows), 1)], dim=1)


def _scaled(points: Tensor, centre: Tensor, lengthscale: Tensor) -> Tensor:
    """L⁻¹x, up to a shift."""
    if lengthscale.ndim == 2:
        return _product(points - centre, torch.linalg.inv(lengthscale).T)
    if not lengthscale.requires_grad and (lengthscale == 1).all():  # the energy kernel's, whose gaps then stay exact
        return points
    return (points - centre) / lengthscale


def _product(vectors: Tensor, matrix: Tensor) -> Tensor:
    """`vectors @ matrix`, with equal rows kept equal. At a kink, a gap of one rounding error has a whole gradient."""
    values = np.zeros(vectors.shape)
    rotate(vectors.contiguous().numpy(force=True), matrix.contiguous().numpy(force=True), values)
    differentiable = vectors @ matrix
    return torch.from_numpy(values) + (differentiable - differentiable.detach())
