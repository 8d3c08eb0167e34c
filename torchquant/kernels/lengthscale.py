"""Lengthscales: a number, one for each coordinate, or a matrix L, with distance ‖L⁻¹(x − y)‖.

Within a loss, a `[sets, 1, 1]` lengthscale is a number for each of a batch of sets.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchquant._native.blocks import all_squared_distances
from torchquant._native.compilation import INTERPRETED
from torchquant._support.autodiff import is_traced, values_are_hidden
from torchquant._support.conversion import as_tensor
from torchquant._support.fallbacks import plain_torch_only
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

    Each pair i < j counts in proportion to wᵢ wⱼ. A batch of sets gets a lengthscale for each.
    """
    find = torch.ops.torchquant.median_lengthscales if is_traced() else _median_lengthscales
    found = find(points.detach(), None if weights is None else weights.detach())
    return found if points.ndim == 2 else found[..., None, None]


def _median_lengthscales(points: Tensor, weights: Tensor | None) -> Tensor:
    """The result is on the CPU, with the points' leading dimensions."""
    *batch, count, width = points.shape
    sets = points.reshape(-1, count, width)
    if weights is None:
        found = _of_samples(sets, slice(None) if count <= MEDIAN_SAMPLE else sample_indices(count), None)
    else:
        chosen = (weighted_sample(count, own) for own in weights.reshape(-1, count))
        found = [_of_samples(own[None], rows, shares)[0] for own, (rows, shares) in zip(sets, chosen, strict=True)]
    return torch.from_numpy(np.array(found, np.float64).reshape(batch))


