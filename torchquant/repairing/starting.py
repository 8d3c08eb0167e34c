"""From old draws to chains that can move, or to the reason why they cannot."""

import numpy as np
import torch
from torch import Tensor

from torchquant._support.notices import InputWarning, warn
from torchquant._support.printing import listed
from torchquant.draws.draws import DensityFunction, Draws
from torchquant.moving.chains import Chains
from torchquant.moving.columns import sort_columns
from torchquant.moving.hamiltonian import Evaluate, State
from torchquant.moving.metric import rows_for_metric

CHAINS = 128  # enough to estimate a variance among them to an eighth, and to share the cost of a call
FEWEST_CHAINS = 16
TRANSITIONS = 64  # that the budget must leave room for, which bounds the number of chains and a trajectory's length
LONGEST = 64  # steps in a trajectory
NOISE = 0.05  # in a log density, beyond what rounding gives. A random one is not the target of any chain
_COUNTS = 2**20  # Above this, a float32 may be a whole number only because it is rounded.


def start_chains(draws: Draws, density: DensityFunction, budget: int, random: np.random.Generator) -> Chains:
    def evaluate(positions: Tensor) -> tuple[Tensor, Tensor]:
        return density(positions, torch.zeros(len(positions), dtype=torch.int64))

    count, width = int(np.clip(budget // (2 * TRANSITIONS), FEWEST_CHAINS, CHAINS)), draws.table.shape[1]
    wanted = max(count, min(max(2 * CHAINS, 4 * width), rows_for_metric(width), budget // 8))
    points = draws.table[some_rows(draws, wanted, random)].cpu().double()
    sample = State.joined([State.at(part, evaluate) for part in points.split(2 * CHAINS)])
    sample = sample.rows(sample.finite)
    if len(sample.positions) == 0:
        raise ValueError(
            f"the log density or its gradient is not finite at any of the {len(points):,} draws that were tried; "
            "start from draws that lie in the target's support"
        )
    free = _free_columns(draws, sample, evaluate)

    # The densest draw always starts a chain, so that a mode which the draws barely visit is not lost by chance.
    places = torch.from_numpy(random.permutation(len(sample.positions)))[torch.arange(count) % len(sample.positions)]
    places[0] = sample.log_densities.argmax()
    starts = sample.rows(places)
    _refuse_noise(starts, State.at(starts.positions, evaluate))
    most_steps = int(np.clip(budget // (count * TRANSITIONS), 8, LONGEST))
    return Chains(evaluate, starts, sample, free, most_steps, random)


def some_rows(draws: Draws, count: int, random: np.random.Generator) -> Tensor:
    """At most `count` distinct indices, drawn by weight if there are weights."""
    if draws.weights is None:
        return torch.from_numpy(np.sort(random.choice(len(draws), min(count, len(draws)), replace=False)))
    weights = draws.weights.numpy()
    return torch.from_numpy(random.choice(len(draws), min(count, int(np.count_nonzero(weights))), False, weights))


def _refuse_noise(first: State, again: State) -> None:
    if not first.log_densities.isclose(again.log_densities, atol=NOISE).all():
        raise ValueError(
            "the log density gave two values for one draw, so no chain would settle on it; "
            "use all the data, and switch off dropout and any other noise"
        )


def _free_columns(draws: Draws, sample: State, evaluate: Evaluate) -> Tensor:
    def names(mask: Tensor) -> str:
        return listed([draws.column_names[column] for column in mask.nonzero()[:, 0].tolist()])

    columns, points = sort_columns(sample, evaluate), sample.positions
    if not columns.free.any():
        raise ValueError(
            "the draws do not vary in any column that the density depends on, so they give no scale for a step; "
            "pass several distinct draws, such as a point with a little noise added"
        )
    whole = columns.free & ((points == points.round()) & (points.abs() < _COUNTS)).all(0)
    if whole.any():
        raise ValueError(
            f"{names(whole)} holds only whole numbers, and repair cannot move a discrete variable; "
            "sum it out of the density or, if it is continuous, add a little noise to its draws"
        )
    if columns.fixed.any():
        warn(
            InputWarning,
            f"every draw has the same value of {names(columns.fixed)}, so the rest were moved with that held fixed. "
            "To move it too, add a little noise to its draws",
        )
    if columns.ignored.any():
        warn(
            InputWarning,
            f"the density does not depend on {names(columns.ignored)}, which keeps its old values. "
            "If it is derived from the others, compute it again from the new samples",
        )
    return columns.free
