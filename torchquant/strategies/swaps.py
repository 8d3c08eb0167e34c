"""Refinement: take each point out in turn, and put in the best candidate given the rest."""

from torchquant.strategies.base import Task

COLLAPSE = 1e6  # a fall in cost after which the running sums hold mostly the rounding of a departed outlier


def refine(task: Task, chosen: list[int], passes: int, first: int = 0) -> list[int]:
    """At most `passes` passes of swaps over the places from `first` on."""
    cost = task.cost(chosen)
    for _ in range(passes):
        objective, trial = task.objective, list(chosen)
        objective.hold(chosen)
        for place in task.steps(first, len(chosen), description="Refining"):
            objective.remove(trial[place])
            trial[place] = objective.best(len(chosen))
            objective.add(trial[place])
        # Judged afresh, so that rounding in the running sums can never make things worse.
        if trial == chosen or (trial_cost := task.cost(trial)) >= cost:
            break
        if abs(cost) > COLLAPSE * abs(trial_cost):
            del task.objective  # to be built again
        chosen, cost = trial, trial_cost
    task.objective.hold(chosen)
    return chosen
