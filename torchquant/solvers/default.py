"""The solver that strategies use unless they are given another."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from torchquant._native.compilation import INTERPRETED
from torchquant.solvers.base import ProgrammeSolver
from torchquant.solvers.branch_and_bound import Tree
from torchquant.solvers.local_search import iterated_local_search
from torchquant.solvers.programme import Programme

PROOF_BUDGET = 2**15 if INTERPRETED else 2**22  # some milliseconds: compiled, enough for any block of 4 from 100
MAX_CHOICES = 10**8  # among more, that budget seldom finishes, so it is not spent
MAX_CONVEX = 256  # among more candidates, preparing the convex bound would cost more than the budget


@dataclass(frozen=True)
class DefaultSolver(ProgrammeSolver):
    """A local search, then branch and bound if a small, fixed amount of work might finish it."""

    heuristic: ClassVar[bool] = True

    def _search(self, programme: Programme, random: np.random.Generator) -> tuple[np.ndarray, float | None]:
        picks = iterated_local_search(programme, random)
        repeats = 0 if programme.unique else programme.count - 1  # Multisets are as many as subsets of this many more.
        if math.comb(len(programme) + repeats, programme.count) > MAX_CHOICES:
            return picks, None
        tree = Tree(programme, picks, convex=len(programme) <= MAX_CONVEX)
        tree.explore(PROOF_BUDGET)
        return tree.result()
