"""The dtypes in which arithmetic is done."""

import torch
from torch import Tensor


def wide_dtype(device: torch.device) -> torch.dtype:
    """The dtype of running sums on this device."""
    return torch.float32 if device.type == "mps" else torch.float64


def widen(values: Tensor) -> Tensor:
    return values.to(wide_dtype(values.device))


def floating(values: Tensor) -> Tensor:
    """Promote integers and half precision to a dtype that arithmetic can trust."""
    if not values.is_floating_point():
        return widen(values)
    return values if values.element_size() >= 4 else values.float()
