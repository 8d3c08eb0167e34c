"""Compiled loops for each row's sum Σⱼ weightⱼ k(row, otherⱼ), and for its gradient with respect to that row.

A block of `LANES` rows meets `LANES` others at a time, in three steps that each keep their sums in registers: the
distances, the profile, and the gradient. They work on differences, so nothing cancels however close two points are.

They write to `sums`, and add to `gradients` unless that is empty. If `triangular`, the rows are the others, and each
pair of blocks meets once and counts twice, so that only the weighted total of the sums is right.
"""

from typing import Any

import numpy as np
from numpy import ndarray

from torchquant._native.compilation import compiled, inlined
from torchquant._native.lanes import LANES, load_cached, spread, store
from torchquant._native.threads import claim
from torchquant.engine.gradients.derivatives import up_to_third, value_and_slope
from torchquant.kernels import profiles

PAIR_ARRAYS = 4  # the most numbers that a loop keeps for each pair between its steps
_CACHED_COORDINATES = 32  # of a Stein block, which then stay in the nearest cache while they meet every other

_stein = inlined(profiles.stein)


@inlined
def _get(array: ndarray, row: int) -> Any:
    """One row of a `[rows, LANES]` array."""
    return load_cached(array, row * LANES)


@inlined
def _put(array: ndarray, row: int, values: Any) -> None:
    store(array, row * LANES, values)


@inlined
def _open_block(rows: ndarray, block: ndarray, gradient: ndarray) -> None:
    """Copy up to `LANES` rows into a `[width, LANES]` block, and clear its gradient."""
    for j in range(len(block)):
        _put(block, j, spread(0.0))
        _put(gradient, j, spread(0.0))
    for lane in range(len(rows)):
        for j in range(len(block)):
            block[j, lane] = rows[lane, j]


@inlined
def _close_block(gradient: ndarray, out: ndarray) -> None:
    """Add a block's gradient to up to `LANES` rows."""
    for lane in range(len(out)):
        for j in range(len(gradient)):
            out[lane, j] += gradient[j, lane]


@inlined
def _squared_distances(block: ndarray, others: ndarray, out: ndarray) -> None:
    """Two others at a time, so that no addition waits for the one before. An odd last one is taken twice."""
    for first in range(0, len(others), 2):
        second = min(first + 1, len(others) - 1)
        first_point = others[first]
        second_point = others[second]
        first_total = second_total = spread(0.0)
        for j in range(len(block)):
            column = _get(block, j)
            first_gap = column - first_point[j]
            second_gap = column - second_point[j]
            first_total += first_gap * first_gap
            second_total += second_gap * second_gap
        _put(out, first, first_total)
        _put(out, second, second_total)


