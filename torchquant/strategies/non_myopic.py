"""Algorithm 2 and section 3.3 of Teymur et al. (2021).

Each block is argmin ½vᵀKv + cᵀv with 1ᵀv = s, where cⱼ = Σ k(x_earlier, xⱼ) − (earlier + s) ∫k(x, xⱼ)dμ(x).
"""

from dataclasses import dataclass
from functools import partial

import torch

from torchquant._support.checks import as_count
from torchquant.solvers import Solver
from torchquant.strategies.base import Choice, Strategy, Task, check_solver
from torchquant.strategies.batch import Batch, check_fits
from torchquant.strategies.greedy import Greedy
from torchquant.strategies.shortlist import choose_by_shortlist

MAX_DENSE = 2048  # candidates whose whole Gram matrix (32 MiB) a heuristic solver is shown


@dataclass(frozen=True)
class NonMyopic(Strategy):
    """Add `block_size` points at a time, chosen together from all the candidates by `solver`.

    The default solver is exact on small blocks and a local search on others. With more than 2048 candidates it
    computes kernel columns on demand. A last, shorter block makes up the size.

    >>> tq.Quantiser(tq.EnergyKernel(), strategy=tq.NonMyopic(block_size=2))(range(10), 2).indices.sort().values
    tensor([2, 7])
    """

    block_size: int
    solver: Solver | None = None

    def __post_init__(self) -> None:
        as_count(self.block_size, "block_size")
        check_solver(self.solver)

    def select(self, task: Task) -> Choice:
        if min(self.block_size, task.size) == 1:
            return Greedy().select(task)
        n = len(task.problem.pool)
        if n > MAX_DENSE and (self.solver is None or self.solver.heuristic):
            return task.in_blocks(self.block_size, partial(choose_by_shortlist, task, solver=self.solver))
        check_fits(n, "use the default solver, which stores no matrix, or MiniBatch(batch_size=100, ...)")
        everything = Batch(task, torch.arange(n, device="cpu"), task.problem.means)
        return task.in_blocks(self.block_size, partial(everything.choose, solver=self.solver))


@dataclass(frozen=True)
class Simultaneous(Strategy):
    """Choose all the points in one block. With the default solver this is never worse than `Greedy`.

    >>> tq.Quantiser(tq.EnergyKernel(), strategy=tq.Simultaneous())(range(9), 3).indices.sort().values
    tensor([1, 4, 7])
    """

    solver: Solver | None = None

    def __post_init__(self) -> None:
        check_solver(self.solver)

    def select(self, task: Task) -> Choice:
        return NonMyopic(task.size, self.solver).select(task)
