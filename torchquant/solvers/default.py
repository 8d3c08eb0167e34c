"""The solver that strategies use unless they are given another."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from torchquant.solvers.base import ProgrammeSolver
from torchquant.solvers.branch_and_bound import Tree
from torchquant.solvers.local_search import LocalSearch
from torchquant.solvers.programme import Programme

PROOF_BUDGET = 2**22  # some milliseconds: enough for any block of 4 from 100
MAX_CHOICES = 10**8  # among more, that budget seldom finishes, so it is not spent
MAX_CONVEX = 256  # among more candidates, preparing the convex bound would cost more than the budget


@dataclass(frozen=True)
class DefaultSolver(ProgrammeSolver):
    """A local search, then branch and bound if a small, fixed amount of work might finish it."""

    heuristic: ClassVar[bool] = True

    def _search(self, programme: Programme, random: np.random.Generator) -> tuple[np.ndarray, float | None]:
        picks, _ = LocalSearch()._search(programme, random)
        n, count = len(programme), programme.count
        if math.comb(n if programme.unique else n + count - 1, count) > MAX_CHOICES:
            return picks, None
        tree = Tree(programme, picks, convex=n <= MAX_CONVEX)
        tree.explore(PROOF_BUDGET)
        return tree.result()
