"""Measures on the candidates: the one that a strategy starts from, and the one that it returns."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchquant._support.checks import check_memory
from torchquant._support.progress import track
from torchquant.engine import Objective, Problem
from torchquant.engine.problem import finite
from torchquant.strategies.base import Task, WeightedChoice, indices_of
from torchquant.strategies.greedy import greedy_steps

_OVERSAMPLING = 2  # greedy points, for each that is wanted
_LEAST_SAMPLE = 1024
_SAMPLE_PER_POINT = 32
_MOST_SAMPLE = 4096  # unless that leaves fewer than two candidates for each point
_COPIES = 8  # of a matrix of the points by the sample, that a strategy may hold at once


class Measure(NamedTuple):
    """Σᵢ weightᵢ δ(candidate at indexᵢ), on the CPU."""

    indices: Tensor
    weights: Tensor


def starting_measure(task: Task) -> tuple[Measure, bool]:
    """The target if it lies on the candidates, and otherwise a greedy approximation; and whether it is the target."""
    problem = task.problem
    weights = problem.target.weights_on(problem.pool)
    if weights is not None:
        indices = weights.cpu().nonzero()[:, 0]
        return Measure(indices, on_cpu(weights)[indices]), True

    check_size(task, task.size)
    objective = Objective(problem, unique=False)
    counts = track(range(1, _OVERSAMPLING * task.size + 1), "Approaching the target", problem.pool.progress)
    chosen = greedy_steps(objective, counts)
    indices, copies = indices_of(chosen).unique(return_counts=True)
    return Measure(indices, copies.double() / len(chosen)), False


def as_choice(task: Task, measure: Measure) -> WeightedChoice:
    """Exactly `task.size` points, heaviest first. Spare places get no weight, and no repeats if that can be helped."""
    weights, order = measure.weights.sort(descending=True, stable=True)
    chosen = measure.indices[order].numpy()
    unused = np.setdiff1d(np.arange(min(task.size, len(task.problem.pool))), chosen)
    indices = np.resize(np.concatenate([chosen, unused]), task.size)
    weights = torch.nn.functional.pad(weights / weights.sum(), (0, task.size - len(chosen)))
    return WeightedChoice(indices.tolist(), optimal=False, weights=weights)


def sample_size(size: int) -> int:
    """How many candidates to choose among at a time."""
    return max(_LEAST_SAMPLE, 2 * size, min(_SAMPLE_PER_POINT * size, _MOST_SAMPLE))


def check_size(task: Task, size: int) -> None:
    count = len(task.problem.pool)
    size = min(size, count)
    needed = 8 * _COPIES * size * min(sample_size(size), count)
    check_memory(needed, f"weighting {size:,} points", "lower size, or use Greedy()")


def on_cpu(values: Tensor) -> Tensor:
    """The linear algebra needs float64, which not every device has."""
    return values.cpu().double()


def gram(problem: Problem, rows: Tensor, others: Tensor) -> Tensor:
    values = on_cpu(problem.evaluator.matrix(rows, others))
    finite(values.sum())  # the quickest full read
    return values
