"""One block from too many candidates for a Gram matrix.

Choose greedily and swap, with kernel columns computed on demand. Then let the solver loose on a shortlist: the block,
and the best replacements for each of its points.
"""

import torch

from torchquant.solvers import Solver
from torchquant.strategies.base import Choice, Task
from torchquant.strategies.batch import Batch
from torchquant.strategies.greedy import choose_greedily
from torchquant.strategies.swaps import refine

MAX_PASSES = 20  # swaps have nearly always ended by then
SHORTLIST = 1024
MAX_ALTERNATIVES = 64  # for each point; a small block is not helped by more


def choose_by_shortlist(
    task: Task, earlier: list[int], count: int, solver: Solver | None, passes: int = MAX_PASSES
) -> Choice:
    """Swaps are made for at most so many `passes` before the solver, and as many after."""
    total = len(earlier) + count
    task.objective.expect_swaps(total)
    chosen = choose_greedily(task, task.objective, total, earlier)
    if count == 1:
        return Choice(chosen[-1:], optimal=True)
    chosen = refine(task, chosen, passes, first=len(earlier))

    alternatives = min(SHORTLIST // count - 1, MAX_ALTERNATIVES)
    if alternatives > 0:
        shortlist = set(chosen[len(earlier) :])
        for index in chosen[len(earlier) :]:
            task.objective.remove(index)
            shortlist.update(task.objective.several_best(total, alternatives))
            task.objective.add(index)
        indices = torch.tensor(sorted(shortlist), device="cpu")
        batch = Batch(task, indices, task.problem.means_at(indices))
        rival = earlier + batch.choose(earlier, count, solver).indices
        if task.cost(rival) < task.cost(chosen):
            chosen = refine(task, rival, passes, first=len(earlier))
    return Choice(chosen[len(earlier) :], optimal=False)
