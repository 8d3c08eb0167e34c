"""Kernel herding (Chen, Welling and Smola, 2010).

π(i) = argmaxⱼ ∫k(x, xⱼ)dμ(x) − (1/i) Σ_{i′<i} k(x_π(i′), xⱼ)
"""

from dataclasses import dataclass

import torch

from torchquant.engine import Objective
from torchquant.engine.tiled import TiledEvaluator
from torchquant.strategies.base import Choice, Strategy, Task
from torchquant.strategies.greedy import choose_greedily


@dataclass(frozen=True)
class Herding(Strategy):
    """`Greedy` without its term ½k(x, x).

    The two choose the same points whenever k(x, x) is constant, as it is for every translation-invariant kernel.

    >>> tq.Quantiser(tq.EnergyKernel(), strategy=tq.Herding())([0.0, 1.0, 5.0], 1).indices
    tensor([1])
    """

    def select(self, task: Task) -> Choice:
        problem = task.problem
        # The engine may have centred the kernel. Greedy is blind to that, so take the user's diagonal off Greedy's.
        uncentred = TiledEvaluator(problem.kernel, problem.pool.rows(slice(0, 1)))
        row_tiles = map(problem.pool.rows, problem.pool.tiles())
        start = torch.cat([problem.evaluator.diag(rows) - uncentred.diag(rows) for rows in row_tiles]) / 2
        objective = Objective(problem, task.unique, start=start)
        return Choice(choose_greedily(task, objective, task.size), optimal=False)
