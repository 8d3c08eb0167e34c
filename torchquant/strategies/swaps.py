"""Refinement: take each point out in turn, and put in the best candidate given the rest."""

from torchquant.strategies.base import Task


def refine(task: Task, chosen: list[int], passes: int, first: int = 0) -> list[int]:
    """At most `passes` passes of swaps over the places from `first` on."""
    objective, cost = task.objective, task.cost(chosen)
    objective.hold(chosen)
    for _ in range(passes):
        trial = list(chosen)
        for place in task.steps(first, len(chosen), description="Refining"):
            objective.remove(trial[place])
            trial[place] = objective.best(len(chosen))
            objective.add(trial[place])
        # Judged afresh, so that rounding in the running sums can never make things worse.
        if trial == chosen or (trial_cost := task.cost(trial)) >= cost:
            break
        chosen, cost = trial, trial_cost
    objective.hold(chosen)
    return chosen
