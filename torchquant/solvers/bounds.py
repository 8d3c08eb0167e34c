"""Lower bounds for branch and bound.

At a node, `left` points remain to be picked from the candidates `start` onwards, and `costs[j]` is the change in value
from adding candidate j alone. Both bounds replace the quadratic by a constant plus a price for each candidate.
"""

import numpy as np
import torch
from numpy import ndarray

from torchquant._native.compilation import inlined
from torchquant.solvers.programme import Programme


def convexity_margins(programme: Programme) -> ndarray:
    """A diagonal D such that K − D is still convex on 1ᵀv = count. It is negative if K itself is not."""
    moved, _ = programme.anchored(int(np.argmin(programme.padded[1])))
    squared = moved.squared_lengths()
    normal = squared**-0.5
    scaled = moved.gram * normal * normal[:, None]
    normal /= np.linalg.norm(normal)
    for _ in range(2):  # project the rows, then the columns, onto the constraint
        scaled = (scaled - np.outer(scaled @ normal, normal)).T
    smallest = float(torch.linalg.eigvalsh(torch.from_numpy(scaled + np.outer(normal, normal)))[0])
    return (smallest - 16 * len(programme) * np.finfo(float).eps) * squared


@inlined
def raise_bounds(
    constant: float, prices: ndarray, start: int, left: int, unique: bool, bounds: ndarray, cheapest: ndarray
) -> float:
    """Raise `bounds[j]`, the bound for picking j next and the rest after it. Returns the least of the bounds."""
    for k in range(left - 1):
        cheapest[k] = np.inf
    rest, lowest = np.inf, np.inf
    for j in range(len(prices) - 1, start - 1, -1):
        price = prices[j]
        if not unique:
            rest = min(rest, (left - 1) * price)
        bounds[j] = max(bounds[j], constant + price + rest)
        lowest = min(lowest, bounds[j])
        if unique and price < cheapest[left - 2]:
            rest = 0.0
            for k in range(left - 1):
                cheapest[k], price = min(cheapest[k], price), max(cheapest[k], price)
                rest += cheapest[k]
    return lowest


@inlined
def pairwise_prices(costs: ndarray, row_minima: ndarray, start: int, left: int, prices: ndarray) -> None:
    """Gilmore and Lawler's bound: suppose that each pick meets only its most favourable partner."""
    for j in range(start, len(prices)):
        prices[j] = costs[j] + (left - 1) * row_minima[j] / 2


@inlined
def _relaxed_cost(linear: float, margin: float, most_repeats: int) -> float:
    """The linear term with ½Dv² folded in, since v ≤ v² ≤ most_repeats × v for the integers in play."""
    return linear + (margin if margin >= 0 else most_repeats * margin) / 2


@inlined
def tangent_prices(
    gram: ndarray,
    margins: ndarray,
    costs: ndarray,
    start: int,
    left: int,
    unique: bool,
    steps: int,
    prices: ndarray,
    mass: ndarray,
) -> float:
    """The tangent plane of the convex relaxation, at a point `steps` pairwise moves towards its minimum.

    Any tangent lies below a convex function, so the bound holds however far the moves get. Returns its constant.
    """
    n, cap = len(prices), 1.0 if unique else np.inf
    for j in range(start, n):
        prices[j], mass[j] = _relaxed_cost(costs[j] - gram[j, j] / 2, margins[j], 1 if unique else left), 0.0
    for step in range(left + steps):
        to, away = -1, -1
        for j in range(start, n):
            if mass[j] < cap and (to < 0 or prices[j] < prices[to]):
                to = j
            if mass[j] > 0 and (away < 0 or prices[j] > prices[away]):
                away = j
        if step < left:  # first place the whole mass
            gained, lost, away = 1.0, 0.0, to
        elif to < 0 or prices[away] <= prices[to]:
            break
        else:
            curvature = gram[to, to] - margins[to] + gram[away, away] - margins[away] - 2 * gram[to, away]
            gained = lost = min((prices[away] - prices[to]) / max(curvature, 1e-300), mass[away], cap - mass[to])
        mass[to] += gained
        mass[away] -= lost
        for j in range(start, n):
            prices[j] += gained * gram[to, j] - lost * gram[away, j]
        prices[to] -= gained * margins[to]
        prices[away] += lost * margins[away]
    quadratic = 0.0  # massᵀ(K − D)mass
    for j in range(start, n):
        quadratic += mass[j] * (prices[j] - _relaxed_cost(costs[j] - gram[j, j] / 2, margins[j], 1 if unique else left))
    return -quadratic / 2
