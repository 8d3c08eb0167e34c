"""Randomly pivoted Cholesky quadrature (Epperly and Moreno, 2023), with the exchanges of Li, Dwivedi and Mackey (2024).

P(π(i) = j) ∝ μ(xⱼ) [k(xⱼ, xⱼ) − k(xⱼ, S) k(S, S)⁻¹ k(S, xⱼ)], where S holds the earlier points.
"""

from dataclasses import dataclass

import torch

from torchquant.strategies.base import Strategy, Task, WeightedChoice
from torchquant.strategies.weighted.caratheodory import nystrom_features, recombine
from torchquant.strategies.weighted.exchange import improve
from torchquant.strategies.weighted.landmarks import draw_landmarks
from torchquant.strategies.weighted.measure import Measure, as_choice, starting_measure


@dataclass(frozen=True)
class PivotedCholesky(Strategy):
    """Choose points that span the kernel's features, and give them the best non-negative `weights`.

    Each point is drawn in proportion to the variance that the earlier ones leave unexplained. Points are then exchanged
    for as long as that lowers the discrepancy. Choosing m of n candidates takes O(nm + m³) time.

    Points come heaviest first, and any that are not needed have weight zero.

    >>> selection = tq.Quantiser(tq.EnergyKernel(), strategy=tq.PivotedCholesky())([0.0, 0.0, 0.0, 1.0], 2)
    >>> selection.points.tolist(), selection.weights.round(decimals=6).tolist()
    ([0.0, 1.0], [0.75, 0.25])
    """

    weighted = True

    def select(self, task: Task) -> WeightedChoice:
        measure, is_target = starting_measure(task)
        if is_target and len(measure.indices) <= task.size:
            return as_choice(task, measure)
        landmarks = draw_landmarks(task, measure)
        count = len(landmarks.indices)
        pivots = Measure(landmarks.indices, measure.weights.new_full((count,), 1 / count))
        best = improve(task, pivots, landmarks.sample, is_target)
        if is_target and len(best.indices) < task.size and len(landmarks.sample) < len(measure.indices):
            # Places are empty, so the sample may not surround the target. Recombination finds points that do.
            features = nystrom_features(task.problem, landmarks.indices)
            surrounding = recombine(task.problem.pool, measure, features).indices
            best = improve(task, best, torch.cat([surrounding, landmarks.sample]), is_target)
        return as_choice(task, best)
