"""Runs of equal rows. A Metropolis chain is mostly repeats, and each run needs only one kernel value."""

from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from torchquant._native.serial import one_thread
from torchquant._support.fallbacks import plain_torch_only
from torchquant._support.tiles import tiles_of
from torchquant.engine.pool import Pool

Places = TypeVar("Places", slice, np.ndarray)

WORTHWHILE = 0.9  # share of rows left, above which merging costs more than it saves


def starts_run(*arrays: Tensor) -> Tensor:
    """Whether each row differs from the one before it in any of the `[n, d]` arrays."""
    starts = torch.ones(len(arrays[0]), dtype=torch.bool, device=arrays[0].device)
    for tile in tiles_of(arrays[0][1:]):
        after = slice(tile.start + 1, tile.stop + 1)
        # One column settles most tiles, but an accelerator would rather read them all than wait for the answer.
        if not starts.is_cpu or (arrays[0][tile, 0] == arrays[0][after, 0]).any():
            differences = [(array[tile] != array[after]).any(1) for array in arrays]
            starts[after] = torch.stack(differences).any(0)
    return starts


class MergedRows:
    """A pool with each run of equal rows merged into one. A run's number is its place."""

    def __init__(self, pool: Pool, may_merge: bool = True) -> None:
        self._pool = pool
        self._edges: np.ndarray | None = None
        self._heads: Tensor | None = None  # on the pool's device
        columns = pool.columns()  # which also computes any scores, all at once
        may_merge = may_merge and not plain_torch_only()
        with one_thread():
            if may_merge and int((starts := starts_run(*columns)).count_nonzero()) < WORTHWHILE * len(pool):
                self._heads = starts.nonzero()[:, 0]
                self._edges = np.append(self._heads.numpy(force=True), len(pool))

    def __len__(self) -> int:
        return len(self._pool) if self._edges is None else len(self._edges) - 1

    def heads(self, places: Places) -> Places | np.ndarray:
        """The index of the first row of each run."""
        return places if self._edges is None else self._edges[:-1][places]

    def firsts_of(self, values: Tensor) -> Tensor:
        """One value for each run, from one for each row."""
        return values if self._heads is None else values[self._heads]

    def rows(self, places: slice | Tensor) -> Tensor:
        return self._pool.rows(places if self._heads is None else self._heads[places])

    def place(self, index: int) -> int:
        return index if self._edges is None else int(self._edges.searchsorted(index, "right")) - 1

    def members(self, place: int) -> range:
        return range(place, place + 1) if self._edges is None else range(self._edges[place], self._edges[place + 1])
