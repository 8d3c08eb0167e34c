"""The rounded copy of the candidates, and how far each is from its original in the kernel's Hilbert space."""

import math
import os
import tempfile
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy import ndarray

from torchquant._native.lanes import LANES, NARROW_LANES, aligned_empty
from torchquant._native.threads import for_each
from torchquant._support.tiles import rounded_up, tiles
from torchquant.engine.fused.evaluator import FusedEvaluator
from torchquant.engine.fused.sweeps import GROUP, interleave
from torchquant.engine.screening import passes

# Within these limits, no product in the screening pass leaves float32's range.
_RANGE = 1e7  # of lengthscales and the kernel's other settings, either side of one, and of coordinates in lengthscales
_LARGEST_SCORE = 1e12
# One group's point is put into another group's units, so their scales may differ only by these factors.
_SCALE_RATIO = 2**22
_SCORE_SCALE_RATIO = 2**28

_TILE_VALUES = 2**17  # so that a tile's three copies stay in the caches, and threads seldom wait for the GIL


class RoundedCopy:
    """`sizes` holds ‖k(x, ·) − k(x̃, ·)‖ and a bound on √k(x̃, x̃) for each candidate, and `group_sizes` their maxima."""

    def __init__(self, evaluator: FusedEvaluator, count: int, on_disk: bool, rounding: float) -> None:
        """`rounding` is the relative error of a float64 kernel value."""
        self._evaluator = evaluator
        self._rounding = rounding
        features = evaluator.features
        groups = rounded_up(count, GROUP) // GROUP
        shape = (groups, passes.BLOCKS, features.width // 2, NARROW_LANES)
        self.words = _on_disk(shape, np.int32) if on_disk else aligned_empty(*shape, dtype=np.int32)
        self.scales = np.empty((groups, features.width), np.float32)
        self.sizes = np.zeros((groups * GROUP, 2), np.float32)
        self.group_sizes = np.zeros((groups, 2), np.float32)

        self.isotropic = all(np.ptp(features.metric[term["start"] :][: term["size"]]) == 0 for term in features.table)
        settings = np.concatenate(
            [np.sqrt(features.metric), features.table["scale"], 1 + abs(features.table["parameter"])]
        )
        self.fits_float32 = bool(((settings > 1 / _RANGE) & (settings < _RANGE)).all())
        self._count = count

    def fill(self, read: Callable[[ndarray], ndarray]) -> ndarray:
        """Round the features that `read` gives for some places. Returns ½k(x, x) in float32, padded with infinity."""
        halves = aligned_empty(len(self.sizes), dtype=np.float32)
        if self.fits_float32:
            rows_each = rounded_up(_TILE_VALUES // self.scales.shape[1] + 1, GROUP)
            for_each(partial(self._fill_tile, read, halves), list(tiles(self._count, 1, rows_each)))
            self.fits_float32 = self._features_fit()
        if not self.fits_float32:
            halves[:] = 0
        halves[self._count :] = math.inf
        return halves

    def _features_fit(self) -> bool:
        features = self._evaluator.features
        is_score = np.concatenate([np.repeat([False, True], size) for size in features.table["size"]])
        largest, smallest = self.scales.max(0).astype(float), self.scales.min(0).astype(float)
        in_range = 2**31 * largest < np.where(is_score, _LARGEST_SCORE, _RANGE / np.sqrt(features.metric))
        alike = largest < smallest * np.where(is_score, _SCORE_SCALE_RATIO, _SCALE_RATIO)
        return bool((in_range & alike).all())

    def _fill_tile(self, read: Callable[[ndarray], ndarray], halves: ndarray, tile: slice) -> None:
        features = read(np.arange(tile.start, tile.stop))
        groups = slice(tile.start // GROUP, rounded_up(tile.stop, GROUP) // GROUP)
        padded = slice(tile.start, groups.stop * GROUP)
        exact, rounded = aligned_empty(2, (padded.stop - padded.start) // LANES, features.shape[1], LANES)
        exact[len(features) // LANES :] = 0
        interleave(features, exact)
        kernel = self._evaluator.features.table, self._evaluator.features.metric, self.isotropic
        passes.round_groups(*kernel, exact, self.words[groups], self.scales[groups], rounded)
        values = [self._evaluator.matched(*pair) for pair in ((exact, exact), (exact, rounded), (rounded, rounded))]
        passes.measure(*values, self._rounding, halves[padded], self.sizes[padded], self.group_sizes[groups])


def _on_disk(shape: tuple[int, ...], dtype: Any) -> ndarray:
    """An array in a nameless temporary file, which the system pages in and out like the user's own."""
    with tempfile.TemporaryFile() as file:
        if hasattr(os, "posix_fallocate"):  # so that a full disk is an error now, and not a crash later
            os.posix_fallocate(file.fileno(), 0, math.prod(shape) * np.dtype(dtype).itemsize)
        return np.asarray(np.memmap(file, dtype, "w+", shape=shape))
