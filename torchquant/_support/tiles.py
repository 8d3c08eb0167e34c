"""Cutting work into pieces of bounded size."""

from collections.abc import Iterator

import torch

TILE_ELEMENTS = 2**18  # 2 MiB of float64: a tile and its temporaries stay in the processor's caches
# 32 MiB of float64. An accelerator takes some microseconds to launch an operation, and would idle on a smaller tile.
DEVICE_TILE_ELEMENTS = 2**22


def tile_elements(device: torch.device) -> int:
    """How many numbers to work on at once."""
    return TILE_ELEMENTS if device.type == "cpu" else DEVICE_TILE_ELEMENTS


def tiles(count: int, width: int, elements: int = TILE_ELEMENTS) -> Iterator[slice]:
    """Cut `count` rows of `width` numbers into slices of about `elements` numbers."""
    step = max(1, elements // max(1, width))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def tiles_of(rows: torch.Tensor) -> Iterator[slice]:
    """Cut `[n, width]` rows into slices that suit their device."""
    return tiles(len(rows), rows.shape[1], tile_elements(rows.device))


def concatenated(parts: list[torch.Tensor]) -> torch.Tensor:
    """The results of all the tiles, with no copy if there is only one."""
    return parts[0] if len(parts) == 1 else torch.cat(parts)


def rounded_up(count: int, step: int) -> int:
    """The first multiple of `step` that is at least `count`."""
    return -(-count // step) * step
