"""More probes, made from those that there are."""

import torch
from torch import Tensor

from torchquant._support.private_apis import tree_map_only
from torchquant.networks.rows import count_rows, map_rows
from torchquant.networks.running.arguments import Call, tensors_in

NOISE = 0.8  # the most, in deviations of each feature. Most new probes get far less.


def is_continuous(values: Tensor) -> bool:
    """Tokens are integers. A mask may be of floats, but it has two values at most."""
    if not values.is_floating_point() or values.numel() == 0 or not values.isfinite().all():
        return False
    return bool(((values > values.min()) & (values < values.max())).any())


def can_widen(call: Call) -> bool:
    return any(map(is_continuous, tensors_in(call)))


def blended(call: Call, count: int, generator: torch.Generator) -> Call:
    """`count` examples, each moved up to half way to another and then jittered. It keeps its own tokens and masks."""
    own, other = torch.randint(count_rows(call), (2, count), generator=generator, device="cpu")
    share, level = torch.rand(2, count, generator=generator, device="cpu")

    def blend(values: Tensor) -> Tensor:
        if not is_continuous(values):
            return values[own]
        per_row = (count,) + (1,) * (values.ndim - 1)
        between = values[own].lerp(values[other], (share / 2).view(per_row).to(values))
        return _jitter(between, values.std(0, correction=0), level.view(per_row).to(values), generator)

    return map_rows(call, blend)


def jittered(call: Call, generator: torch.Generator) -> Call:
    """For a call whose rows are not separate examples, and so cannot be blended."""
    level = torch.rand((), generator=generator, device="cpu")

    def jitter(values: Tensor) -> Tensor:
        if not is_continuous(values):
            return values
        deviations = values.reshape(-1, values.shape[-1] if values.ndim > 1 else 1).std(0, correction=0)
        return _jitter(values, deviations, level.to(values), generator)

    return tree_map_only(Tensor, jitter, call)


def _jitter(values: Tensor, deviations: Tensor, level: Tensor, generator: torch.Generator) -> Tensor:
    noise = torch.randn(values.shape, generator=generator, device="cpu").to(values)
    return noise.mul_(NOISE * level.square()).mul_(deviations).add_(values)
