"""Lengthscales: a number, one for each coordinate, or a matrix L, with distance ‖L⁻¹(x − y)‖."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchquant._support.conversion import as_tensor
from torchquant._support.precision import widen

MEDIAN_SAMPLE = 1000  # the size of the paper's subsample
_FARTHEST = 1e150  # Distances within this factor of one keep their digits when they are squared.


def sample_indices(count: int) -> Tensor:
    """The evenly spaced rows that stand for `count` points when a kernel is fitted to them."""
    return torch.from_numpy(np.linspace(0, count - 1, min(count, MEDIAN_SAMPLE)).astype(np.int64))


def weighted_sample(count: int, weights: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """`sample_indices` among the rows that have weight, and the weights of those rows unless they are equal.

    Too many rows are taken at even steps of their cumulative weight, so a heavy one may be taken more than once.
    """
    if weights is None:
        return sample_indices(count), None
    weights = weights.detach().cpu().double()
    rows = weights.nonzero()[:, 0]
    shares = weights[rows] / weights.max()
    if (shares == 1).all():
        return rows[sample_indices(len(rows))], None
    if len(rows) <= MEDIAN_SAMPLE:
        return rows, shares
    totals = shares.cumsum(0)
    steps = torch.linspace(0, 1, MEDIAN_SAMPLE, dtype=torch.float64, device="cpu") * totals[-1]
    places, copies = torch.searchsorted(totals, steps).unique(return_counts=True)
    return rows[places], copies.double()


def median_heuristic(points: Tensor, weights: Tensor | None = None) -> Tensor:
    """The paper's ℓ = sqrt(median ‖xᵢ − xⱼ‖² / 2), over distinct points alone if the median would be zero.

    Each pair i < j counts in proportion to wᵢ wⱼ.
    """
    indices, shares = weighted_sample(len(points), weights)
    sample = points.detach() if len(indices) == len(points) else points.detach()[indices]
    sample = widen(sample.cpu() if sample.device.type == "mps" or len(sample) < 2 else sample)  # MPS has no float64
    pair_weights = None if shares is None else shares.outer(shares).numpy()[np.triu_indices(len(shares), 1)]
    squared = torch.pdist(sample).cpu().square().numpy()
    median = _median(squared, pair_weights)
    if not _FARTHEST**-2 < median < _FARTHEST**2:
        # The greatest gap in any column needs no square, so it tells equal points from an underflow.
        gaps = torch.pdist(sample, math.inf).cpu().numpy()
        among = slice(None) if _median(gaps, pair_weights) > 0 else gaps > 0
        if not 1 / _FARTHEST < (gap := _median(gaps, pair_weights, among) or 1.0) < _FARTHEST:
            raise ValueError(
                f'the points are about {gap:.0e} apart, which a "median" lengthscale cannot square in float64; '
                "rescale them to other units"
            )
        median = _median(squared, pair_weights, among) or 2.0
    return torch.tensor(np.sqrt(median / 2), dtype=torch.float64, device="cpu")


def _median(values: np.ndarray, weights: np.ndarray | None, among: slice | np.ndarray = slice(None)) -> float:
    """The median of some of the values, or zero if there are none."""
    values = values[among]
    if len(values) == 0:
        return 0.0
    if weights is None:
        return np.median(values)
    order = values.argsort()
    totals = weights[among][order].cumsum()
    return values[order[totals.searchsorted(totals[-1] / 2)]]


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
    inverse = inverse_of(lengthscale).to(vectors)
    return vectors @ (inverse if transposed else inverse.T)


def metric_trace(lengthscale: Tensor, like: Tensor) -> Tensor:
    """tr (LLᵀ)⁻¹ for points like `like`."""
    if lengthscale.ndim < 2:
        return _as_operand(lengthscale, like).pow(-2).expand(like.shape[-1]).sum()
    return inverse_of(lengthscale).square().sum().to(like)


def _as_operand(lengthscale: Tensor, like: Tensor) -> Tensor:
    """A constant number stays on the CPU, from where any device takes it as an argument, with no upload."""
    is_number = lengthscale.ndim == 0 and lengthscale.is_cpu and not lengthscale.requires_grad
    return lengthscale.to(like.dtype) if is_number else lengthscale.to(like)


def inverse_of(lengthscale: Tensor) -> Tensor:
    """The matrix was checked when its kernel was resolved. To check it again would make a device wait."""
    return torch.linalg.inv_ex(widen(lengthscale)).inverse
