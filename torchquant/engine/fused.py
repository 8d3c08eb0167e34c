"""Kernel sums in fused, vectorised, threaded loops, for the built-in kernels on the CPU."""

import numpy as np
import torch
from torch import Tensor

from torchquant.engine import loops
from torchquant.engine.features import Features
from torchquant.engine.lanes import LANES
from torchquant.engine.loops import GROUP
from torchquant.engine.threads import in_parallel
from torchquant.engine.tiled import TiledEvaluator
from torchquant.inputs import tiles
from torchquant.kernels import Kernel
from torchquant.kernels.terms import Term

_PROFILE_WORK = 12  # a profile costs about as much as this many columns
_CACHED_ELEMENTS = 2**16  # of the points that every block meets, so that they stay in a core's own cache


class FusedEvaluator(TiledEvaluator):
    """Gives the tiled evaluator's results, and hands back to it when gradients are wanted."""

    def __init__(self, kernel: Kernel, typical_row: Tensor, terms: list[Term]) -> None:
        super().__init__(kernel, typical_row)
        self.features = Features(terms, typical_row)
        self._program = self.features.table, self.features.metric
        self._work = self.features.width + _PROFILE_WORK * len(terms)

    def matrix(self, rows: Tensor, others: Tensor) -> Tensor:
        if self._differentiated(rows, others):
            return super().matrix(rows, others)
        blocks = self._packed(others).numpy()
        out = np.empty((len(rows), len(blocks) * LANES))
        work = out.shape[1] * self._work
        in_parallel(loops.fill_matrix, len(rows), work, *self._program, blocks, self.features(rows), out)
        return torch.from_numpy(out[:, : len(others)])

    def sums(self, rows: Tensor, others: Tensor, weights: Tensor) -> Tensor:
        if self._differentiated(rows, others, weights):
            return super().sums(rows, others, weights)
        totals = rows.new_zeros(padded(len(rows)))
        self.sweep(self._packed(rows), others, weights, totals, totals, 0.0)
        return totals[: len(rows)]

    def allocate(self, count: int, like: Tensor) -> Tensor:
        blocks = like.new_empty(-(-count // LANES), self.features.width, LANES)
        blocks[-1] = 0
        return blocks

    def pack(self, rows: Tensor, packed: Tensor, offset: int) -> None:
        for tile in tiles(len(rows), self.features.width, _CACHED_ELEMENTS):
            loops.interleave(self.features(rows[tile]), packed.numpy(), offset + tile.start)

    def sweep(
        self, packed: Tensor, others: Tensor, weights: Tensor, totals: Tensor, slopes: Tensor, factor: float
    ) -> np.ndarray:
        lowest = np.empty(len(totals) // GROUP)
        state = totals.numpy(), slopes.numpy(), float(factor), lowest
        factors = np.ascontiguousarray(weights.numpy(force=True))
        for tile in tiles(max(1, len(others)), self.features.width, _CACHED_ELEMENTS):
            points = self.features(others[tile])
            work = GROUP * max(1, len(points)) * self._work
            in_parallel(loops.sweep, len(lowest), work, *self._program, packed.numpy(), points, factors[tile], *state)
        return lowest

    def _packed(self, rows: Tensor) -> Tensor:
        blocks = self.allocate(len(rows), rows)
        self.pack(rows, blocks, 0)
        return blocks


def padded(count: int) -> int:
    """`count`, rounded up to whole groups."""
    return -(-count // GROUP) * GROUP


def evaluator_for(kernel: Kernel, typical_row: Tensor) -> TiledEvaluator:
    """The quickest evaluator of a resolved kernel on rows like `typical_row`."""
    terms = kernel._terms() if typical_row.device.type == "cpu" else None
    return TiledEvaluator(kernel, typical_row) if terms is None else FusedEvaluator(kernel, typical_row, terms)
