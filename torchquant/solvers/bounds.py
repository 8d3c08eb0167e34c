"""Lower bounds for branch and bound.

At a node, `remaining` points are still to be picked from the candidates `start` onwards, and `costs[j]` is the change
in value from adding candidate j alone. Both bounds replace the quadratic by a constant plus a price for each
candidate.
"""

import numpy as np
import torch
from numpy import ndarray

from torchquant._native.compilation import inlined
from torchquant.solvers.programme import Programme


def convexity_margins(programme: Programme) -> ndarray:
    """A diagonal D such that K − D is still convex on 1ᵀv = count. It is negative if K itself is not."""
    anchored, _ = programme.anchored(programme.best_singleton())
    squared_lengths = anchored.squared_lengths()
    scales = squared_lengths**-0.5
    scaled = anchored.gram * scales * scales[:, None]
    normal = scales / np.linalg.norm(scales)  # of the constraint's plane, in the scaled coordinates
    for _ in range(2):  # project the rows, then the columns, onto the constraint
        scaled = (scaled - np.outer(scaled @ normal, normal)).T
    # Projection leaves an eigenvalue of zero along the normal. Lift it, so that it is not taken for the smallest.
    lifted = scaled + np.outer(normal, normal)
    smallest = float(torch.linalg.eigvalsh(torch.from_numpy(lifted))[0])
    rounding = 16 * len(programme) * np.finfo(float).eps
    return (smallest - rounding) * squared_lengths


@inlined
def raise_bounds(
    constant: float, prices: ndarray, start: int, remaining: int, unique: bool, bounds: ndarray, cheapest: ndarray
) -> float:
    """Raise `bounds[j]`, the bound for picking j next and the rest after it. Returns the least of the bounds.

    `cheapest` is a workspace for the lowest prices beyond j, in increasing order.
    """
    others = remaining - 1
    for k in range(others):
        cheapest[k] = np.inf
    completion = np.inf  # the least that the other picks can cost
    lowest = np.inf
    for j in range(len(prices) - 1, start - 1, -1):
        price = prices[j]
        if not unique:
            completion = min(completion, others * price)
        bounds[j] = max(bounds[j], constant + price + completion)
        lowest = min(lowest, bounds[j])
        if unique and price < cheapest[others - 1]:
            completion = _insert_sorted(cheapest, others, price)
    return lowest


@inlined
def _insert_sorted(values: ndarray, length: int, new: float) -> float:
    """Insert `new` among the first `length` values, dropping the greatest, and return their sum."""
    total = 0.0
    carried = new
    for k in range(length):
        kept = min(values[k], carried)
        carried = max(values[k], carried)
        values[k] = kept
        total += kept
    return total


@inlined
def pairwise_prices(costs: ndarray, row_minima: ndarray, start: int, remaining: int, prices: ndarray) -> None:
    """Gilmore and Lawler's bound: suppose that each pick meets only its most favourable partner."""
    for j in range(start, len(prices)):
        prices[j] = costs[j] + (remaining - 1) * row_minima[j] / 2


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
    remaining: int,
    unique: bool,
    steps: int,
    prices: ndarray,
    mass: ndarray,
) -> float:
    """The tangent plane of the convex relaxation, at a point `steps` pairwise moves towards its minimum.

    Any tangent lies below a convex function, so the bound holds however far the moves get. The point is left in `mass`
    and the gradient there in `prices`. Returns the tangent's constant.
    """
    n = len(prices)
    most_repeats = 1 if unique else remaining
    most_mass = 1.0 if unique else np.inf
    for j in range(start, n):
        prices[j] = _relaxed_cost(costs[j] - gram[j, j] / 2, margins[j], most_repeats)
        mass[j] = 0.0
    for step in range(remaining + steps):
        # As in pairwise Frank–Wolfe, mass goes to the cheapest candidate with space and away from the dearest with any.
        to = -1
        away = -1
        for j in range(start, n):
            if mass[j] < most_mass and (to < 0 or prices[j] < prices[to]):
                to = j
            if mass[j] > 0 and (away < 0 or prices[j] > prices[away]):
                away = j
        if step < remaining:  # first place the whole mass, a unit at a time
            gained = 1.0
            lost = 0.0
            away = to  # any valid index, since it loses nothing
        elif to < 0 or prices[away] <= prices[to]:
            break
        else:
            curvature = gram[to, to] - margins[to] + gram[away, away] - margins[away] - 2 * gram[to, away]
            newton_step = (prices[away] - prices[to]) / max(curvature, 1e-300)
            gained = min(newton_step, mass[away], most_mass - mass[to])
            lost = gained
        mass[to] += gained
        mass[away] -= lost
        for j in range(start, n):
            prices[j] += gained * gram[to, j] - lost * gram[away, j]
        prices[to] -= gained * margins[to]
        prices[away] += lost * margins[away]
    quadratic = 0.0  # massᵀ(K − D)mass
    for j in range(start, n):
        linear = _relaxed_cost(costs[j] - gram[j, j] / 2, margins[j], most_repeats)
        quadratic += mass[j] * (prices[j] - linear)
    return -quadratic / 2
