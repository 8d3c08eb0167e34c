"""One block, chosen from a given set of candidates: the step that Algorithms 2 and 3 share."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchquant._support.checks import check_memory
from torchquant._support.conversion import as_tensor
from torchquant.engine.problem import finite
from torchquant.engine.ties import least_of
from torchquant.solvers import Solution, Solver
from torchquant.solvers.default import DefaultSolver
from torchquant.strategies.base import Choice, Task

_GRAM_COPIES = 6  # that a solver may hold


class Batch:
    """Candidates at increasing `indices`. Their kernel means are computed unless they are given."""

    def __init__(self, task: Task, indices: Tensor, means: Tensor | None = None) -> None:
        self._task, self._indices = task, indices
        self._rows = task.problem.pool.rows(indices)
        self._means = task.problem.target.at(self._rows) if means is None else means

    @cached_property
    def _gram(self) -> Tensor:
        return finite(self._task.problem.evaluator.matrix(self._rows, self._rows)).cpu().double()

    def choose(self, earlier: list[int], count: int, solver: Solver | None) -> Choice:
        """The best `count` points to follow those at the indices `earlier`."""
        task, evaluator = self._task, self._task.problem.evaluator
        means, running = self._means, torch.zeros_like(self._means)
        if earlier:
            running = evaluator.sums(self._rows, task.rows_of(earlier), means.new_ones(len(earlier)))
        free = np.flatnonzero(~np.isin(self._indices, earlier if task.unique else []))
        running, means = finite(running).cpu().double()[free], means.cpu().double()[free]
        if count == 1:
            totals = running + finite(evaluator.diag(self._rows)).cpu()[free] / 2
            best = least_of(totals - (len(earlier) + 1) * means, totals).place
            return Choice([int(self._indices[free[best]])], optimal=True)

        gram = (
            self._gram.clone()
            if len(free) == len(self._gram)
            else self._gram[free].index_select(1, torch.from_numpy(free))
        )
        solver, linear = solver or DefaultSolver(), running - (len(earlier) + count) * means
        solution = solver.solve(gram, linear, count, unique=task.unique, seed=int(task.random.integers(2**62)))
        picks = _picks(solution, solver, len(free), count, task.unique)
        order = _best_first(self._gram.numpy(), free[picks], running.numpy()[picks], means.numpy()[picks], len(earlier))
        return Choice(self._indices[order].tolist(), bool(solution.optimal))


def check_fits(candidates: int, cure: str) -> None:
    check_memory(8 * _GRAM_COPIES * candidates**2, f"solving a block over {candidates:,} candidates", cure)


def _picks(solution: Solution, solver: Solver, n: int, count: int, unique: bool) -> np.ndarray:
    """The indices that a solution stands for. A user's solver may have broken its contract."""
    name = f"{type(solver).__name__}.solve"
    if not isinstance(solution, Solution):
        raise TypeError(f"{name} must return a Solution, not {type(solution).__name__}")
    counts = as_tensor(solution.counts, "counts").numpy(force=True)
    most = 1 if unique else count
    if counts.shape != (n,) or counts.sum() != count or not np.isin(counts, np.arange(most + 1)).all():
        raise ValueError(f"{name} must return {n} whole counts from 0 to {most} that sum to {count}, not {counts}")
    return np.repeat(np.arange(n), counts.astype(np.int64))


def _best_first(gram: np.ndarray, picks: np.ndarray, running: np.ndarray, means: np.ndarray, done: int) -> list[int]:
    """Order a block greedily, so that a selection cut short inside it is still good."""
    totals, order = running + gram[picks, picks] / 2, []
    for step in range(len(picks)):
        place = int(np.argmin(totals - (done + step + 1) * means))
        order.append(int(picks[place]))
        totals += gram[picks[place], picks]
        totals[place] = np.inf
    return order
