"""What every strategy has in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from torchquant.engine import Objective, Problem
from torchquant.progress import track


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

    def steps(self, block_size: int = 1, description: str = "Selecting") -> Iterable[int]:
        """The number of points chosen before each block."""
        return track(range(0, self.size, block_size), description, self.problem.pool.progress)


class Strategy(ABC):
    """Says which candidates to look at, and how many points to take at a time."""

    @abstractmethod
    def select(self, task: Task) -> Choice: ...
