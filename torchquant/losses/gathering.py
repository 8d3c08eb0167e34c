"""Every rank's points joined, so that each rank finds the loss of them all.

A rank's points then get the sum of all the ranks' gradients, and so DDP's average is the gradient of one process.
"""

from typing import Any

import torch
from torch import Tensor

from torchquant.engine.distributed.ranks import Ranks
from torchquant.losses.sets import Sets

_EXACT = 2**50  # Float64 holds every integer up to this.


def gathered(sets: Sets, ranks: Ranks, name: str) -> Sets:
    """The ranks' sets end to end, in rank order. A rank may have any number of points, or none."""
    points, weights = sets
    # Gradients are exchanged too, so a rank that wanted none would leave the others waiting.
    wanted = [torch.is_grad_enabled() and part is not None and part.requires_grad for part in sets]
    layout = (*points.shape[:-2], points.shape[-1], points.element_size(), *wanted)
    counts, layouts, weighted = ranks.headers(points.shape[-2], hash(layout) % _EXACT, weights is not None).long().T
    if len(layouts.unique()) > 1:
        raise ValueError(
            f"{name} differs between the ranks in more than its number of points; give every rank the same leading "
            "dimensions, d and dtype, and let all of them need a gradient or none"
        )
    padding = int(counts[: ranks.rank].sum()), int(counts[ranks.rank + 1 :].sum())
    joined = _SumOverRanks.apply(torch.nn.functional.pad(points, (0, 0, *padding)), ranks)
    if not weighted.any():
        return Sets(joined, None)
    if weights is None:
        raise ValueError(f"{name} has weights on some ranks alone; pass them on all")
    return Sets(joined, _SumOverRanks.apply(torch.nn.functional.pad(weights, padding), ranks))


class _SumOverRanks(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, ranks: Ranks) -> Tensor:
        ctx.ranks = ranks
        return ranks.total(values.contiguous())

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None]:
        return _SumOverRanks.apply(upstream, ctx.ranks), None
