"""Running sums over a packed copy of the candidates."""

import numpy as np
from numpy import ndarray

from torchquant._native.lanes import LANES
from torchquant.engine.fused import loops
from torchquant.engine.fused.evaluator import FusedEvaluator, Standings, blocks_of
from torchquant.engine.sums import Changes, Sums
from torchquant.engine.ties import Least


class FusedSums(Sums):
    """One compiled pass both updates the sums and finds their minimum."""

    _alignment = loops.GROUP
    _evaluator: FusedEvaluator

    def _prepare(self) -> None:
        totals = self.totals.numpy()
        kernel_means = np.zeros_like(totals)
        kernel_means[: len(self._runs)] = self._kernel_means.numpy()
        self._standings = Standings.of(totals, kernel_means, self.excluded.numpy())
        self._blocks = self._evaluator.allocate(len(self._runs))
        for tile in self._tiles:
            blocks = self._blocks[blocks_of(tile)]
            self._evaluator.pack(self._runs.rows(tile), blocks)
            diagonal = self._evaluator.matched(blocks, blocks)
            totals[tile] = diagonal[: tile.stop - tile.start] / 2

    def least(self, changes: Changes, count: int) -> Least:
        copies = np.fromiter(changes.values(), float)
        self._evaluator.sweep(self._blocks, None, self._features_of(changes), copies, count, self._standings)
        return Least(*loops.first_least(float(count), *self._standings))

    def _features_of(self, changes: Changes) -> ndarray:
        if self._pool.sharded and changes:  # they may be on another rank
            return self._evaluator.features(self._rows_of(changes))
        features = np.empty((len(changes), self._blocks.shape[1]))
        for row, index in enumerate(changes):
            block, lane = divmod(self._runs.place(index), LANES)
            features[row] = self._blocks[block, :, lane]
        return features
