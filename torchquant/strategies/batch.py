"""One block, chosen from a given set of candidates: the step that Algorithms 2 and 3 share."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchquant._support.checks import check_memory
from torchquant._support.conversion import as_tensor
from torchquant._support.transfers import fetched
from torchquant.engine.problem import finite
from torchquant.engine.ties import least_of
from torchquant.solvers import Solution, Solver
from torchquant.solvers.default import DefaultSolver
from torchquant.solvers.greedy import greedy_picks
from torchquant.solvers.local_search import improve
from torchquant.solvers.programme import Programme
from torchquant.strategies.base import Choice, Task

_GRAM_COPIES = 6  # that a solver may hold


class Batch:
    """Candidates at increasing `indices`. Their kernel means are computed unless they are given."""

    def __init__(self, task: Task, indices: Tensor, means: Tensor | None = None) -> None:
        self._task = task
        self._indices = indices
        self._rows = task.problem.pool.rows(indices)
        self._means = task.problem.guide.at(self._rows) if means is None else means

    @cached_property
    def _gram(self) -> Tensor:
        return finite(self._task.problem.evaluator.matrix(self._rows, self._rows).cpu()).double()

    def choose(self, earlier: list[int], count: int, solver: Solver | None) -> Choice:
        """The best `count` points to follow those at the indices `earlier`."""
        unique = self._task.unique
        excluded = earlier if unique else []
        eligible = np.flatnonzero(~np.isin(self._indices, excluded))  # as places in this batch
        needed = [self._kernel_sums(earlier), self._means]
        needed += [self._task.problem.evaluator.diag(self._rows)] if count == 1 else []
        kernel_sums, means, *diagonal = (finite(values).double()[eligible] for values in fetched(needed))

        if count == 1:  # a step of Algorithm 1, which needs no matrix
            quadratic = kernel_sums + diagonal[0] / 2
            best = least_of(quadratic - (len(earlier) + 1) * means, quadratic).place
            return Choice([int(self._indices[eligible[best]])], optimal=True)

        solver = solver or DefaultSolver()
        linear = kernel_sums - (len(earlier) + count) * means
        seed = int(self._task.random.integers(2**62))
        solution = solver.solve(self._gram_among(eligible), linear, count, unique=unique, seed=seed)
        picks = _picks(solution, solver, len(eligible), count, unique)
        block = eligible[picks]
        order = _best_first(self._gram.numpy(), block, kernel_sums.numpy()[picks], means.numpy()[picks], len(earlier))
        return Choice(self._indices[block[order]].tolist(), bool(solution.optimal))

    def improved(self, places: list[int]) -> list[int]:
        """A whole selection, as places in this batch, after every swap that helps."""
        linear = -len(places) * finite(self._means).cpu()
        picks = np.array(places, np.int64)
        improve(Programme.checked(self._gram, linear, len(places), self._task.unique), picks)
        return picks.tolist()

    def _kernel_sums(self, earlier: list[int]) -> Tensor:
        """Each candidate's sum of k(x, ·) over the earlier points."""
        if not earlier:
            return torch.zeros(len(self._means), dtype=torch.float64, device="cpu")
        ones = self._means.new_ones(len(earlier))
        return self._task.problem.evaluator.sums(self._rows, self._task.rows_of(earlier), ones)

    def _gram_among(self, places: np.ndarray) -> Tensor:
        """Always a copy, since a user's solver may write to it."""
        if len(places) == len(self._gram):
            return torch.from_numpy(self._gram.numpy().copy())  # NumPy asks for huge pages, which fill sooner.
        return self._gram[places].index_select(1, torch.from_numpy(places))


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


def _best_first(
    gram: np.ndarray, block: np.ndarray, kernel_sums: np.ndarray, means: np.ndarray, done: int
) -> np.ndarray:
    """The greedy order of a block that follows `done` points, so that a selection cut short inside it is still good."""
    quadratic = kernel_sums + gram[block, block] / 2
    sizes = range(done + 1, done + len(block) + 1)  # of the selection, after each pick
    return greedy_picks(lambda place: gram[block[place], block], quadratic, -means, sizes, unique=True)
