"""Algorithm 1 of Teymur et al. (2021).

π(i) = argminⱼ ½k(xⱼ, xⱼ) + Σ_{i′<i} k(x_π(i′), xⱼ) − i ∫k(x, xⱼ)dμ(x)
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from torchquant.engine import Objective
from torchquant.strategies.base import Choice, Strategy, Task


@dataclass(frozen=True)
class Greedy(Strategy):
    """Add one point at a time, always the one that lowers the discrepancy most.

    Choosing m of n candidates takes O(nm) kernel values. Ties go to the lowest index.

    >>> tq.Quantiser(tq.EnergyKernel(), strategy=tq.Greedy())([0.0, 1.0, 5.0], 1).indices
    tensor([1])
    """

    supports_shards = True

    def select(self, task: Task) -> Choice:
        return Choice(choose_greedily(task, task.objective, task.size), optimal=True)


def choose_greedily(task: Task, objective: Objective, size: int, earlier: Sequence[int] = ()) -> list[int]:
    """Extend `earlier` to `size` points."""
    objective.hold(list(earlier))
    return [*earlier, *greedy_steps(objective, task.steps(len(earlier) + 1, size + 1))]


def greedy_steps(objective: Objective, counts: Iterable[int]) -> list[int]:
    """Add a point for each of `counts`, which is the number that are held once it is in."""
    if objective.runs_ahead:  # the loop below, with each j left on the accelerator
        return objective.add_in_turn(counts)
    chosen = []
    for i in counts:
        j = objective.best(count=i)  # argminⱼ ½k(xⱼ, xⱼ) + Σ k(x_chosen, xⱼ) − i ∫k(x, xⱼ)dμ(x)
        objective.add(j)  # k(xⱼ, ·) joins the sum
        chosen.append(j)
    return chosen
