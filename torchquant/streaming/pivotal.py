"""Unbiased reduction of a weighted set, after the local pivotal method (Grafström, Lundström and Schelin, 2012).

Merge two points by giving both weights to one of them, chosen in proportion to weight. In expectation the measure is
unchanged, and its squared MMD grows by wᵢwⱼ‖φᵢ − φⱼ‖². Always merge the pair for which that is least.
"""

import numpy as np
from numpy import ndarray

from torchquant._native.compilation import compiled, inlined


def merge_pairs(gram: ndarray, weights: ndarray, merges: int, random: np.random.Generator) -> ndarray:
    """The positive `[n]` weights after some merges, each of which sets one to zero."""
    distances = (gram.diagonal() + gram.diagonal()[:, None] - 2 * gram).clip(0)
    weights = weights.copy()
    _merge(distances, weights, random.random(merges), np.zeros(len(weights)))
    return weights


@inlined
def _cheapest_partner(distances: ndarray, weights: ndarray, i: int) -> tuple[float, int]:
    cost, partner = np.inf, -1
    for j in range(len(weights)):
        if weights[j] * distances[i, j] < cost and weights[j] > 0 and j != i:
            cost, partner = weights[j] * distances[i, j], j
    return weights[i] * cost, partner


@compiled
def _merge(distances: ndarray, weights: ndarray, coins: ndarray, floors: ndarray) -> None:
    """A point's cheapest merge only ever gets dearer, so its last known cost, in `floors`, is a lower bound."""
    for i in range(len(weights)):
        floors[i] = _cheapest_partner(distances, weights, i)[0]
    done = 0
    while done < len(coins):
        i = 0
        for j in range(len(floors)):
            if floors[j] < floors[i]:
                i = j
        cost, partner = _cheapest_partner(distances, weights, i)
        if cost > floors[i]:
            floors[i] = cost
            continue
        total = weights[i] + weights[partner]
        winner, loser = (i, partner) if coins[done] * total < weights[i] else (partner, i)
        weights[winner], weights[loser], floors[loser] = total, 0.0, np.inf
        done += 1
