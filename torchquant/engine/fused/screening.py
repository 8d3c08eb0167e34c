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
from torchquant._support.tiles import rounded_up
from torchquant.engine.fused import loops
from torchquant.engine.fused.evaluator import FusedEvaluator, Standings, blocks_of
from torchquant.engine.fused.loops import GROUP
from torchquant.engine.sums import Changes, Sums
from torchquant.engine.ties import NOTHING, Least, least_of, tie_limit

_EPSILON = float(np.finfo(float).eps)


class ScreenedSums(Sums):
    """For Stein kernels, whose kernel means are zero. A total is within ‖f‖ × its error radius of the exact one."""

    _alignment = GROUP
    _evaluator: FusedEvaluator

    def _prepare(self) -> None:
        width = self._evaluator.features.width
        shape = (rounded_up(len(self._runs), LANES) // LANES, width, LANES)
        allocate: Any = _on_disk if self._pool.mapped else np.empty
        self._levels = allocate(shape, np.int16)
        self._scales = allocate(shape[:2], np.float32)
        self._error_radii = np.zeros(len(self.totals))  # ‖k(x, ·) − k(x̃, ·)‖
        self._standings = Standings.of(self.totals.numpy(), self._error_radii, self.excluded.numpy())
        self._sum = _ExactSum(self._evaluator)
        for tile in self._tiles:
            self._round(tile)
        self._columns = [part if part.dtype == torch.bfloat16 else part.numpy() for part in self._pool.local.columns()]
        self._values_swept = 0
        self._values_confirmed = 0

    def _round(self, tile: slice) -> None:
        exact = self._evaluator.packed(self._runs.rows(tile))
        rounded = np.empty_like(exact)
        loops.round_blocks(exact, self._levels[blocks_of(tile)], self._scales[blocks_of(tile)], rounded)
        count = tile.stop - tile.start
        at_exact = self._evaluator.matched(exact, exact)[:count]
        between = self._evaluator.matched(exact, rounded)[:count]
        at_rounded = self._evaluator.matched(rounded, rounded)[:count]
        squared_radii = abs(at_exact - 2 * between + at_rounded) + self._sum.rounding * (at_exact + at_rounded)
        self._error_radii[tile] = np.sqrt(squared_radii)
        self._standings.totals[tile] = at_exact / 2

    @property
    def pays(self) -> bool:
        """False once confirming has cost more than the passes, as when very many candidates nearly tie."""
        return self._values_confirmed <= self._values_swept + len(self._runs)

    def handed_to(self, exact: Sums) -> Sums:
        """New exact sums, brought to where these are."""
        exact.excluded[: len(self._runs)] = self.excluded[: len(self._runs)]
        for tile in self._tiles:
            blocks = self._evaluator.packed(self._runs.rows(tile))
            totals = exact.totals.numpy()[tile]
            start = np.pad(totals, (0, len(blocks) * LANES - len(totals)))
            totals[:] = self._sum.at(blocks, start)[: len(totals)]
        return exact

    def least(self, changes: Changes, count: int) -> Least:
        rows = self._rows_of(changes) if self._pool.sharded else self._few_rows(np.fromiter(changes, np.int64))
        points = self._evaluator.features(rows)
        copies = np.fromiter(changes.values(), float)
        self._sum.add(points, copies)
        norm = self._sum.norm_bound()
        self._evaluator.sweep(self._levels, self._scales, points, copies, norm, self._standings)
        self._values_swept += len(self._runs)
        floor, _, place = loops.first_least(norm, *self._standings)
        if not math.isfinite(floor):
            return NOTHING._replace(value=floor)
        ceiling = self._standings.totals[place] + norm * self._error_radii[place]
        ceiling = tie_limit(ceiling, ceiling)
        contenders = self._places_below(ceiling, norm)
        if len(contenders) == 1 and not self._pool.sharded:  # no rival, here or on another rank
            return Least(ceiling, ceiling, place)
        return self._confirmed(contenders)

    def _places_below(self, ceiling: float, norm: float) -> ndarray:
        """The places whose exact values might not exceed the ceiling."""
        groups = np.flatnonzero(self._standings.group_minima <= ceiling)
        places = (groups[:, None] * GROUP + np.arange(GROUP)).ravel()
        floors = self._standings.totals[places] - norm * self._error_radii[places]
        return places[(floors <= ceiling) & ~self._standings.excluded[places]]

    def _confirmed(self, places: ndarray) -> Least:
        self._values_confirmed += len(places) * len(self._sum)
        blocks = self._evaluator.packed(self._few_rows(self._runs.heads(places)))
        exact = self._sum.at(blocks, self._evaluator.matched(blocks, blocks) / 2)[: len(places)]
        best = least_of(exact, exact)
        return best._replace(place=int(places[best.place]))

    def _few_rows(self, indices: ndarray) -> ndarray:
        """Local rows, through NumPy: after a pass has emptied the caches, torch's overhead is as long as the pass."""
        parts = [array[indices] for array in self._columns]
        return np.concatenate([p if isinstance(p, ndarray) else p.float().numpy() for p in parts], 1, dtype=float)


class _ExactSum:
    """f = Σᵢ weightᵢ k(pointᵢ, ·) over every change so far, and its norm."""

    def __init__(self, evaluator: FusedEvaluator) -> None:
        self._evaluator = evaluator
        width = evaluator.features.width
        self.rounding = 16 * (width + 8) * _EPSILON  # of one kernel value, relative to √(k(x, x) k(y, y))
        self._points = np.empty((0, width))
        self._weights = np.empty(0)
        self._squared_norm = 0.0
        self._sum_of_norms = 0.0  # of the terms, which sets the scale of rounding

    def __len__(self) -> int:
        return len(self._points)

    def at(self, blocks: ndarray, start: ndarray | None = None) -> ndarray:
        return self._evaluator.packed_sums(blocks, self._points, self._weights, start)

    def add(self, points: ndarray, weights: ndarray) -> None:
        if len(points) == 0:
            return
        blocks = self._evaluator.allocate(len(points))
        loops.interleave(points, blocks)
        before = self.at(blocks)
        after = self._evaluator.packed_sums(blocks, points, weights, before)
        self._squared_norm += weights @ (before + after)[: len(points)]
        self._sum_of_norms += abs(weights) @ np.sqrt(self._evaluator.matched(blocks, blocks)[: len(points)])
        self._points = np.concatenate([self._points, points])
        self._weights = np.append(self._weights, weights)

    def norm_bound(self) -> float:
        """At least ‖f‖, allowing for the rounding in every sum."""
        slack = self.rounding + 4 * len(self) * _EPSILON
        norm = math.sqrt(abs(self._squared_norm) + slack * self._sum_of_norms**2)
        return norm + slack * self._sum_of_norms / math.sqrt(self.rounding)


def _on_disk(shape: tuple[int, ...], dtype: Any) -> ndarray:
    """An array in a nameless temporary file, which the system pages in and out like the user's own."""
    with tempfile.TemporaryFile() as file:
        if hasattr(os, "posix_fallocate"):  # so that a full disk is an error now, and not a crash later
            os.posix_fallocate(file.fileno(), 0, math.prod(shape) * np.dtype(dtype).itemsize)
        return np.asarray(np.memmap(file, dtype, "w+", shape=shape))