def _of_samples(sets: Tensor, rows: Any, shares: Tensor | None) -> list[float]:
    sets = sets.cpu() if sets.device.type == "mps" else sets  # MPS has no float64
    count = sets.shape[1] if isinstance(rows, slice) else len(rows)
    pair_weights = None if shares is None else shares.outer(shares).numpy()[np.triu_indices(count, 1)]
    if count < 2:
        return [1.0] * len(sets)
    if sets.is_cpu and sets.dtype != torch.bfloat16 and shares is None and not (INTERPRETED or plain_torch_only()):
        # NumPy makes the copy, since torch would wake its threads.
        samples = sets.numpy(force=True)[:, rows if isinstance(rows, slice) else rows.numpy()]
        squares = all_squared_distances(np.ascontiguousarray(samples, np.float64))
        medians = _middle(squares, count * (count - 1) // 2).tolist()
    else:
        medians = [_median(torch.pdist(widen(own[rows])).cpu().square().numpy(), pair_weights) for own in sets]
    return [
        math.sqrt(median / 2) if _FARTHEST**-2 < median < _FARTHEST**2 else _among_distinct(sets[i, rows], pair_weights)
        for i, median in enumerate(medians)
    ]


def _among_distinct(sample: Tensor, pair_weights: np.ndarray | None) -> float:
    """The lengthscale where the median is zero or out of range, or NaN if a point is not finite."""
    sample = sample.cpu().double()
    if not sample.isfinite().all():
        return math.nan
    # The greatest gap in any column needs no square, so it tells equal points from an underflow.
    gaps = torch.pdist(sample, math.inf).numpy()
    among = slice(None) if _median(gaps.copy(), pair_weights) > 0 else gaps > 0
    if not 1 / _FARTHEST < (gap := _median(gaps, pair_weights, among) or 1.0) < _FARTHEST:
        raise ValueError(
            f'the points are about {gap:.0e} apart, which a "median" lengthscale cannot square in float64; '
            "rescale them to other units"
        )
    return math.sqrt((_median(torch.pdist(sample).square().numpy(), pair_weights, among) or 2.0) / 2)


def _median(values: np.ndarray, weights: np.ndarray | None, among: slice | np.ndarray = slice(None)) -> float:
    """The median of some of the values, or zero if there are none. It may reorder them."""
    values = values[among]
    if len(values) == 0:
        return 0.0
    if weights is None:
        return _middle(values, len(values))
    order = values.argsort()
    totals = weights[among][order].cumsum()
    return values[order[totals.searchsorted(totals[-1] / 2)]]


def _middle(values: np.ndarray, count: int) -> Any:
    """The median of each row's `count` least values. `np.median` partitions several times, which is far slower."""
    half = count // 2
    values.partition(half)
    return values[..., half] if count % 2 else values[..., :half].max(-1) / 2 + values[..., half] / 2


# The heuristic reads values, so `torch.compile` and `torch.func` are shown it as one operation on a batch of sets.


def _of_their_shape(points: Tensor, weights: Tensor | None) -> Tensor:
    return points.new_empty(points.shape[:-2], dtype=torch.float64, device="cpu")


def _over_a_batch(info: Any, dims: tuple[int | None, ...], *arguments: Tensor | None) -> tuple[Tensor, int]:
    batched = [
        part if part is None else part.expand(info.batch_size, *part.shape) if dim is None else part.movedim(dim, 0)
        for part, dim in zip(arguments, dims, strict=True)
    ]
    return torch.ops.torchquant.median_lengthscales(*batched), 0


_OPERATION = "torchquant::median_lengthscales"
if not hasattr(torch.ops.torchquant, "median_lengthscales"):  # as it has if this module is imported again
    torch.library.define(_OPERATION, "(Tensor points, Tensor? weights) -> Tensor")
    torch.library.impl(_OPERATION, "default", _median_lengthscales)
    torch.library.register_fake(_OPERATION, _of_their_shape)
    torch.library.register_vmap(_OPERATION, _over_a_batch)


def as_lengthscale(value: Any) -> Tensor:
    if isinstance(value, str):
        raise ValueError(f'lengthscale must be "median", a number, a vector or a matrix, not {value!r}')
    lengthscale = as_tensor(value, "lengthscale")
    if not lengthscale.requires_grad and not isinstance(value, torch.nn.Parameter):
        lengthscale = widen(lengthscale).clone()
    check_lengthscale(lengthscale)
    return lengthscale


def check_lengthscale(lengthscale: Tensor, dimension: int | None = None, *, may_wait: bool = True) -> None:
    shape = list(lengthscale.shape)
    if len(shape) > 2 or shape[:1] != shape[-1:] or lengthscale.numel() == 0:
        raise ValueError(f"lengthscale has shape {shape}; pass a number, a [d] vector or a [d, d] matrix")
    if dimension is not None and shape and shape != [1] and shape[0] != dimension:
        raise ValueError(
            f"lengthscale has shape {shape} but the points have dimension {dimension}; "
            f"pass a number, a [{dimension}] vector or a [{dimension}, {dimension}] matrix"
        )
    if values_are_hidden() or not (may_wait or lengthscale.is_cpu):
        return
    values = lengthscale.detach().cpu()
    # Every call of a loss comes here, and Python compares one number much more quickly than torch does.
    if not (0 < values.item() < math.inf if values.ndim == 0 else _is_allowed(values)):
        raise ValueError(f"lengthscale must be positive and finite, not {values.tolist()}")
    if values.ndim == 2 and torch.linalg.inv_ex(widen(values)).info != 0:
        raise ValueError("lengthscale is a singular matrix; pass an invertible one, such as a Cholesky factor")


def _is_allowed(values: Tensor) -> bool:
    return bool(values.isfinite().all() and (values.ndim == 2 or (values > 0).all()))


def divide(vectors: Tensor, lengthscale: Tensor, *, transposed: bool = False) -> Tensor:
    """L⁻¹v, or L⁻ᵀv, along the last dimension of `vectors`."""
    if lengthscale.ndim != 2:
        return vectors / _as_operand(lengthscale, vectors)
    inverse = inverse_of(lengthscale).to(vectors)
    return vectors @ (inverse if transposed else inverse.T)


def metric_trace(lengthscale: Tensor, like: Tensor) -> Tensor:
    """tr (LLᵀ)⁻¹ for points like `like`."""
    if lengthscale.ndim > 2:
        return like.shape[-1] * _as_operand(lengthscale, like).pow(-2)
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
