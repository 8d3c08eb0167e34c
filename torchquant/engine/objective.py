"""The running sum behind every full pass over the candidates."""

import math
from collections import Counter

import numpy as np
import torch
from numpy import ndarray

from torchquant.engine.fused import padded
from torchquant.engine.loops import GROUP
from torchquant.engine.problem import Problem, finite

TIE = 1e-14  # values this close, for their size, differ only by rounding


class Objective:
    """For every candidate x, ½k(x, x) + Σᵢ k(xᵢ, x) − count × ∫k(y, x)dμ(y), where the xᵢ are the points now held.

    The candidate with the least value is the one that gives `count` points the least MMD. Changes wait for the next
    question, so that one pass over the candidates both updates the sums and answers it.
    """

    def __init__(self, problem: Problem, unique: bool) -> None:
        self.problem, self._unique = problem, unique
        pool, evaluator = problem.pool, problem.evaluator
        self._totals = problem.means.new_full((padded(len(pool)),), math.inf)
        self._slopes = torch.zeros_like(self._totals)
        self._slopes[: len(pool)] = problem.means
        self._packed = evaluator.allocate(len(pool), pool.rows(slice(0, 1)))
        for tile in pool.tiles():
            rows = pool.rows(tile)
            self._totals[tile] = finite(evaluator.diag(rows)) / 2
            evaluator.pack(rows, self._packed, tile.start)
        self._held: Counter[int] = Counter()
        self._pending: Counter[int] = Counter()

    def add(self, index: int, copies: int = 1) -> None:
        self._held[index] += copies
        self._pending[index] += copies
        if self._unique:  # an infinite slope bars a candidate but keeps its sum
            self._slopes[index] = -math.inf if self._held[index] else self.problem.means[index]

    def remove(self, index: int) -> None:
        self.add(index, -1)

    def hold(self, indices: list[int]) -> None:
        """Hold exactly these points."""
        change = Counter(indices)
        change.subtract(self._held)
        for index, copies in change.items():
            if copies:
                self.add(index, copies)

    def best(self, count: int) -> int:
        """The lowest index with the least value."""
        lowest = self._sweep(count)
        places, values, totals = self._members(np.array([lowest.argmin()]), count)
        limit = tie_limit(values, totals)
        if len(groups := np.flatnonzero(lowest <= limit)) > 1:
            places, values, _ = self._members(groups[:1], count)
        return int(places[np.argmax(values <= max(limit, values.min()))])

    def several_best(self, count: int, how_many: int) -> list[int]:
        places, values, _ = self._members(np.argsort(self._sweep(count), kind="stable")[:how_many], count)
        order = np.argsort(values, kind="stable")[:how_many]
        return places[order[np.isfinite(values[order])]].tolist()

    def _members(self, groups: ndarray, count: int) -> tuple[ndarray, ndarray, ndarray]:
        """The places, values and totals of the candidates in some groups."""
        places = (groups[:, None] * GROUP + np.arange(GROUP)).ravel()
        totals, slopes = (_gather(array, places) for array in (self._totals, self._slopes))
        return places, totals - count * slopes, totals

    def _sweep(self, count: int) -> ndarray:
        changes = {index: float(copies) for index, copies in self._pending.items() if copies}
        self._pending.clear()
        rows = self.problem.pool.rows(torch.from_numpy(np.fromiter(changes, np.int64)))
        weights = rows.new_tensor(list(changes.values()))
        return self.problem.evaluator.sweep(self._packed, rows, weights, self._totals, self._slopes, count)


def _gather(array: torch.Tensor, places: ndarray) -> ndarray:
    return array.numpy()[places] if array.is_cpu else array[places].numpy(force=True)


def tie_limit(values: ndarray, totals: ndarray) -> float:
    """The greatest value that ties with the least. `totals` shows how large their terms were."""
    best = values.argmin()
    if not math.isfinite(values[best]):
        finite(torch.from_numpy(values))
    return float(values[best] + TIE * (abs(values[best]) + abs(totals[best])))
