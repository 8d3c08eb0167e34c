"""Lengthscales: a number, one for each coordinate, or a matrix L, with distance ‖L⁻¹(x − y)‖."""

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
    sample = widen(points.detach()[sample_indices(len(points))].cpu())
    squared = torch.pdist(sample).square().numpy()
    for distances in (squared, squared[squared > 0]):
        if len(distances) and (median := np.median(distances)) > 0:
            return sample.new_tensor(np.sqrt(median / 2))
    return sample.new_ones(())


def as_lengthscale(value: Any) -> Tensor:
    if isinstance(value, str):
        raise ValueError(f'lengthscale must be "median", a number, a vector or a matrix, not {value!r}')
    lengthscale = as_tensor(value, "lengthscale")
    if not lengthscale.requires_grad and not isinstance(value, torch.nn.Parameter):
        lengthscale = widen(lengthscale).clone()
    check_lengthscale(lengthscale)
    return lengthscale


def check_lengthscale(lengthscale: Tensor, dimension: int | None = None) -> None:
    values = lengthscale.detach()
    shape = list(lengthscale.shape)
    if values.ndim > 2 or len(set(shape)) > 1 or values.numel() == 0:
        raise ValueError(f"lengthscale has shape {shape}; pass a number, a [d] vector or a [d, d] matrix")
    if dimension is not None and shape not in ([], [1], [dimension], [dimension, dimension]):
        raise ValueError(
            f"lengthscale has shape {shape} but the points have dimension {dimension}; "
            f"pass a number, a [{dimension}] vector or a [{dimension}, {dimension}] matrix"
        )
    if not values.isfinite().all() or (values.ndim < 2 and (values <= 0).any()):
        raise ValueError(f"lengthscale must be positive and finite, not {values.tolist()}")
    if values.ndim == 2 and torch.linalg.inv_ex(widen(values)).info != 0:
        raise ValueError("lengthscale is a singular matrix; pass an invertible one, such as a Cholesky factor")


def divide(vectors: Tensor, lengthscale: Tensor, *, transposed: bool = False) -> Tensor:
    """L⁻¹v, or L⁻ᵀv, along the last dimension of `vectors`."""
    if lengthscale.ndim < 2:
        return vectors / lengthscale.to(vectors)
    inverse = torch.linalg.inv(widen(lengthscale)).to(vectors)
    return vectors @ (inverse if transposed else inverse.T)


def metric_trace(lengthscale: Tensor, like: Tensor) -> Tensor:
    """tr (LLᵀ)⁻¹ for points like `like`."""
    if lengthscale.ndim < 2:
        return lengthscale.to(like).pow(-2).expand(like.shape[-1]).sum()
    return torch.linalg.inv(widen(lengthscale)).square().sum().to(like)
