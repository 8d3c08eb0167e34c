"""The dtypes in which arithmetic is done."""

from collections.abc import Callable

import torch
from torch import Tensor


def wide_dtype(device: torch.device) -> torch.dtype:
    """The dtype of running sums on this device."""
    return torch.float32 if device.type == "mps" else torch.float64


def widen(values: Tensor) -> Tensor:
    return values.to(wide_dtype(values.device))


def moved(values: Tensor, device: torch.device) -> Tensor:
    """`values` on a device. MPS refuses float64, so that is narrowed before it leaves."""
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
