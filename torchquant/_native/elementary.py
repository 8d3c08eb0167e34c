"""Elementary functions of tensors. In compiled code the same names act on lanes, so one formula serves both."""

from typing import Any

import torch


def exp(x: Any) -> Any:
    """Compiled, this takes only x ≤ 0."""
    return x.exp()


def power(x: Any, exponent: float) -> Any:
    return x**exponent


def sqrt(x: Any) -> Any:
    """A square root whose gradient is zero, not NaN, at zero and below."""
    flat = x <= 0
    return torch.where(flat, 0, torch.where(flat, 1, x).sqrt())


def inverse_sqrt(x: Any) -> Any:
    """For x > 0."""
    return 1.0 / x.sqrt()
