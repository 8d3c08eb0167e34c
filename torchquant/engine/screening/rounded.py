"""The rounded copy of the candidates, and how far each is from its original in the kernel's Hilbert space."""

import math
import os
import tempfile
from typing import Any

import numpy as np
from numpy import ndarray

from torchquant._native.lanes import LANES, NARROW_LANES, aligned_empty
from torchquant._support.tiles import rounded_up
from torchquant.engine.fused.evaluator import FusedEvaluator
from torchquant.engine.fused.loops import GROUP, interleave
from torchquant.engine.screening import loops

# While lengthscales, scales and features are within this factor of one, no product of them leaves float32's range.
_RANGE = 1e9
_ROUNDED_UP = 1.001  # covers storing a bound in float32, and products of two errors


class RoundedCopy:
    """`sizes` holds ‖k(x, ·) − k(x̃, ·)‖ and a bound on √k(x̃, x̃) for each candidate, and `group_sizes` their maxima."""

    def __init__(self, evaluator: FusedEvaluator, count: int, on_disk: bool, rounding: float) -> None:
        """`rounding` is the relative error of a float64 kernel value."""
        self._evaluator = evaluator
        self._rounding = rounding
        features = evaluator.features
        groups = rounded_up(count, GROUP) // GROUP
        shape = (groups, loops.BLOCKS, features.width // 2, NARROW_LANES)
        self.words = _on_disk(shape, np.int32) if on_disk else aligned_empty(*shape, dtype=np.int32)
        self.scales = np.empty((groups, features.width), np.float32)
        self.sizes = np.zeros((groups * GROUP, 2), np.float32)
        self.group_sizes = np.zeros((groups, 2), np.float32)

        settings = np.concatenate(
            [np.sqrt(features.metric), features.table["scale"], 1 + abs(features.table["parameter"])]
        )
        self.fits_float32 = bool(settings.min() > 1 / _RANGE and settings.max() < _RANGE)
        # A coordinate's gap is multiplied by the metric, and a score is not.
        self._limits = np.full(features.width, _RANGE)
        for term in features.table:
            coordinates = slice(term["start"], term["start"] + term["size"])
            self._limits[coordinates] /= np.maximum(1, features.metric[coordinates])

    def fill(self, tile: slice, features: ndarray) -> ndarray:
        """Round a tile that starts a group, and return its exact k(x, x)."""
        groups = slice(tile.start // GROUP, rounded_up(tile.stop, GROUP) // GROUP)
        count = len(features)
        exact, rounded = aligned_empty(2, rounded_up(count, GROUP) // LANES, features.shape[1], LANES)
        exact[count // LANES :] = 0
        interleave(features, exact)
        by_group = (-1, GROUP // LANES, *exact.shape[1:])
        words, scales = self.words[groups], self.scales[groups]
        loops.round_groups(
            self._evaluator.features.table, exact.reshape(by_group), words, scales, rounded.reshape(by_group)
        )
        self.fits_float32 &= bool((scales.max(0) < self._limits / 2**31).all())

        at_exact = self._evaluator.matched(exact, exact)[:count]
        if self.fits_float32:
            between = self._evaluator.matched(exact, rounded)[:count]
            at_rounded = self._evaluator.matched(rounded, rounded)[:count]
            squared_radii = abs(at_exact - 2 * between + at_rounded) + self._rounding * (at_exact + at_rounded)
            for column, squares in enumerate((squared_radii, np.maximum(at_exact, at_rounded))):
                sizes = _ROUNDED_UP * np.sqrt(squares)
                self.sizes[tile, column] = sizes
                self.group_sizes[groups, column] = np.maximum.reduceat(sizes, np.arange(0, count, GROUP))
        return at_exact


def _on_disk(shape: tuple[int, ...], dtype: Any) -> ndarray:
    """An array in a nameless temporary file, which the system pages in and out like the user's own."""
    with tempfile.TemporaryFile() as file:
        if hasattr(os, "posix_fallocate"):  # so that a full disk is an error now, and not a crash later
            os.posix_fallocate(file.fileno(), 0, math.prod(shape) * np.dtype(dtype).itemsize)
        return np.asarray(np.memmap(file, dtype, "w+", shape=shape))
