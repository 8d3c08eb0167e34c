"""What every strategy has in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
import torch

from torchquant._support.checks import check_instance
from torchquant._support.points import as_weights
from torchquant._support.progress import track
from torchquant.engine import Objective, Problem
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
    _listed: list[int] = field(default_factory=list)
    _rows: torch.Tensor = field(default_factory=torch.Tensor)

    @cached_property
    def objective(self) -> Objective:
        """Built on first use, since it takes a pass over all the candidates."""
        return Objective(self.problem, self.unique)

    def steps(self, first: int, last: int, stride: int = 1, description: str = "Selecting") -> Iterable[int]:
        """A range of places in the selection, with a progress bar if it is all of them."""
        whole = last - first == self.size
        return track(range(first, last, stride), description, self.problem.pool.progress if whole else False)

    def one_by_one(self, objective: Objective, earlier: Sequence[int] = (), size: int | None = None) -> list[int]:
        """Extend `earlier` to `size` points, each time by the one with the least objective."""
        chosen = list(earlier)
        objective.hold(chosen)
        for done in self.steps(len(chosen), size or self.size):
            chosen.append(objective.best(count=done + 1))
            objective.add(chosen[-1])
        return chosen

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
        known = len(self._listed) if chosen[: len(self._listed)] == self._listed else 0
        fetched = self.problem.pool.rows(indices_of(chosen[known:])) if known < len(chosen) else self._rows[:0]
        self._listed, self._rows = list(chosen), torch.cat([self._rows, fetched]) if known else fetched
        return self._rows

    def cost(self, chosen: list[int]) -> float:
        """The squared discrepancy of some candidates, up to a constant."""
        pool, indices = self.problem.pool, indices_of(chosen)
        rows = pool.rows(indices)
        means = pool.pick(self.problem.means, indices)
        return pool.agreed(float(self.problem.varying_part(rows, as_weights(None, rows), means)))


class Strategy(ABC):
    """Says which candidates to look at, and how many points to take at a time."""

    _shardable: ClassVar[bool] = False

    @abstractmethod
    def select(self, task: Task) -> Choice: ...


def indices_of(chosen: list[int]) -> torch.Tensor:
    return torch.from_numpy(np.array(chosen, dtype=np.int64))


def check_solver(solver: Solver | None) -> None:
    if solver is not None:
        check_instance(solver, "solver", Solver, "LocalSearch()")
