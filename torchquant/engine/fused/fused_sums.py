"""Running sums over a packed copy of the candidates."""

import math
from collections.abc import Mapping
from functools import cache, partial

import numpy as np
import torch
from numpy import ndarray

from torchquant._native.lanes import LANES
from torchquant._support.tiles import tiles
from torchquant.engine.fused import sweeps
from torchquant.engine.fused.evaluator import FusedEvaluator, Standings, TabulatedEvaluator, blocks_of
from torchquant.engine.kernel_columns import KernelColumns
from torchquant.engine.repeats import MergedRows
from torchquant.engine.sums import Changes, Sums
from torchquant.engine.ties import NOTHING, Least


class FusedSums(Sums):
    """One compiled pass both updates the sums and finds their minimum."""

    name = "fused"
    _alignment = sweeps.GROUP
    _evaluator: FusedEvaluator
    _columns: KernelColumns | None = None

    def _prepare(self) -> None:
        totals = self.totals.numpy()
        kernel_means = np.zeros_like(totals)
        kernel_means[: len(self._merged)] = self._kernel_means.numpy()
        self._standings = Standings.of(totals, kernel_means, self.excluded.numpy())
        self._blocks = self._evaluator.allocate(len(self._merged))
        for tile in self._tiles:
            blocks = self._blocks[blocks_of(tile)]
            rows = self._merged.rows(tile)
            self._evaluator.pack(rows, blocks)
            if self._evaluator.tabulated:
                diagonal = self._evaluator.diag(rows).numpy(force=True)
            else:
                diagonal = self._evaluator.matched(blocks, blocks)
            totals[tile] = diagonal[: tile.stop - tile.start] / 2

    def keep_columns(self, held: Mapping[int, int]) -> None:
        if self._columns is None and not self._evaluator.tabulated:
            self._columns = KernelColumns(partial(_column, self._evaluator, self._blocks, self._merged), held)

    def least(self, changes: Changes, count: int) -> Least:
        if self._columns is not None:
            self._columns.add_to(self._standings.totals[: len(self._blocks) * LANES], changes)
            changes = {}
        if isinstance(self._evaluator, TabulatedEvaluator):
            if changes:
                self._add_by_tables(self._evaluator, changes)
            if np.isnan(self._standings.totals).any():  # The user's profile gave NaN, which ranking would pass over.
                return NOTHING._replace(value=math.nan)
            points, copies = np.empty((0, self._blocks.shape[1])), np.empty(0)
        else:
            points, copies = self._features_of(changes), np.fromiter(changes.values(), float)
        self._evaluator.sweep(self._blocks, points, copies, count, self._standings)
        return Least(*sweeps.first_least(float(count), *self._standings))

    def _add_by_tables(self, evaluator: TabulatedEvaluator, changes: Changes) -> None:
        """This is a pass of its own, since a value that the tables miss must not spoil a total."""
        count = len(self._merged)
        copies = np.fromiter(changes.values(), float)
        rows = cache(partial(self._rows_of, changes))
        # With shards, every rank must fetch the rows. All take up the tables at once, so that ties across ranks hold.
        points = evaluator.features(rows()) if self._pool.sharded else self._features_of(changes)
        # Without shards, the tables wait for enough work. A step is seldom the last, so twice its work is expected.
        evaluator.tabulation.expect(math.inf if self._pool.sharded else 2 * count * len(changes))
        sums = evaluator.sums_by_tables(self._blocks, count, points, copies, routine=True)
        missed = np.flatnonzero(np.isnan(sums))
        for tile in tiles(len(missed), self._pool.width):
            candidates = self._pool.local.rows(torch.from_numpy(self._merged.heads(missed[tile])))
            sums[missed[tile]] = evaluator.sums_in_torch(candidates, rows(), torch.from_numpy(copies)).numpy(force=True)
        self._standings.totals[:count] += sums

    def _features_of(self, changes: Changes) -> ndarray:
        if self._pool.sharded and changes:  # the points may be on another rank
            return self._evaluator.features(self._rows_of(changes))
        features = np.empty((len(changes), self._blocks.shape[1]))
        for row, index in enumerate(changes):
            features[row] = _unpacked(self._blocks, self._merged.place(index))
        return features


def _unpacked(blocks: ndarray, place: int) -> ndarray:
    return blocks[place // LANES, :, place % LANES]


def _column(evaluator: FusedEvaluator, blocks: ndarray, merged: MergedRows, index: int) -> ndarray:
    return evaluator.packed_sums(blocks, np.array([_unpacked(blocks, merged.place(index))]), np.ones(1))
