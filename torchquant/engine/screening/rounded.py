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
_RANGE = 1e7
_SCALE_RATIO = 2**22  # between groups, so that one group's point can be squared in another's units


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

        self.isotropic = all(np.ptp(features.metric[term["start"] :][: term["size"]]) == 0 for term in features.table)
        settings = np.concatenate(
            [np.sqrt(features.metric), features.table["scale"], 1 + abs(features.table["parameter"])]
        )
        self.fits_float32 = bool(((settings > 1 / _RANGE) & (settings < _RANGE)).all())
        self._spaces: list[ndarray] = []

    def fill(self, tile: slice, features: ndarray) -> ndarray:
        """Round a tile that starts a group, and return its exact k(x, x). No tile may be longer than the first."""
        groups = slice(tile.start // GROUP, rounded_up(tile.stop, GROUP) // GROUP)
        count = len(features)
        padded = rounded_up(count, GROUP)
        self._spaces = self._spaces or [self._evaluator.allocate(padded) for _ in range(2)]
        exact, rounded = (space[: padded // LANES] for space in self._spaces)
        exact[count // LANES :] = 0
        interleave(features, exact)
        by_group = (-1, GROUP // LANES, *exact.shape[1:])
        kernel = self._evaluator.features.table, self._evaluator.features.metric, self.isotropic
        loops.round_groups(
            *kernel, exact.reshape(by_group), self.words[groups], self.scales[groups], rounded.reshape(by_group)
        )

        pairs = (exact, exact), (exact, rounded), (rounded, rounded)
        at_exact, between, at_rounded = (self._evaluator.matched(*pair) for pair in pairs)
        loops.measure(at_exact, between, at_rounded, self._rounding, self.sizes[tile.start :], self.group_sizes[groups])
        return at_exact[:count]

    def finish(self) -> None:
        """Once every tile is filled, see whether the features are in range too."""
        self._spaces = []
        largest, smallest = self.scales.max(0).astype(float), self.scales.min(0).astype(float)
        self.fits_float32 &= bool(((largest * 2**31 < _RANGE) & (largest < _SCALE_RATIO * smallest)).all())


def _on_disk(shape: tuple[int, ...], dtype: Any) -> ndarray:
    """An array in a nameless temporary file, which the system pages in and out like the user's own."""
    with tempfile.TemporaryFile() as file:
        if hasattr(os, "posix_fallocate"):  # so that a full disk is an error now, and not a crash later
            os.posix_fallocate(file.fileno(), 0, math.prod(shape) * np.dtype(dtype).itemsize)
        return np.asarray(np.memmap(file, dtype, "w+", shape=shape))
