"""The solver interface."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchquant.solvers.programme import Programme


@dataclass(frozen=True)
class Solution:
    """A solver's answer: the `[n]` integer `counts` v, their `value`, a lower `bound` if there is one, and whether v
    was proved `optimal`.

    >>> tq.Solution(torch.tensor([1, 0]), value=2.0, bound=1.5).gap
    0.5
    """

    counts: Tensor
    value: float
    bound: float | None = None
    optimal: bool = False

    @property
    def gap(self) -> float | None:
        """How far `value` might be above the optimum."""
        return None if self.bound is None else self.value - self.bound


class Solver(ABC):
    """Solves one block: min ½vᵀKv + cᵀv subject to 1ᵀv = count. A subclass defines `solve`.

    A solver is shown every candidate unless it sets `heuristic = True`. Then, among many candidates, it is shown a
    shortlist, and no n×n matrix is stored.

    >>> class Cheapest(tq.Solver):
    ...     def solve(self, gram, linear, count, *, unique=False, seed=0):
    ...         counts = torch.zeros_like(linear).index_fill(0, linear.argsort()[:count], 1)
    ...         return tq.Solution(counts.long(), float(counts @ (gram @ counts / 2 + linear)))
    >>> tq.Quantiser(tq.EnergyKernel(), strategy=tq.Simultaneous(Cheapest()))([0.0, 1.0, 5.0], 2).indices
    tensor([1, 0])
    """

    heuristic: ClassVar[bool] = False

    @abstractmethod
    def solve(self, gram: Any, linear: Any, count: int, *, unique: bool = False, seed: int = 0) -> Solution:
        """Solve for the symmetric `[n, n]` matrix K and the `[n]` vector c. With `unique`, v is binary.

        Strategies pass float64 tensors on the CPU.
        """


class ProgrammeSolver(Solver):
    """The built-in solvers, which share their checks and work on arrays."""

    def solve(self, gram: Any, linear: Any, count: int, *, unique: bool = False, seed: int = 0) -> Solution:
        programme = Programme.checked(gram, linear, count, unique)
        picks, bound = self._search(programme, np.random.default_rng(seed))
        counts = torch.from_numpy(programme.counts(picks))
        value = programme.value(picks)
        if bound is not None and bound >= value - programme.tolerance(picks):
            return Solution(counts, value, bound=value, optimal=True)
        return Solution(counts, value, bound)

    @abstractmethod
    def _search(self, programme: Programme, random: np.random.Generator) -> tuple[np.ndarray, float | None]:
        """The `[count]` chosen indices, and a lower bound on the optimum (infinity if they were proved optimal)."""
