"""What every strategy has in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
import torch

from torchquant._native.serial import one_thread
from torchquant._support.checks import check_instance
from torchquant._support.points import as_weights
from torchquant._support.progress import track
from torchquant.engine import Objective, Problem
from torchquant.solvers import Solver


class Choice(NamedTuple):
    indices: list[int]
    optimal: bool  # whether every block was proved optimal


class WeightedChoice(NamedTuple):
    indices: list[int]
    optimal: bool
    weights: torch.Tensor  # non-negative, with a sum of one, and positive for the first point


@dataclass
class Task:
    """One call's problem and settings. `random` is the only source of randomness that a strategy may use."""

    problem: Problem
    size: int
    unique: bool
    random: np.random.Generator
    _fetched_indices: list[int] = field(default_factory=list)
    _fetched_rows: torch.Tensor = field(default_factory=torch.Tensor)

    @cached_property
    def objective(self) -> Objective:
        """Built on first use, since it takes a pass over all the candidates."""
        return Objective(self.problem, self.unique, expected_steps=self.size)

    def steps(self, first: int, last: int, stride: int = 1, description: str = "Selecting") -> Iterable[int]:
        """A range of places in the selection, with a progress bar if it is all of them."""
        whole = last - first == self.size
        return track(range(first, last, stride), description, self.problem.pool.progress if whole else False)

    def in_blocks(self, block_size: int, choose: Callable[[list[int], int], Choice]) -> Choice:
        """Join the blocks that `choose(earlier, count)` returns."""
        chosen: list[int] = []
        optimal = True
        for done in self.steps(0, self.size, block_size):
            block = self.problem.pool.agreed(choose(chosen, min(block_size, self.size - done)))
            chosen += block.indices
            optimal &= block.optimal
        return Choice(chosen, optimal)

    def rows_of(self, chosen: list[int]) -> torch.Tensor:
        """The rows of a list that grows from call to call. Only the new ones are fetched."""
        known = len(self._fetched_indices)
        if known == 0 or chosen[:known] != self._fetched_indices:
            self._fetched_rows = self.problem.pool.rows(indices_of(chosen))
        elif known < len(chosen):
            new_rows = self.problem.pool.rows(indices_of(chosen[known:]))
            self._fetched_rows = torch.cat([self._fetched_rows, new_rows])
        self._fetched_indices = list(chosen)
        return self._fetched_rows

    def cost(self, chosen: list[int]) -> float:
        """The squared discrepancy of some candidates, up to a constant."""
        pool = self.problem.pool
        indices = indices_of(chosen)
        with one_thread():  # Torch's threads would spin afterwards, and slow those of the kernel.
            rows = pool.rows(indices)
        means = self.problem.means_at(indices)
        return pool.agreed(float(self.problem.varying_part(rows, as_weights(None, rows), means)))


class Strategy(ABC):
    """Says which candidates to look at, and how many points to take at a time."""

    supports_shards: ClassVar[bool] = False  # whether every rank would make the same calls on the pool
    weighted: ClassVar[bool] = False  # whether `select` returns a `WeightedChoice`

    @abstractmethod
    def select(self, task: Task) -> Choice | WeightedChoice:
        """Exactly `task.size` indices of candidates, all different if `task.unique`."""


def indices_of(chosen: list[int]) -> torch.Tensor:
    return torch.from_numpy(np.array(chosen, dtype=np.int64))


def check_solver(solver: Solver | None) -> None:
    if solver is not None:
        check_instance(solver, "solver", Solver, "LocalSearch()")
