"""Columns that hold a lengthscale. Torch makes them, so autograd carries their gradients on to that lengthscale."""

import numpy as np
import torch
from torch import Tensor

from torchquant._support.precision import centre_of, widen
from torchquant.engine.fused.sweeps import rotate
from torchquant.kernels.lengthscale import inverse_of, metric_trace

_CENTRE_SAMPLE = 15  # points, whose median is quick to find and is near enough to the rest


def scaled_columns(rows: Tensor, lengthscale: Tensor, stein: bool) -> tuple[Tensor, Tensor]:
    """The columns, and the greatest magnitude of a scaled coordinate, to which their rounding is relative.

    A plain kernel's columns are z = L⁻¹x. A Stein kernel's are z, then u = Ax, the score, and half of tr A. They are in
    float64, because a matrix may magnify rounding and because the rows' shares of the lengthscale's gradient cancel.
    """
    points, *scores = widen(rows).chunk(2 if stein else 1, dim=-1)
    flat = points.flatten(0, -2)
    points = points - centre_of(flat[:: max(1, len(flat) // _CENTRE_SAMPLE)])
    inverse = inverse_of(lengthscale) if lengthscale.ndim == 2 else None
    z = points / lengthscale if inverse is None else _product(points, inverse.T)
    reach = z.detach().abs().max()
    if not stein:
        return z, reach
    u = z / lengthscale if inverse is None else _product(z, inverse)
    half_trace = metric_trace(lengthscale, points) / 2
    return torch.cat([z, u, *scores, half_trace.expand(*rows.shape[:-1], 1)], dim=-1), reach


def _product(vectors: Tensor, matrix: Tensor) -> Tensor:
    """`vectors @ matrix`, with equal rows kept equal. At a kink, a gap of one rounding error has a whole gradient."""
    differentiable = vectors @ matrix
    if not vectors.is_cpu:  # the matrix products that follow refuse any gap so small
        return differentiable
    flat = vectors.flatten(0, -2)
    values = np.zeros(flat.shape)
    rotate(flat.contiguous().numpy(force=True), matrix.contiguous().numpy(force=True), values)
    return torch.from_numpy(values).view(vectors.shape) + (differentiable - differentiable.detach())
