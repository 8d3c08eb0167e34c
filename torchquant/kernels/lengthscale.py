"""Lengthscales: a number, one for each coordinate, or a matrix L, with distance ‖L⁻¹(x − y)‖."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchquant._support.conversion import as_tensor
from torchquant._support.precision import widen

MEDIAN_SAMPLE = 1000  # the size of the paper's subsample


def sample_indices(count: int) -> Tensor:
    """The evenly spaced rows that stand for `count` points when a kernel is fitted to them."""
    return torch.from_numpy(np.linspace(0, count - 1, min(count, MEDIAN_SAMPLE)).astype(np.int64))


def median_heuristic(points: Tensor) -> Tensor:
    """The paper's ℓ = sqrt(median ‖xᵢ − xⱼ‖² / 2), over distinct points alone if the median would be zero."""
    sample = points.detach()
    sample = sample if len(sample) <= MEDIAN_SAMPLE else sample[sample_indices(len(sample))]
    if sample.device.type in ("cpu", "mps") or len(sample) < 2:  # MPS has no float64 to measure in
        squared = torch.pdist(widen(sample.cpu())).square().numpy()
        choices = squared, squared[squared > 0]
    else:
        choices = tuple(_middle_distances(widen(sample)).cpu().square().numpy())
    for distances in choices:
        if len(distances) and (median := np.median(distances)) > 0:
            return torch.tensor(np.sqrt(median / 2), dtype=torch.float64, device="cpu")
    return torch.ones((), dtype=torch.float64, device="cpu")


def _middle_distances(sample: Tensor) -> Tensor:
    """The two middle ones of all the distances, then those of the positive ones, found without waiting for a device."""
    distances = torch.pdist(sample).sort().values
    count = len(distances)
    order = torch.arange(2, device=sample.device)
    skipped = order[:, None] * (count - distances.count_nonzero())
    places = (skipped + order + (count - 1)).div(2, rounding_mode="floor")
    return distances[places.clamp_max(count - 1)]


def as_lengthscale(value: Any) -> Tensor:
    if isinstance(value, str):
        raise ValueError(f'lengthscale must be "median", a number, a vector or a matrix, not {value!r}')
    lengthscale = as_tensor(value, "lengthscale")
    if not lengthscale.requires_grad and not isinstance(value, torch.nn.Parameter):
        lengthscale = widen(lengthscale).clone()
    check_lengthscale(lengthscale)
    return lengthscale


def check_lengthscale(lengthscale: Tensor, dimension: int | None = None) -> None:
    values = lengthscale.detach().cpu()
    shape = list(lengthscale.shape)
    if values.ndim > 2 or len(set(shape)) > 1 or values.numel() == 0:
        raise ValueError(f"lengthscale has shape {shape}; pass a number, a [d] vector or a [d, d] matrix")
    if dimension is not None and shape not in ([], [1], [dimension], [dimension, dimension]):
        raise ValueError(
            f"lengthscale has shape {shape} but the points have dimension {dimension}; "
            f"pass a number, a [{dimension}] vector or a [{dimension}, {dimension}] matrix"
        )
    # Every call of a loss comes here, and Python compares one number much more quickly than torch does.
    if not (0 < values.item() < math.inf if values.ndim == 0 else _is_allowed(values)):
        raise ValueError(f"lengthscale must be positive and finite, not {values.tolist()}")
    if values.ndim == 2 and torch.linalg.inv_ex(widen(values)).info != 0:
        raise ValueError("lengthscale is a singular matrix; pass an invertible one, such as a Cholesky factor")


def _is_allowed(values: Tensor) -> bool:
    return bool(values.isfinite().all() and (values.ndim == 2 or (values > 0).all()))


def divide(vectors: Tensor, lengthscale: Tensor, *, transposed: bool = False) -> Tensor:
    """L⁻¹v, or L⁻ᵀv, along the last dimension of `vectors`."""
    if lengthscale.ndim < 2:
        return vectors / _as_operand(lengthscale, vectors)
    inverse = _inverse(lengthscale).to(vectors)
    return vectors @ (inverse if transposed else inverse.T)


def metric_trace(lengthscale: Tensor, like: Tensor) -> Tensor:
    """tr (LLᵀ)⁻¹ for points like `like`."""
    if lengthscale.ndim < 2:
        return _as_operand(lengthscale, like).pow(-2).expand(like.shape[-1]).sum()
    return _inverse(lengthscale).square().sum().to(like)


def _as_operand(lengthscale: Tensor, like: Tensor) -> Tensor:
    """A constant number stays on the CPU, from where any device takes it as an argument, with no upload."""
    is_number = lengthscale.ndim == 0 and lengthscale.is_cpu and not lengthscale.requires_grad
    return lengthscale.to(like.dtype) if is_number else lengthscale.to(like)


def _inverse(lengthscale: Tensor) -> Tensor:
    """The matrix was checked when its kernel was resolved. To check it again would make a device wait."""
    return torch.linalg.inv_ex(widen(lengthscale)).inverse
