"""One block's integer quadratic programme."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy import ndarray

from torchquant._native.lanes import LANES
from torchquant._support.checks import as_count
from torchquant._support.points import as_points

RELATIVE_TOLERANCE = 1e-12  # of the terms that make up a value: differences below this are rounding


@dataclass(frozen=True)
class Programme:
    gram: ndarray
    linear: ndarray
    count: int
    unique: bool

    @classmethod
    def checked(cls, gram: Any, linear: Any, count: int, unique: bool) -> Self:
        gram, linear = as_points(gram, "gram").double(), as_points(linear, "linear")
        if gram.shape != (len(linear), len(linear)) or linear.shape[1] != 1:
            raise ValueError(f"gram must be [n, n] and linear [n], not {list(gram.shape)} and {list(linear.shape)}")
        count = as_count(count, "count")
        if unique and count > len(gram):
            raise ValueError(f"count is {count}, but there are only {len(gram)} candidates; lower it, or allow repeats")
        return cls(
            gram.T.contiguous().lerp(gram, 0.5).numpy(force=True),
            linear[:, 0].double().numpy(force=True),
            count,
            bool(unique),
        )

    def __len__(self) -> int:
        return len(self.linear)

    def _terms(self, picks: ndarray) -> tuple[ndarray, ndarray]:
        distinct, counts = np.unique(picks, return_counts=True)
        return self.gram[np.ix_(distinct, distinct)] * np.outer(counts, counts) / 2, self.linear[distinct] * counts

    def value(self, picks: ndarray) -> float:
        return float(sum(terms.sum() for terms in self._terms(picks)))

    def tolerance(self, picks: ndarray) -> float:
        return RELATIVE_TOLERANCE * float(sum(abs(terms).sum() for terms in self._terms(picks)))

    def reordered(self, order: ndarray) -> "Programme":
        return Programme(self.gram[np.ix_(order, order)], self.linear[order], self.count, self.unique)

    def anchored(self, anchor: int) -> tuple["Programme", float]:
        """The same programme with one candidate as the origin of feature space, and the constant that it lacks.

        This makes a conditionally positive definite matrix positive semidefinite.
        """
        column, corner = self.gram[anchor], self.gram[anchor, anchor]
        gram = self.gram - column - column[:, None] + corner
        moved = Programme(gram, self.linear + self.count * column, self.count, self.unique)
        return moved, -(self.count**2) * corner / 2

    def squared_lengths(self) -> ndarray:
        """A positive scale for each candidate, so that far outliers do not swamp the rest in an eigenproblem."""
        diagonal = abs(self.gram.diagonal())
        return np.maximum(diagonal, np.median(diagonal[diagonal > 0]) if diagonal.any() else 1.0)

    @cached_property
    def padded(self) -> tuple[ndarray, ndarray]:
        """K and each candidate's cost alone, c + ½ diag K, padded so that lanes can be loaded from any candidate on."""
        gram, alone = np.zeros((len(self), len(self) + LANES)), np.full(len(self) + LANES, np.inf)
        gram[:, : len(self)], alone[: len(self)] = self.gram, self.linear + self.gram.diagonal() / 2
        return gram, alone

    def greedy(self) -> ndarray:
        """Picks made one by one, with the linear term phased in as in Algorithm 1."""
        picks, costs = np.empty(self.count, np.int64), self.gram.diagonal() / 2
        for step in range(self.count):
            picks[step] = np.argmin(costs + self.linear * ((step + 1) / self.count))
            costs += self.gram[picks[step]]
            if self.unique:
                costs[picks[step]] = np.inf
        return picks
