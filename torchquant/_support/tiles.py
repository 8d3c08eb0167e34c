"""Cutting work into pieces of bounded size."""

from collections.abc import Iterator

TILE_ELEMENTS = 2**18  # 2 MiB of float64: a tile and its temporaries stay in the processor's caches


def tiles(count: int, width: int, elements: int = TILE_ELEMENTS) -> Iterator[slice]:
    """Cut `count` rows of `width` numbers into slices of about `elements` numbers."""
    step = max(1, elements // max(1, width))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def rounded_up(count: int, step: int) -> int:
    """The first multiple of `step` that is at least `count`."""
    return -(-count // step) * step
