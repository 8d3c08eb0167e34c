"""Running sums that read a quarter of the memory, and choose exactly the same points.

Candidates are rounded to 16 bits, and sums are kept at the rounded x̃. The sum is a function f in the kernel's Hilbert
space, so by Cauchy–Schwarz |f(x) − f(x̃)| ≤ ‖f‖ ‖k(x, ·) − k(x̃, ·)‖. Under a Stein kernel ‖f‖ is count × KSD, which
stays small. The few candidates that this bound cannot rule out are evaluated exactly.
"""

import math
import os
import tempfile
from typing import Any

import numpy as np
import torch
from numpy import ndarray

from torchquant._native.lanes import LANES
from torchquant.engine.fused import loops
from torchquant.engine.fused.evaluator import FusedEvaluator
from torchquant.engine.fused.loops import GROUP, TIE
from torchquant.engine.sums import NOTHING, Changes, Least, Sums, least_of

_EPSILON = float(np.finfo(float).eps)


class ScreenedSums(Sums):
    """For Stein kernels, whose kernel means are zero. `_slopes` holds each candidate's radius ‖k(x, ·) − k(x̃, ·)‖."""

    _evaluator: FusedEvaluator

    def _prepare(self) -> None:
        pool, evaluator, width = self._problem.pool, self._evaluator, self._evaluator.features.width
        shape = (-(-len(self._runs) // LANES), width, LANES)
        self._blocks = _on_disk(shape, np.int16) if pool.mapped else np.empty(shape, np.int16)
        self._scales = _on_disk(shape[:2], np.float32) if pool.mapped else np.empty(shape[:2], np.float32)
        self._state = totals, radii, _ = (
            self._totals.numpy(),
            self._slopes.numpy(),
            np.empty(len(self._totals) // GROUP),
        )
        self._rounding = 16 * (width + 8) * _EPSILON  # of one kernel value, relative to √(k(x, x) k(y, y))
        for tile in self._tiles:
            exact, blocks = evaluator.packed(self._runs.rows(tile)), slice(tile.start // LANES, -(-tile.stop // LANES))
            rounded = np.empty_like(exact)
            loops.round_blocks(exact, self._blocks[blocks], self._scales[blocks], rounded)
            own, across, other = (
                evaluator.matched(*pair)[: tile.stop - tile.start]
                for pair in ((exact, exact), (exact, rounded), (rounded, rounded))
            )
            totals[tile] = own / 2
            radii[tile] = np.sqrt(abs(own - 2 * across + other) + self._rounding * (own + other))
        self._columns = [array if array.dtype == torch.bfloat16 else array.numpy() for array in pool.local.columns()]
        # Every change so far, and what the bound needs to know of them.
        self._points, self._weights = np.empty((0, width)), np.empty(0)
        self._squared_norm = self._total_length = self._confirming = self._sweeping = 0.0

    @property
    def pays(self) -> bool:
        """False once confirming has cost more than the passes, as when very many candidates nearly tie."""
        return self._confirming <= self._sweeping + len(self._runs)

    def handed_to(self, exact: Sums) -> Sums:
        """New exact sums, brought to where these are."""
        for place in self._barred:
            exact.bar(place, True)
        for tile in self._tiles:
            blocks = self._evaluator.packed(self._runs.rows(tile))
            totals = exact._totals.numpy()[tile.start : tile.start + len(blocks) * LANES]
            totals[:] = self._exact(blocks, totals)
        return exact

    def least(self, changes: Changes, count: int) -> Least:
        rows = self._few_rows(np.fromiter(changes, np.int64)) if self._alone else self._changed(changes)[0]
        points, weights = self._evaluator.features(rows), np.fromiter(changes.values(), float)
        norm = self._norm_after(points, weights)
        totals, radii, lowest = self._state
        self._evaluator.sweep(self._blocks, self._scales, points, weights, norm, *self._state)
        floor, _, place = loops.first_least(norm, *self._state)
        if not math.isfinite(floor):
            return NOTHING._replace(value=floor)
        ceiling = totals[place] + norm * radii[place]
        ceiling += 2 * TIE * abs(ceiling)
        places = (np.flatnonzero(lowest <= ceiling)[:, None] * GROUP + np.arange(GROUP)).ravel()
        places = places[totals[places] - norm * radii[places] <= ceiling]
        self._sweeping += len(self._runs)
        if len(places) == 1 and self._alone:  # no rival, here or on another rank
            return Least(ceiling, ceiling, place)
        self._confirming += len(places) * len(self._points)
        blocks = self._evaluator.packed(self._few_rows(self._runs.heads(places)))
        exact = self._exact(blocks, self._evaluator.matched(blocks, blocks) / 2)[: len(places)]
        best = least_of(exact, exact)
        return best._replace(place=int(places[best.place]))

    def _values(self, count: float) -> torch.Tensor:
        return super()._values(np.finfo(float).tiny)  # the radii are no part of the value, but they hold the bars

    def _few_rows(self, indices: ndarray) -> ndarray:
        """Local rows, through NumPy: after a pass has emptied the caches, torch's overhead is as long as the pass."""
        parts = [array[indices] for array in self._columns]
        return np.concatenate([p if isinstance(p, ndarray) else p.float().numpy() for p in parts], 1, dtype=float)

    def _exact(self, blocks: ndarray, start: ndarray | None = None) -> ndarray:
        return self._evaluator.packed_sums(blocks, self._points, self._weights, start)

    def _norm_after(self, points: ndarray, weights: ndarray) -> float:
        """Record some changes, and bound ‖f‖, with room for the rounding in every sum."""
        if len(points):
            blocks = self._evaluator.allocate(len(points))
            loops.interleave(points, blocks)
            before = self._exact(blocks)
            after = self._evaluator.packed_sums(blocks, points, weights, before)
            self._squared_norm += weights @ (before + after)[: len(points)]
            self._total_length += abs(weights) @ np.sqrt(self._evaluator.matched(blocks, blocks)[: len(points)])
            self._points, self._weights = np.concatenate([self._points, points]), np.append(self._weights, weights)
        slack = self._rounding + 4 * len(self._points) * _EPSILON
        norm = math.sqrt(abs(self._squared_norm) + slack * self._total_length**2)
        return norm + slack * self._total_length / math.sqrt(self._rounding) + np.finfo(float).tiny


def _on_disk(shape: tuple[int, ...], dtype: Any) -> ndarray:
    """An array in a nameless temporary file, which the system pages in and out like the user's own."""
    with tempfile.TemporaryFile() as file:
        if hasattr(os, "posix_fallocate"):  # so that a full disk is an error now, and not a crash later
            os.posix_fallocate(file.fileno(), 0, math.prod(shape) * np.dtype(dtype).itemsize)
        return np.asarray(np.memmap(file, dtype, "w+", shape=shape))
