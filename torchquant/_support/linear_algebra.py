"""Matrix products of tall arrays on the CPU, in blocks that skip needless work and bound the memory."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchquant._support.tiles import TILE_ELEMENTS, tiles

_BLOCK = 96  # columns: enough to keep BLAS busy


def column_products(array: Tensor) -> Tensor:
    """`array.T @ array`. Torch does not use the symmetry, so the products below the diagonal are mostly skipped."""
    products = array.new_empty(array.shape[1], array.shape[1])
    for block in tiles(array.shape[1], 1, _BLOCK):
        rest = slice(block.start, None)
        products[block, rest] = upper = array[:, block].T @ array[:, rest]
        products[rest, block] = upper.T
    return products


def whitened_blocks(rows: Tensor, covariance: Tensor, centre: Tensor | None = None) -> Iterator[Tensor]:
    """`(rows − centre) @ L⁻ᵀ` for the Cholesky factor L, in blocks of columns, which skip most of its zeros."""
    identity = torch.eye(len(covariance), dtype=covariance.dtype)
    inverse = torch.linalg.solve_triangular(torch.linalg.cholesky(covariance), identity, upper=False)
    for block in tiles(len(inverse), 1, _BLOCK):
        white = rows[:, : block.stop] @ inverse[block, : block.stop].T
        yield white if centre is None else white.sub_(inverse[block] @ centre)


def nearest_rows(rows: Tensor, others: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The `[n, count]` distances from each row to its nearest `others`, and their places. Both should be centred."""
    # A row's own length changes no order, so it is added only to the few that are kept.
    terms, found = torch.cat([-2 * others, others.square().sum(1, keepdim=True)], dim=1), []
    row_tiles = list(tiles(len(rows), len(others), 2 * TILE_ELEMENTS))
    space = rows.new_empty(row_tiles[0].stop, len(others))
    for tile in row_tiles:
        padded = torch.nn.functional.pad(rows[tile], (0, 1), value=1)
        partial = torch.mm(padded, terms.T, out=space[: len(padded)])
        found.append(partial.min(1, keepdim=True) if count == 1 else partial.topk(count, largest=False))
    squares, places = map(torch.cat, zip(*found, strict=True))
    return squares.add_(torch.einsum("ij,ij->i", rows, rows)[:, None]).clamp_min_(0).sqrt_(), places
