"""Refinement: take each point out in turn, and put in the best candidate given the rest."""

from torchquant.strategies.base import Task

COLLAPSE = 1e6  # a fall in cost after which the running sums hold mostly the rounding of a departed outlier


def refine(task: Task, chosen: list[int], passes: int, first: int = 0) -> list[int]:
    """At most `passes` passes of swaps over the places from `first` on."""
    cost = task.cost(chosen)
    for _ in range(passes):
        objective = task.objective
        trial = list(chosen)
        objective.expect_swaps(len(chosen))
        objective.hold(chosen)
        for place in task.steps(first, len(chosen), description="Refining"):
            objective.remove(trial[place])
            trial[place] = objective.best(len(chosen))
            objective.add(trial[place])
        if trial == chosen:
            break
        trial_cost = task.cost(trial)  # judged afresh, so that rounding in the running sums can never make things worse
        if trial_cost >= cost:
            break
        if abs(cost) > COLLAPSE * abs(trial_cost):
            del task.objective  # to be built again
        chosen = trial
        cost = trial_cost
    task.objective.hold(chosen)
    return chosen