@inlined
def _add_gaps(block: ndarray, others: ndarray, factors: ndarray, gradient: ndarray) -> None:
    """Add Σᵢ factorᵢ (block − otherᵢ) to the gradient, two columns at a time in the same way."""
    for pair in range((len(block) + 1) // 2):
        first = 2 * pair
        second = min(first + 1, len(block) - 1)
        first_column = _get(block, first)
        second_column = _get(block, second)
        first_total = _get(gradient, first)
        second_total = _get(gradient, second)
        for i in range(len(others)):
            factor = _get(factors, i)
            first_total += factor * (first_column - others[i, first])
            second_total += factor * (second_column - others[i, second])
        _put(gradient, first, first_total)
        _put(gradient, second, second_total)


@compiled
def radial_sums(
    thread: int,
    shares: ndarray,
    form: int,
    parameter: float,
    metric: float,
    rows: ndarray,
    others: ndarray,
    weights: ndarray,
    triangular: bool,
    block_space: ndarray,
    pair_space: ndarray,
    sums: ndarray,
    gradients: ndarray,
) -> None:
    """For k = φ(metric × ‖z − z′‖²), whose gradient is 2φ′ × metric × (z − z′). A row is z."""
    block = block_space[thread, 0]
    gradient = block_space[thread, 1]
    distances = pair_space[thread, 0]
    factors = pair_space[thread, 1]
    b = claim(thread, shares)
    while b >= 0:
        first = b * LANES
        _open_block(rows[first : first + LANES], block, gradient)
        total = spread(0.0)
        for start in range(first if triangular else 0, len(others), LANES):
            tile = others[start : start + LANES]
            copies = 2.0 if triangular and start > first else 1.0
            _squared_distances(block, tile, distances)
            for i in range(len(tile)):
                weight = copies * weights[start + i]
                value, slope = value_and_slope(form, parameter, metric * _get(distances, i))
                total += weight * value
                _put(factors, i, 2.0 * metric * weight * slope)
            if len(gradients):
                _add_gaps(block, tile, factors, gradient)
        store(sums, first, total)
        _close_block(gradient, gradients[first : first + LANES])
        b = claim(thread, shares)


@inlined
def _stein_products(block: ndarray, others: ndarray, out: ndarray) -> None:
    """Write ‖z − z′‖², ‖u − u′‖², (u − u′)ᵀ(s − s′) and sᵀs′ for each of the others."""
    d = len(block) // 3
    for start in range(0, d, _CACHED_COORDINATES):
        for i in range(len(others)):
            other = others[i]
            t = squared_gap = gap_dot_scores = score_product = spread(0.0)
            if start > 0:
                t = _get(out[0], i)
                squared_gap = _get(out[1], i)
                gap_dot_scores = _get(out[2], i)
                score_product = _get(out[3], i)
            for j in range(start, min(start + _CACHED_COORDINATES, d)):
                gap = _get(block, j) - other[np.uint64(j)]  # unsigned indices never wrap round
                metric_gap = _get(block, d + j) - other[np.uint64(d + j)]
                score = _get(block, 2 * d + j)
                other_score = other[np.uint64(2 * d + j)]
                t += gap * gap
                squared_gap += metric_gap * metric_gap
                gap_dot_scores += metric_gap * (score - other_score)
                score_product += score * other_score
            _put(out[0], i, t)
            _put(out[1], i, squared_gap)
            _put(out[2], i, gap_dot_scores)
            _put(out[3], i, score_product)


@inlined
def _add_stein_gradient(block: ndarray, others: ndarray, partials: ndarray, gradient: ndarray) -> None:
    """The chain rule, from the weighted `partials` of k with respect to the four products, to z, u and s."""
    d = len(block) // 3
    for j in range(d):
        z = _get(block, j)
        u = _get(block, d + j)
        s = _get(block, 2 * d + j)
        by_z = by_u = by_u_with_scores = by_s = spread(0.0)
        for i in range(len(others)):
            other_score = others[i, 2 * d + j]
            metric_gap = u - others[i, d + j]
            by_gap_dot_scores = _get(partials[2], i)
            by_z += _get(partials[0], i) * (z - others[i, j])
            by_u += _get(partials[1], i) * metric_gap
            by_u_with_scores += by_gap_dot_scores * (s - other_score)
            by_s += by_gap_dot_scores * metric_gap + _get(partials[3], i) * other_score
        _put(gradient, j, _get(gradient, j) + 2.0 * by_z)
        _put(gradient, d + j, _get(gradient, d + j) + 2.0 * by_u + by_u_with_scores)
        _put(gradient, 2 * d + j, _get(gradient, 2 * d + j) + by_s)


@inlined
def _isotropic_products(block: ndarray, others: ndarray, out: ndarray) -> None:
    """`_stein_products` where z and u are both the point itself."""
    d = len(block) // 2
    for start in range(0, d, _CACHED_COORDINATES):
        for i in range(len(others)):
            other = others[i]
            squared_gap = gap_dot_scores = score_product = spread(0.0)
            if start > 0:
                squared_gap = _get(out[1], i)
                gap_dot_scores = _get(out[2], i)
                score_product = _get(out[3], i)
            for j in range(start, min(start + _CACHED_COORDINATES, d)):
                gap = _get(block, j) - other[np.uint64(j)]
                score = _get(block, d + j)
                other_score = other[np.uint64(d + j)]
                squared_gap += gap * gap
                gap_dot_scores += gap * (score - other_score)
                score_product += score * other_score
            _put(out[1], i, squared_gap)
            _put(out[2], i, gap_dot_scores)
            _put(out[3], i, score_product)
    for i in range(len(others)):
        _put(out[0], i, _get(out[1], i))


@inlined
def _add_isotropic_gradient(block: ndarray, others: ndarray, partials: ndarray, gradient: ndarray) -> None:
    """`_add_stein_gradient` where z and u are both the point itself, so that their shares are added just once."""
    d = len(block) // 2
    for i in range(len(others)):
        _put(partials[1], i, 2.0 * (_get(partials[0], i) + _get(partials[1], i)))
    for j in range(d):
        x = _get(block, j)
        s = _get(block, d + j)
        by_x = _get(gradient, j)
        by_s = _get(gradient, d + j)
        for i in range(len(others)):
            gap = x - others[i, j]
            other_score = others[i, np.uint64(d + j)]
            by_gap_dot_scores = _get(partials[2], i)
            by_x += _get(partials[1], i) * gap
            by_s += by_gap_dot_scores * gap
            by_x += by_gap_dot_scores * (s - other_score)
            by_s += _get(partials[3], i) * other_score
        _put(gradient, j, by_x)
        _put(gradient, d + j, by_s)


@compiled
def stein_sums(
    thread: int,
    shares: ndarray,
    form: int,
    parameter: float,
    isotropic: bool,
    metric: float,
    rows: ndarray,
    others: ndarray,
    weights: ndarray,
    triangular: bool,
    block_space: ndarray,
    pair_space: ndarray,
    sums: ndarray,
    gradients: ndarray,
) -> None:
    """For `profiles.stein`. A row is z = L⁻¹x, then u = Ax, the score s, and that row's half of tr A.

    If `isotropic`, A is `metric` times the identity, and a row is just x and s. Otherwise `metric` is one.
    """
    block = block_space[thread, 0]
    gradient = block_space[thread, 1]
    partials = pair_space[thread]
    last = len(block) - 1
    b = claim(thread, shares)
    while b >= 0:
        first = b * LANES
        _open_block(rows[first : first + LANES], block, gradient)
        total = by_trace = spread(0.0)
        for start in range(first if triangular else 0, len(others), LANES):
            tile = others[start : start + LANES]
            copies = 2.0 if triangular and start > first else 1.0
            if isotropic:
                _isotropic_products(block, tile, partials)
            else:
                _stein_products(block, tile, partials)
            for i in range(len(tile)):  # each product gives way to the partial derivative by it
                weight = copies * weights[start + i]
                t = metric * _get(partials[0], i)
                squared_gap = metric * metric * _get(partials[1], i)
                gap_dot_scores = metric * _get(partials[2], i)
                score_product = _get(partials[3], i)
                trace = spread(metric * (len(block) // 2)) if isotropic else _get(block, last) + tile[i, last]
                value, slope, curvature, third = up_to_third(form, parameter, t)
                total += weight * _stein((value, slope, curvature), trace, squared_gap, gap_dot_scores, score_product)
                by_t = _stein((slope, curvature, third), trace, squared_gap, gap_dot_scores, score_product)
                by_trace += -2.0 * weight * slope
                _put(partials[0], i, metric * weight * by_t)
                _put(partials[1], i, -4.0 * metric * metric * weight * curvature)
                _put(partials[2], i, -2.0 * metric * weight * slope)
                _put(partials[3], i, weight * value)
            if len(gradients) and isotropic:
                _add_isotropic_gradient(block, tile, partials, gradient)
            elif len(gradients):
                _add_stein_gradient(block, tile, partials, gradient)
        store(sums, first, total)
        if not isotropic:
            _put(gradient, last, by_trace)
        _close_block(gradient, gradients[first : first + LANES])
        b = claim(thread, shares)
