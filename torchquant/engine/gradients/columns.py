"""The columns that the loops read. Torch makes them, so autograd carries their gradients on to the lengthscale."""

import numpy as np
import torch
from torch import Tensor

from torchquant.engine.fused.loops import rotate
from torchquant.engine.gradients.summands import RadialSummand
from torchquant.kernels.lengthscale import metric_trace

_CENTRE_SAMPLE = 15
_FAR = 1e6  # lengthscales from the centre, where scaling a point leaves ten digits of its gap to a neighbour
_MODERATE = 1e50  # within this factor of one, a lengthscale leaves room to square a gap before scaling it


def metric_left_to_loops(summand: RadialSummand) -> float | None:
    """1 / ℓ², if it is one constant that the loops can apply. The points then need no copy, and gaps stay exact."""
    if summand.lengthscale.requires_grad or summand.lengthscale.numel() > 1:
        return None
    lengthscale = summand.lengthscale.item()
    return lengthscale**-2 if 1 / _MODERATE < lengthscale < _MODERATE else None


def centre_of(summand: RadialSummand, rows: Tensor) -> Tensor:
    """The median of a few of the points, which is quick and is not carried off by an outlier."""
    few = rows.detach()[:: max(1, len(rows) // _CENTRE_SAMPLE)]
    points = few.chunk(2, dim=1)[0] if summand.stein else few
    return points.median(0).values


def columns_of(summand: RadialSummand, rows: Tensor, centre: Tensor) -> Tensor:
    """Each row with its metric applied, for the loops. Points lose least to rounding near the `[d]` centre."""
    lengthscale = summand.lengthscale
    if not summand.stein:
        return _scaled(rows, centre, lengthscale)
    points, scores = rows.chunk(2, dim=1)
    z = _scaled(points, centre, lengthscale)
    u = z / lengthscale if lengthscale.ndim < 2 else _product(z, torch.linalg.inv(lengthscale))
    half_trace = metric_trace(lengthscale, points) / 2
    return torch.cat([z, u, scores, half_trace.expand(len(rows), 1)], dim=1)


def has_lost_digits(summand: RadialSummand, columns: Tensor) -> bool:
    """Whether some points were scaled so far from the centre that the gaps between them are no longer accurate."""
    z = columns[:, : columns.shape[1] // 3] if summand.stein else columns
    least, most = z.detach().aminmax()
    return bool(most > _FAR or least < -_FAR)


def _scaled(points: Tensor, centre: Tensor, lengthscale: Tensor) -> Tensor:
    """L⁻¹x, up to a shift."""
    if lengthscale.ndim == 2:
        return _product(points - centre, torch.linalg.inv(lengthscale).T)
    return (points - centre) / lengthscale


def _product(vectors: Tensor, matrix: Tensor) -> Tensor:
    """`vectors @ matrix`, with equal rows kept equal. At a kink, a gap of one rounding error has a whole gradient."""
    values = np.zeros(vectors.shape)
    rotate(vectors.contiguous().numpy(force=True), matrix.contiguous().numpy(force=True), values)
    differentiable = vectors @ matrix
    return torch.from_numpy(values) + (differentiable - differentiable.detach())
