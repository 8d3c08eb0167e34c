"""The running sum behind every full pass over the candidates."""

import math

import torch
from torch import Tensor

from torchquant.engine.fused import padded
from torchquant.engine.loops import GROUP
from torchquant.engine.problem import Problem, finite

TIE = 1e-14  # values this close, for their size, differ only by rounding


class Objective:
    """For every candidate x, ½k(x, x) + Σᵢ k(xᵢ, x) − count × ∫k(y, x)dμ(y), where the xᵢ are the points added so far.

    The candidate with the least value is the one that gives `count` points the least MMD. Additions wait for the
    next question, so that one pass over the candidates both updates the sums and answers it.
    """

    def __init__(self, problem: Problem, unique: bool) -> None:
        self.problem, self._unique = problem, unique
        pool, evaluator = problem.pool, problem.evaluator
        self._means = finite(problem.target.at_all(pool))
        self._totals = self._means.new_full((padded(len(pool)),), math.inf)
        self._slopes = torch.zeros_like(self._totals)
        self._slopes[: len(pool)] = self._means
        self._packed = evaluator.allocate(len(pool), pool.rows(slice(0, 1)))
        for tile in pool.tiles():
            rows = pool.rows(tile)
            self._totals[tile] = finite(evaluator.diag(rows)) / 2
            evaluator.pack(rows, self._packed, tile.start)
        self._pending: dict[int, float] = {}

    def add(self, index: int) -> None:
        self._pending[index] = self._pending.get(index, 0.0) + 1
        if self._unique:
            self._slopes[index] = -math.inf

    def best(self, count: int) -> int:
        """The lowest index with the least value."""
        lowest = self._sweep(count)
        group = int(lowest.argmin())
        values = self._values(group, count)
        least, place = finite(values.min()), int(values.argmin())
        limit = least + TIE * (least.abs() + self._totals[group * GROUP + place].abs())
        earliest = int((lowest[: group + 1] <= max(limit, lowest[group])).nonzero()[0])
        values = self._values(earliest, count)
        return earliest * GROUP + int((values <= max(limit, values.min())).nonzero()[0])

    def _values(self, group: int, count: int) -> Tensor:
        members = slice(group * GROUP, (group + 1) * GROUP)
        return self._totals[members].sub(self._slopes[members], alpha=count)

    def _sweep(self, count: int) -> Tensor:
        rows = self.problem.pool.rows(torch.tensor(list(self._pending), dtype=torch.int64))
        weights = rows.new_tensor(list(self._pending.values()))
        self._pending.clear()
        return self.problem.evaluator.sweep(self._packed, rows, weights, self._totals, self._slopes, count)
