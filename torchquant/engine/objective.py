"""The quantity that every full pass over the candidates minimises."""

import math
from collections import Counter

import torch
from torch import Tensor

from torchquant.engine.fused.evaluator import FusedEvaluator
from torchquant.engine.fused.screening import ScreenedSums
from torchquant.engine.problem import Problem, finite
from torchquant.engine.repeats import Runs
from torchquant.engine.sums import FusedSums, Sums

LARGE = 2**25  # bytes of packed candidates beyond the processor's caches, where reading them is the whole cost


class Objective:
    """For every candidate x, ½k(x, x) + Σᵢ k(xᵢ, x) − count × ∫k(y, x)dμ(y), where the xᵢ are the points now held.

    The candidate with the least value is the one that gives `count` points the least MMD. Changes wait for the next
    question, so that one pass over the candidates both updates the sums and answers it. `start` and
    `slopes` take the places of ½k(x, x) and of the kernel mean, for methods that minimise something else.
    """

    def __init__(
        self, problem: Problem, unique: bool, start: Tensor | None = None, slopes: Tensor | None = None
    ) -> None:
        self._problem, self._unique, self._pool = problem, unique, problem.pool
        self._runs = Runs(problem.pool.local)
        self._sums = self._quickest_sums(may_screen=problem.means_are_zero and start is None)
        if start is not None:
            self._sums.restart(start, problem.means if slopes is None else slopes)
        self._held: Counter[int] = Counter()
        self._pending: Counter[int] = Counter()

    def _quickest_sums(self, may_screen: bool) -> Sums:
        kind, evaluator = Sums, self._problem.evaluator
        if isinstance(evaluator, FusedEvaluator):
            large = 8 * len(self._runs) * evaluator.features.width > LARGE
            kind = ScreenedSums if large and may_screen else Sums if large and self._pool.mapped else FusedSums
        return kind(self._problem, self._runs)

    def add(self, index: int, copies: int = 1) -> None:
        self._held[index] += copies
        self._pending[index] += copies
        if self._unique and 0 <= index - self._pool.offset < len(self._pool.local):
            place = self._runs.place(index - self._pool.offset)
            self._sums.bar(place, self._first_free(place) is None)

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
        changes = {index: copies for index, copies in self._pending.items() if copies}
        self._pending.clear()
        value, limit, place = self._sums.least(changes, count)
        index = self._first_free(place) if math.isfinite(value) else None
        value, index = self._pool.best_of_all(value, limit, -1 if index is None else index)
        if not math.isfinite(value):
            finite(torch.tensor(value))
        if isinstance(self._sums, ScreenedSums) and not self._sums.pays:
            self._sums = self._sums.handed_to(self._quickest_sums(may_screen=False))
        return index

    def several_best(self, count: int, how_many: int) -> list[int]:
        self.best(count)
        return [index for index in map(self._first_free, self._sums.several(count, how_many)) if index is not None]

    def _first_free(self, place: int) -> int | None:
        for member in self._runs.members(place):
            if not (self._unique and self._held[member + self._pool.offset]):
                return member + self._pool.offset
        return None
