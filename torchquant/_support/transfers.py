"""Bringing values from an accelerator. The host must wait for its whole queue each time, so they come together."""

from collections.abc import Sequence

import torch
from torch import Tensor


def fetched(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Tensors of any shapes and dtypes, on the CPU, for one wait. Those that are there already are not copied."""
    remote = [tensor for tensor in tensors if not tensor.is_cpu]
    if len(remote) < 2:
        return [tensor.cpu() for tensor in tensors]
    parts = [bytes_of(tensor).to(remote[0].device) for tensor in remote]
    arrived = iter(torch.cat(parts).cpu().split([len(part) for part in parts]))
    # Each is cloned, since it may not start at a multiple of its own element size.
    return [t if t.is_cpu else next(arrived).clone().view(t.dtype).view(t.shape) for t in tensors]


def bytes_of(tensor: Tensor) -> Tensor:
    """A tensor's elements as a vector of bytes, which is a view if they are contiguous."""
    flat = tensor.detach().contiguous()
    # A tensor of one element counts as contiguous whatever its stride, which a change of dtype would refuse.
    return flat.as_strided((flat.numel(),), (1,)).view(torch.uint8)
