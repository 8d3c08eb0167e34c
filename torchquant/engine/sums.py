"""Running kernel sums for every candidate, and their minimum.

Each candidate's value is total − count × slope. An infinite slope bars a candidate but keeps its sum.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchquant._native.lanes import LANES
from torchquant._support.tiles import TILE_ELEMENTS, tiles
from torchquant.engine.fused import loops
from torchquant.engine.fused.evaluator import FusedEvaluator, padded
from torchquant.engine.fused.loops import GROUP, TIE
from torchquant.engine.problem import Problem, finite
from torchquant.engine.repeats import Runs

Changes = dict[int, int]  # copies of a candidate to add, or to take away


class Least(NamedTuple):
    value: float
    limit: float  # the greatest value that ties with it
    place: int  # the first that ties


NOTHING = Least(math.inf, math.inf, -1)


def least_of(values: Tensor | np.ndarray, totals: Tensor | np.ndarray) -> Least:
    """`totals` shows how large the terms of `values` were, and so how much they were rounded."""
    best = int(values.argmin())
    value = float(values[best])
    limit = value + TIE * (abs(value) + abs(float(totals[best])))
    return Least(value, limit, int((1 * (values <= limit)).argmax()))


class Sums:
    """The definition. It reads the candidates afresh at each step and keeps no copy, so it also suits memory maps."""

    def __init__(self, problem: Problem, runs: Runs) -> None:
        self._problem, self._runs, self._evaluator = problem, runs, problem.evaluator
        means = problem.means[runs.heads(slice(None))]
        self._totals = means.new_full((padded(len(runs)),), math.inf)
        self._slopes = torch.zeros_like(self._totals)
        self._slopes[: len(runs)] = means
        self._alone = not problem.pool.sharded
        self._barred: dict[int, float] = {}
        groups = max(1, TILE_ELEMENTS // (2 * GROUP * problem.pool.points.shape[1]))
        self._tiles = list(tiles(len(runs), 1, groups * GROUP))
        self._prepare()
        finite(self._totals[: len(runs)])

    def _prepare(self) -> None:
        for tile in self._tiles:
            self._totals[tile] = self._evaluator.diag(self._runs.rows(tile)) / 2

    def restart(self, totals: Tensor, slopes: Tensor) -> None:
        """Begin from other values, given for every local candidate."""
        heads = self._runs.heads(slice(None))
        self._totals[: len(self._runs)], self._slopes[: len(self._runs)] = totals[heads], slopes[heads]

    def bar(self, place: int, barred: bool) -> None:
        if barred:
            self._barred.setdefault(place, float(self._slopes[place]))
            self._slopes[place] = -math.inf
        elif place in self._barred:
            self._slopes[place] = self._barred.pop(place)

    def least(self, changes: Changes, count: int) -> Least:
        """Make the changes, then find the best place."""
        if changes:
            rows, weights = self._changed(changes)
            for tile in self._tiles:
                self._totals[tile] += self._evaluator.sums(self._runs.rows(tile), rows, weights)
        return least_of(self._values(count), self._totals) if len(self._runs) else NOTHING

    def several(self, count: int, how_many: int) -> list[int]:
        """About the best places, as of the last call to `least`."""
        values, places = self._values(count).topk(min(how_many, len(self._runs)), largest=False)
        return places[values.isfinite()].tolist()

    def _values(self, count: float) -> Tensor:
        return self._totals.sub(self._slopes, alpha=count)

    def _changed(self, changes: Changes) -> tuple[Tensor, Tensor]:
        rows = self._problem.pool.rows(torch.from_numpy(np.fromiter(changes, np.int64)))
        return rows, rows.new_tensor(list(changes.values()))


class FusedSums(Sums):
    """One compiled pass over a packed copy both updates the sums and finds their minimum."""

    _evaluator: FusedEvaluator

    def _prepare(self) -> None:
        self._blocks = self._evaluator.allocate(len(self._runs))
        self._state = self._totals.numpy(), self._slopes.numpy(), np.empty(len(self._totals) // GROUP)
        for tile in self._tiles:
            blocks = self._blocks[tile.start // LANES : -(-tile.stop // LANES)]
            self._evaluator.pack(self._runs.rows(tile), blocks)
            self._state[0][tile] = self._evaluator.matched(blocks, blocks)[: tile.stop - tile.start] / 2

    def least(self, changes: Changes, count: int) -> Least:
        if self._alone:  # then the points are already packed
            points = np.empty((len(changes), self._blocks.shape[1]))
            for point, place in zip(points, map(self._runs.place, changes), strict=True):
                point[:] = self._blocks[place // LANES, :, place % LANES]
        else:
            points = self._evaluator.features(self._changed(changes)[0])
        self._evaluator.sweep(self._blocks, None, points, np.fromiter(changes.values(), float), count, *self._state)
        return Least(*loops.first_least(float(count), *self._state))
