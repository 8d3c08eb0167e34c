"""Telling whether tensors on an accelerator have changed, with no second copy there and none sent to the host.

A version counter would not do, since a write through `.data` leaves it alone, and many samplers write that way. So
each block of 32-bit words wᵢ is reduced to Σᵢ rᵢ wᵢ mod 2⁶⁴, for fixed random rᵢ. That sum is exact in any order, and a
change leaves it the same with a chance of at most 2⁻³³.
"""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torchquant._support.tiles import concatenated, tile_elements, tiles
from torchquant._support.transfers import bytes_of, fetched

_BLOCK = 2**14  # words


class Fingerprint(NamedTuple):
    dtype: torch.dtype
    shape: torch.Size
    sums: list[int]


def fingerprints(state: Mapping[str, Tensor]) -> dict[str, Fingerprint]:
    """A fingerprint of each ordinary tensor. Sparse tensors and subclasses have none, as their bytes are elsewhere."""
    state = {name: tensor for name, tensor in state.items() if _is_ordinary(tensor)}
    if not state:
        return {}
    generator = torch.Generator("cpu").manual_seed(0)
    on_host = torch.empty(_BLOCK, dtype=torch.int64, device="cpu").random_(-(2**63), None, generator=generator)
    multipliers = {device: on_host.to(device) for device in {tensor.device for tensor in state.values()}}
    sums = fetched([_block_sums(tensor, multipliers[tensor.device]) for tensor in state.values()])
    return {
        name: Fingerprint(tensor.dtype, tensor.shape, own.tolist())
        for (name, tensor), own in zip(state.items(), sums, strict=True)
    }


def _is_ordinary(tensor: Tensor) -> bool:
    return type(tensor.detach()) is Tensor and tensor.layout == torch.strided and tensor.numel() > 0


def _block_sums(tensor: Tensor, multipliers: Tensor) -> Tensor:
    words = bytes_of(tensor)
    if len(words) % 4 == 0 and words.storage_offset() % 4 == 0:
        words = words.view(torch.int32)
    whole = len(words) // _BLOCK
    blocks, rest = words[: whole * _BLOCK].view(whole, _BLOCK), words[None, whole * _BLOCK :]
    parts = [blocks[tile] for tile in tiles(whole, _BLOCK, tile_elements(tensor.device))]
    sums = [(part * multipliers[: part.shape[1]]).sum(1) for part in [*parts, rest] if part.numel()]
    return concatenated(sums)
