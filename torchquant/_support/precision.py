"""The dtypes in which arithmetic is done, and the centre about which it rounds least."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

import numpy as np
import torch
from torch import Tensor

from torchquant._support.private_apis import is_inside_transform


def wide_dtype(device: torch.device) -> torch.dtype:
    """The dtype of running sums on this device."""
    return torch.float32 if device.type == "mps" else torch.float64


def widen(values: Tensor) -> Tensor:
    return values.to(wide_dtype(values.device))


def moved(values: Tensor, device: torch.device) -> Tensor:
    """`values` on a device. MPS refuses float64, so such values are narrowed first."""
    return _narrowed_for(values, device).to(device)


def ready_for(convert: Callable[[Tensor], Tensor], buffer: Tensor) -> Tensor:
    """A module's buffer, in a dtype that can go wherever `Module.to` is about to `convert` it."""
    destination = convert(buffer.new_empty(0, dtype=torch.float32)).device
    return _narrowed_for(buffer, destination)


def _narrowed_for(values: Tensor, device: torch.device) -> Tensor:
    return values.to(wide_dtype(device)) if values.dtype == torch.float64 else values


def floating(values: Tensor) -> Tensor:
    """Promote integers and half precision to a dtype that arithmetic can trust."""
    if not values.is_floating_point():
        return widen(values)
    return values if values.element_size() >= 4 else values.float()


def centre_of(points: Tensor) -> Tensor:
    """The lower median of each column of `[n, d]` points, as a constant. An outlier does not carry it off."""
    points, middle = points.detach(), (len(points) - 1) // 2
    if points.device.type != "cpu" or is_inside_transform(points):
        return points.sort(0).values[middle]  # CUDA may refuse `median` once deterministic algorithms are asked for
    return torch.from_numpy(np.partition(points.numpy(force=True), middle, axis=0)[middle].copy())  # quicker than torch


def autocast_dtype(device: torch.device) -> torch.dtype | None:
    """The dtype in which autocast now runs matrix products on this device, or `None` if it is off."""
    if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
        return torch.get_autocast_dtype(device.type)
    return None


def without_autocast(device: torch.device) -> AbstractContextManager[object]:
    return nullcontext() if autocast_dtype(device) is None else torch.autocast(device.type, enabled=False)


def average(weights: Tensor, values: Tensor) -> Tensor:
    """Σᵢ wᵢ vᵢ over the first dimension. Unlike a matrix product, autocast leaves it in the values' precision."""
    return (weights.to(values).view(-1, *[1] * (values.ndim - 1)) * values).sum(0)
