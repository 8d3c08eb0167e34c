"""Algorithm 3 of Teymur et al. (2021): Algorithm 2, with each block chosen from a new batch of the candidates."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch

from torchquant._support.checks import as_count, check_choice
from torchquant.solvers import Solver
from torchquant.strategies.base import Choice, Strategy, Task, check_solver
from torchquant.strategies.batch import Batch, check_fits


@dataclass(frozen=True)
class MiniBatch(Strategy):
    """Add `block_size` points at a time, chosen together from `batch_size` candidates by `solver`.

    Against a Stein kernel or a distribution, a step's cost does not depend on the number of candidates, and a score
    function sees only those in a batch. `sampling` is `"random"` (a fresh subset each step), `"disjoint"` (random
    subsets that reuse no candidate) or `"consecutive"` (windows of the chain, from its start). The last two begin
    again if the candidates run out.

    >>> x = torch.randn(100_000, 2)
    >>> quantiser = tq.Quantiser(tq.SteinKernel(tq.IMQKernel()), strategy=tq.MiniBatch(batch_size=100, block_size=10))
    >>> quantiser(x, 50, scores=-x).points.shape
    torch.Size([50, 2])
    """

    batch_size: int
    block_size: int = 1
    sampling: str = "random"
    solver: Solver | None = None

    supports_shards = True

    def __post_init__(self) -> None:
        # Kept as Python's integers, since products of NumPy's can overflow.
        object.__setattr__(self, "batch_size", as_count(self.batch_size, "batch_size"))
        object.__setattr__(self, "block_size", as_count(self.block_size, "block_size"))
        check_choice(self.sampling, "sampling", ("random", "disjoint", "consecutive"))
        check_solver(self.solver)

    def select(self, task: Task) -> Choice:
        n = len(task.problem.pool)
        block_size = min(self.block_size, task.size)
        if task.unique and block_size > self.batch_size:
            raise ValueError(f"block_size is {block_size}, so unique=True needs a batch_size of at least that")
        if block_size > 1:
            check_fits(min(self.batch_size, n), "lower batch_size, or use NonMyopic, which stores no matrix")
        stream = self._stream(task, n)

        def choose(earlier: list[int], count: int) -> Choice:
            taken = set(earlier if task.unique else ())
            members: set[int] = set()
            if self.batch_size >= n - len(taken):
                members.update(range(n))
            while len(members) < min(self.batch_size, n):
                members.update(j for j in itertools.islice(stream, self.batch_size - len(members)) if j not in taken)
            return Batch(task, torch.tensor(sorted(members), device="cpu")).choose(earlier, count, self.solver)

        return task.in_blocks(block_size, choose)

    def _stream(self, task: Task, n: int) -> Iterator[int]:
        """The endless order in which candidates are offered to batches."""
        offered = math.ceil(task.size / self.block_size) * self.batch_size
        while True:
            if self.sampling == "consecutive":
                yield from range(n)
            elif self.sampling == "disjoint":
                yield from task.random.choice(n, min(n, offered), replace=False).tolist()
            else:
                yield from task.random.integers(n, size=self.batch_size).tolist()
