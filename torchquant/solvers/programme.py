"""One block's integer quadratic programme."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from numpy import ndarray

from torchquant._native.lanes import LANES
from torchquant._support.checks import as_count
from torchquant._support.points import as_points
from torchquant.solvers.anchoring import anchor_at
from torchquant.solvers.greedy import greedy_picks

RELATIVE_TOLERANCE = 1e-12  # of the terms that make up a value: differences below this are rounding


@dataclass(frozen=True)
class Programme:
    """min ½vᵀKv + cᵀv subject to 1ᵀv = count. A solution is held as `picks`: `[count]` indices, repeated as v says."""

    gram: ndarray
    linear: ndarray
    count: int
    unique: bool

    @classmethod
    def checked(cls, gram: Any, linear: Any, count: int, unique: bool) -> Self:
        gram = as_points(gram, "gram").cpu().double()
        linear = as_points(linear, "linear").cpu().double()
        if gram.shape != (len(linear), len(linear)) or linear.shape[1] != 1:
            raise ValueError(f"gram must be [n, n] and linear [n], not {list(gram.shape)} and {list(linear.shape)}")
        count = as_count(count, "count")
        if unique and count > len(gram):
            raise ValueError(f"count is {count}, but there are only {len(gram)} candidates; lower it, or allow repeats")
        symmetric = gram.T.clone(memory_format=torch.contiguous_format).lerp_(gram, 0.5)
        return cls(symmetric.numpy(force=True), linear[:, 0].numpy(force=True), count, bool(unique))

    def __len__(self) -> int:
        return len(self.linear)

    def counts(self, picks: ndarray) -> ndarray:
        """v: how many times each candidate is picked."""
        return np.bincount(picks, minlength=len(self))

    def _terms(self, picks: ndarray) -> tuple[ndarray, ndarray]:
        """The summands of ½vᵀKv and of cᵀv, for the candidates that are picked."""
        distinct, counts = np.unique(picks, return_counts=True)
        quadratic = self.gram[np.ix_(distinct, distinct)] * np.outer(counts, counts) / 2
        linear = self.linear[distinct] * counts
        return quadratic, linear

    def value(self, picks: ndarray) -> float:
        quadratic, linear = self._terms(picks)
        return float(quadratic.sum() + linear.sum())

    def tolerance(self, picks: ndarray) -> float:
        """How far another value must be from that of `picks` to count as different."""
        quadratic, linear = self._terms(picks)
        return RELATIVE_TOLERANCE * float(abs(quadratic).sum() + abs(linear).sum())

    def reordered(self, order: ndarray) -> "Programme":
        return Programme(self.gram[np.ix_(order, order)], self.linear[order], self.count, self.unique)

    def anchored(self, anchor: int) -> tuple["Programme", float]:
        """The same programme with one candidate as the origin of feature space, and the constant that it lacks."""
        gram, linear, constant = anchor_at(self.gram, self.linear, self.count, anchor)
        return Programme(gram, linear, self.count, self.unique), constant

    def squared_lengths(self) -> ndarray:
        """A positive scale for each candidate, so that far outliers do not swamp the rest in an eigenproblem."""
        diagonal = abs(self.gram.diagonal())
        typical = np.median(diagonal[diagonal > 0]) if diagonal.any() else 1.0
        return np.maximum(diagonal, typical)

    @cached_property
    def singleton_costs(self) -> ndarray:
        """c + ½ diag K: the value of each candidate if it were the only pick."""
        return self.linear + self.gram.diagonal() / 2

    def best_singleton(self) -> int:
        return int(np.argmin(self.singleton_costs))

    @cached_property
    def padded_gram(self) -> ndarray:
        """K with spare columns, so that a whole vector of lanes can be loaded from any candidate on."""
        padded = np.zeros((len(self), len(self) + LANES))
        padded[:, : len(self)] = self.gram
        return padded

    @cached_property
    def padded_singleton_costs(self) -> ndarray:
        """As wide as `padded_gram`. The padding is infinite, so that it is never the least."""
        padded = np.full(len(self) + LANES, np.inf)
        padded[: len(self)] = self.singleton_costs
        return padded

    def greedy(self) -> ndarray:
        """Picks made one by one, with the linear term phased in as in Algorithm 1."""
        factors = [step / self.count for step in range(1, self.count + 1)]
        return greedy_picks(lambda pick: self.gram[pick], self.gram.diagonal() / 2, self.linear, factors, self.unique)
