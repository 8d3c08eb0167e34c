"""Unbiased reduction of a weighted set, after the local pivotal method (Grafström, Lundström and Schelin, 2012).

Merge two points by giving both weights to one of them, chosen in proportion to weight. In expectation the measure is
unchanged, and its squared MMD grows by wᵢwⱼ‖φᵢ − φⱼ‖². Always merge the pair for which that is least.
"""

import numpy as np
from numpy import ndarray

from torchquant._native.compilation import compiled, inlined


def merge_pairs(gram: ndarray, weights: ndarray, merges: int, random: np.random.Generator) -> ndarray:
    """The positive `[n]` weights after some merges, each of which sets one to zero."""
    squared_distances = (gram.diagonal() + gram.diagonal()[:, None] - 2 * gram).clip(0)
    weights = weights.copy()
    uniforms = random.random(merges)
    lower_bounds = np.zeros(len(weights))
    _merge(squared_distances, weights, uniforms, lower_bounds)
    return weights


@inlined
def _cheapest_merge(squared_distances: ndarray, weights: ndarray, i: int) -> tuple[float, int]:
    """The least cost of merging point i, and the partner that gives it."""
    least = np.inf
    partner = -1
    for j in range(len(weights)):
        cost = weights[j] * squared_distances[i, j]
        if cost < least and weights[j] > 0 and j != i:
            least = cost
            partner = j
    return weights[i] * least, partner


@compiled
def _merge(squared_distances: ndarray, weights: ndarray, uniforms: ndarray, lower_bounds: ndarray) -> None:
    """Make one merge for each of the uniform random numbers, changing `weights` in place.

    A point's cheapest merge only ever gets dearer, so its last known cost is a lower bound. Only the point with the
    least bound need be looked at again.
    """
    for i in range(len(weights)):
        cost, _ = _cheapest_merge(squared_distances, weights, i)
        lower_bounds[i] = cost
    done = 0
    while done < len(uniforms):
        i = 0
        for j in range(len(lower_bounds)):
            if lower_bounds[j] < lower_bounds[i]:
                i = j
        cost, partner = _cheapest_merge(squared_distances, weights, i)
        if cost > lower_bounds[i]:  # the bound was stale, so another point may be cheaper
            lower_bounds[i] = cost
            continue
        total = weights[i] + weights[partner]
        winner = i if uniforms[done] * total < weights[i] else partner
        loser = partner if winner == i else i
        weights[winner] = total
        weights[loser] = 0.0
        lower_bounds[loser] = np.inf
        done += 1
