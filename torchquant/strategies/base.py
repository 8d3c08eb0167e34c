"""What every strategy has in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from torchquant.engine import Objective, Problem
from torchquant.inputs import as_weights, check_instance
from torchquant.progress import track
from torchquant.solvers import Solver


class Choice(NamedTuple):
    indices: list[int]
    optimal: bool  # whether every block was proved optimal


@dataclass
class Task:
    """One call's problem and settings."""

    problem: Problem
    size: int
    unique: bool
    random: np.random.Generator

    @cached_property
    def objective(self) -> Objective:
        """Built on first use, since it takes a pass over all the candidates."""
        return Objective(self.problem, self.unique)

    def steps(self, first: int, last: int, stride: int = 1, description: str = "Selecting") -> Iterable[int]:
        """A range of places in the selection, with a progress bar if it is all of them."""
        whole = last - first == self.size
        return track(range(first, last, stride), description, self.problem.pool.progress if whole else False)

    def in_blocks(self, block_size: int, choose: Callable[[list[int], int], Choice]) -> Choice:
        """Join the blocks that `choose(earlier, count)` returns."""
        chosen: list[int] = []
        optimal = True
        for done in self.steps(0, self.size, block_size):
            block = choose(chosen, min(block_size, self.size - done))
            chosen += block.indices
            optimal &= block.optimal
        return Choice(chosen, optimal)

    def cost(self, chosen: list[int]) -> float:
        """The squared discrepancy of some candidates, up to a constant."""
        indices = indices_of(chosen)
        rows = self.problem.pool.rows(indices)
        return float(self.problem.varying_part(rows, as_weights(None, rows), self.problem.means[indices]))


class Strategy(ABC):
    """Says which candidates to look at, and how many points to take at a time."""

    @abstractmethod
    def select(self, task: Task) -> Choice: ...


def indices_of(chosen: list[int]) -> torch.Tensor:
    return torch.from_numpy(np.array(chosen, dtype=np.int64))


def check_solver(solver: Solver | None) -> None:
    if solver is not None:
        check_instance(solver, "solver", Solver, "LocalSearch()")
