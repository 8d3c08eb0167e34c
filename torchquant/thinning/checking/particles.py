"""Checking a pool with the density function: let the target move it.

A Hamiltonian transition leaves the target as it is, even across walls and jumps. So particles drawn from a pool that is
right stay right, and any drift is the pool's own error. Wang, Kasprzak and Huggins (2023) check variational fits so.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchquant._support.columns import mean_and_spread
from torchquant._support.points import as_weights
from torchquant._support.tiles import TILE_ELEMENTS, tiles
from torchquant.draws.draws import DensityFunction
from torchquant.moving.chains import Chains
from torchquant.moving.columns import sort_columns
from torchquant.moving.hamiltonian import State
from torchquant.moving.metric import rows_for_metric
from torchquant.thinning.checking.statistics import Statistics
from torchquant.thinning.checking.verdict import Check, compared, joined
from torchquant.thinning.pooling import evenly, systematic

STEPS = 45  # calls of the density. With the most particles, they cost under 12,000 scores
PARTICLES = (128, 256)  # the fewest and the most. Between them, the check costs six scores for each draw
LONGEST = 8  # steps in a trajectory, which leaves room for several
REFIT = 4  # transitions, after which the particles show the target's shape better than the pool does
MIN_MIXING = 0.1  # the share of a particle's start that it must forget. With less, drift would hardly show


class Particles(NamedTuple):
    starts: Tensor  # places in the pool
    later: Tensor  # [transitions, particles, d]
    columns: Tensor  # that could move

    def check(self, points: Tensor, prior: Tensor, weights: Tensor) -> Check:
        """Of every column that the density depends on."""
        parts = tiles(len(self.columns), len(points), 2 * TILE_ELEMENTS)
        return joined([self._check(points, prior, weights, self.columns[part]) for part in parts])

    def _check(self, points: Tensor, prior: Tensor, weights: Tensor, columns: Tensor) -> Check:
        """A statistic f relaxes towards its mean μ under the target: E[f later | f at first] ≈ μ + β (f at first − μ).

        The regression over the particles gives β, so μ is estimated by the mean of (f later − β f at first) / (1 − β).
        """
        statistics, moved = Statistics(points, weights, columns), self.later.flatten(0, 1)
        first, later = statistics.at_pool[self.starts], statistics(moved).unflatten(0, self.later.shape[:2]).mean(0)
        memory = _memory(first, later).clamp(0, 1 - MIN_MIXING)
        route = f"Hamiltonian steps from {len(self.starts)} draws"
        check = compared(route, statistics, (later - memory * first) / (1 - memory), prior, weights)
        # The statistics say little of what lies far beyond the pool, where the particles' own moments still hold.
        mean, sd = mean_and_spread(points[:, columns], weights, points[0, columns])
        true_mean, true_sd = mean_and_spread(moved[:, columns], as_weights(None, moved), moved[0, columns])
        return check._replace(mean_off=(mean - true_mean) / true_sd, sd_ratio=sd / true_sd)


def move_particles(
    density: DensityFunction,
    points: Tensor,
    scores: Tensor,
    pool: Tensor,
    weights: Tensor,
    random: np.random.Generator,
    effort: int = 1,
) -> Particles | None:
    """From weighted `points`, which are the draws at `pool`. It is `None` if the particles cannot move far."""
    starts = systematic(weights, effort * int(np.clip(6 * len(points) // STEPS, *PARTICLES)), random)

    def evaluate(positions: Tensor) -> tuple[Tensor, Tensor]:
        return density(positions, pool[starts[: len(positions)]])

    first = State.at(points[starts], evaluate)
    starts, first = starts[first.finite], first.rows(first.finite)
    if len(starts) < PARTICLES[0] / 2 or not (free := sort_columns(first, evaluate).free).any():
        return None
    some = evenly(len(points), rows_for_metric(points.shape[1]))
    chains = Chains(
        evaluate, first, State(points[some], weights.new_zeros(len(some)), scores[some]), free, LONGEST, random
    )
    path, steps = [], 0
    while (steps := steps + chains.tuning.steps) <= STEPS:
        chains.advance()
        path.append(chains.state.positions)
        if chains.transitions == REFIT:
            chains.refit()
    later = torch.stack(path[len(path) // 4 :])
    unit = chains.metric.scales[free]
    if 1 - _memory(first.positions[:, free] / unit, later.mean(0)[:, free] / unit).median() < MIN_MIXING:
        return None
    return Particles(starts, later, free.nonzero()[:, 0])


def _memory(first: Tensor, later: Tensor) -> Tensor:
    """The slope of each column's later values on its first, or zero if those are all the same."""
    shifted = first - first[0]  # The mean of equal values can round, and the slope would then be of that rounding.
    centred = shifted - shifted.mean(0)
    return ((centred * (later - later.mean(0))).sum(0) / centred.square().sum(0)).nan_to_num(0, 0, 0)
