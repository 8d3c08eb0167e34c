"""Counting the points at which a density is evaluated."""

import math
from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchquant._support.progress import Progress, Share


class Spent(Exception):
    """The next evaluation would pass the budget."""


class EvaluationBudget:
    def __init__(self, limit: float, progress: Progress) -> None:
        self.limit, self.spent, self._progress = limit, 0, progress

    def lift(self) -> None:
        self.limit, self._progress = math.inf, False

    def counting(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """A function of `[m, d]` points, made to spend m at each call."""

        def counted(points: Tensor, *others: Any) -> Any:
            if self.spent + len(points) > self.limit:
                raise Spent
            self.spent += len(points)
            if isinstance(self._progress, Share):
                self._progress.advance(len(points) / self.limit)
            return function(points, *others)

        return counted
