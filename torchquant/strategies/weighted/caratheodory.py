"""Carathéodory's theorem as an algorithm, on a tree of groups (Litterer and Lyons, 2012).

Masses move in a direction that changes no moment, until one of them reaches zero.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchquant._native.serial import one_thread
from torchquant._support.progress import track
from torchquant._support.tiles import tile_elements, tiles
from torchquant.engine import Pool, Problem
from torchquant.strategies.weighted.measure import Measure, gram


class MomentFunctions(NamedTuple):
    """The functions whose means are kept, besides the constant."""

    at: Callable[[Tensor], Tensor]  # from `[n, width]` rows to `[n, number]` values on the CPU
    number: int


def nystrom_features(problem: Problem, landmarks: Tensor) -> MomentFunctions:
    """k(zⱼ, ·) − k(z₁, ·) for landmarks z. Only their span matters, so they need no whitening."""
    landmark_rows = problem.pool.rows(landmarks)

    def at(rows: Tensor) -> Tensor:
        values = gram(problem, rows, landmark_rows)
        return values[:, 1:] - values[:, :1]

    return MomentFunctions(at, len(landmarks) - 1)


def recombine(pool: Pool, measure: Measure, features: MomentFunctions) -> Measure:
    """At most one more point than there are features, with the same means of them as the measure."""
    most = features.number + 1
    levels = (len(measure.indices) // most).bit_length()
    for _ in track(range(levels), "Recombining", pool.progress):
        measure = _halve(pool, measure, features)
    while len(measure.indices) > most:  # groups differ in size, so a level may keep just over half
        measure = _halve(pool, measure, features)
    return measure


def _halve(pool: Pool, measure: Measure, features: MomentFunctions) -> Measure:
    """Make twice as many groups as there are moments, and keep half of them."""
    indices, weights = measure
    count = min(len(indices), 2 * (features.number + 1))
    groups = torch.arange(len(indices), device="cpu") * count // len(indices)
    masses = weights.new_zeros(count).index_add_(0, groups, weights)
    shares = weights / masses[groups]
    centres = weights.new_zeros(count, features.number)
    for tile in tiles(len(indices), max(features.number, pool.width), tile_elements(pool.device)):
        centres.index_add_(0, groups[tile], features.at(pool.rows(indices[tile])) * shares[tile, None])

    moments = torch.nn.functional.pad(centres, (1, 0), value=1)  # the constant keeps the total mass
    weights = shares * caratheodory(moments, masses)[groups]
    return Measure(indices[weights > 0], weights[weights > 0])


@one_thread()
def caratheodory(moments: Tensor, masses: Tensor) -> Tensor:
    """Non-negative masses with the same sums of `[n, r]` moments, of which at most r are not zero."""
    # Each row of the null space changes no moment. Its short vectors are quicker to work on through NumPy.
    null_space = torch.linalg.qr(moments, mode="complete").Q.T[moments.shape[1] :].contiguous()
    directions = null_space.numpy()
    weights = masses.numpy().copy()
    for done, direction in enumerate(directions):
        rates = np.divide(direction, weights, out=np.where(direction > 0, np.inf, 0), where=weights > 1e-300)
        emptied = rates.argmax()
        weights -= direction * (weights[emptied] / direction[emptied])
        weights[emptied] = 0
        weights.clip(min=0, out=weights)

        # Later directions must leave that mass at zero. Partial pivoting keeps the rounding from growing.
        pivot = done + np.abs(directions[done:, emptied]).argmax()
        directions[[done, pivot]] = directions[[pivot, done]]
        later = null_space[done + 1 :]
        later.addr_(later[:, emptied] / null_space[done, emptied], null_space[done], alpha=-1)
        directions[done + 1 :, emptied] = 0
    return torch.from_numpy(weights)
