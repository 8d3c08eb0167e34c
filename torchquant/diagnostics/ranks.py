"""Ranks, which no change of units or offset alters."""

import numpy as np
import torch
from torch import Tensor

from torchquant._support.columns import sort_rows


def possible_ranks(count: int) -> Tensor:
    """1, 1.5, 2, …, `count`: tied values share their mean rank, which may be a half."""
    return 1 + torch.arange(2 * count - 1, dtype=torch.float64, device="cpu") / 2


def average_ranks(rows: Tensor, table: Tensor | None = None) -> Tensor:
    """Each value's rank in its row of a `[k, n]` CPU tensor, or the rank's entry in a table over `possible_ranks`."""
    count = rows.shape[1]
    table = possible_ranks(count) if table is None else table
    values, order = sort_rows(rows)
    ordered = values.numpy()
    entries = table[::2].repeat(len(rows), 1)
    # Most rows have few ties, so only the ties are visited. Each is the flat position of a value that equals the next.
    ties = np.flatnonzero(np.pad(ordered[:, 1:] == ordered[:, :-1], ((0, 0), (0, 1))))
    begins = np.diff(ties, prepend=-2) > 1
    first, last = ties[begins] % count, ties[np.roll(begins, -1)] % count + 1
    entries.numpy().put([ties, ties + 1], table.numpy()[first + last][begins.cumsum() - 1])
    return torch.empty_like(entries).scatter_(1, order, entries)
