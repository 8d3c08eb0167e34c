"""The copies on either side of the compiled loops, made by NumPy so that torch's threads stay asleep.

Once woken, those threads spin for some milliseconds, and the loops' own threads then get only a part of each core.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchquant._support.fallbacks import Attempt

_TORCH_GRAIN = 2**15  # elements, up to which torch keeps to one thread


def joined(sets: list[Tensor]) -> Tensor:
    """A copy of `[..., n, width]` sets, end to end."""
    is_small = all(rows.numel() <= _TORCH_GRAIN for rows in sets)
    return torch.cat(sets, dim=-2) if is_small or not sets[0].is_cpu else _Joined.apply(*sets)


def times(factors: Tensor, rows: Tensor) -> Tensor:
    """Each row times its factor. Neither may need a gradient."""
    factors = factors.to(rows.dtype).unsqueeze(-1)
    if rows.is_cpu and rows.numel() > _TORCH_GRAIN:
        # A backward pass may be batched or traced, and NumPy cannot then read its tensors.
        with Attempt("scaling a gradient", "torch", RuntimeError, TypeError), np.errstate(all="ignore"):
            return torch.from_numpy(factors.numpy() * rows.numpy())
    return factors * rows


class _Joined(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *sets: Tensor) -> Tensor:
        ctx.counts = [rows.shape[-2] for rows in sets]
        return torch.from_numpy(np.concatenate([rows.numpy(force=True) for rows in sets], axis=-2))

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, ...]:
        return upstream.split(ctx.counts, dim=-2)
