"""Algorithm 1 of Teymur et al. (2021).

π(i) = argminⱼ ½k(xⱼ, xⱼ) + Σ_{i′<i} k(x_π(i′), xⱼ) − i ∫k(x, xⱼ)dμ(x)
"""

from dataclasses import dataclass

from torchquant.strategies.base import Choice, Strategy, Task


@dataclass(frozen=True)
class Greedy(Strategy):
    """Add one point at a time, always the one that lowers the discrepancy most.

    Choosing m of n candidates takes O(nm) kernel values. Ties go to the lowest index.

    >>> tq.Quantiser(tq.EnergyKernel(), strategy=tq.Greedy())([0.0, 1.0, 5.0], 1).indices
    tensor([1])
    """

    _shardable = True

    def select(self, task: Task) -> Choice:
        return Choice(task.one_by_one(task.objective), optimal=True)
