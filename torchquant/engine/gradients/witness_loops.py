"""Compiled loops for each row's sum Σⱼ weightⱼ k(row, rowⱼ), and for its gradient with respect to that row.

A block of rows, one in each lane, meets `OTHERS` rows at a time, in three steps that each keep their sums in registers:
the distances, the profile, and the gradient. They work on differences, so nothing cancels however close two points are.
They run in the precision of the rows, but add up the kernel values in float64.

The first rows are those that `gradients` has room for, and their blocks meet every row. Any other block meets only
itself and later rows, since its pairs with earlier ones are counted twice from there. So `sums` has three
arrays: over the rows whose pairs count once, over those that count twice, and of the magnitudes of both.
"""

from typing import Any

import numpy as np
from numpy import ndarray

from torchquant._native.compilation import compiled, inlined
from torchquant._native.lanes import LANES, accumulate, lesser, load_cached, magnitude, spread, store
from torchquant._native.threads import claim
from torchquant.engine.fused.sweeps import built_in_profile
from torchquant.kernels import profiles
from torchquant.kernels.terms import Form, third_derivative

# A term of the kernel. `metric` is the 1 / ℓ² that the rows lack.
MEMBER = np.dtype([("form", np.int64), *((name, np.float64) for name in ("parameter", "metric", "scale"))])

OTHERS = LANES
PAIR_ARRAYS = 4  # the most numbers that a loop keeps for each pair between its steps
SUM_ARRAYS = 3
_CACHED_COORDINATES = 32  # of a block, which then stay in the nearest cache while they meet every other
_COPIED_COLUMNS = 16  # at a time, so that both sides of a transposition stay in that cache

Pairs = tuple[ndarray, ndarray, ndarray, ndarray]  # each `[OTHERS, lanes]`

_stein = inlined(profiles.stein)
_third_derivative = inlined(third_derivative)


@inlined
def _get(array: ndarray, row: int) -> Any:
    """One row of a `[rows, lanes]` array."""
    return load_cached(array, row * _lane_count(array))


@inlined
def _put(array: ndarray, row: int, values: Any) -> None:
    store(array, row * _lane_count(array), values)


@inlined
def _lane_count(array: ndarray) -> int:
    return LANES * 8 // array.itemsize


@inlined
def _zero(array: ndarray) -> Any:
    """Lanes of the array's precision."""
    return spread(array.dtype.type(0))


@inlined
def _divided(space: ndarray, width: int) -> tuple[ndarray, ndarray, Pairs]:
    """One thread's `[rows, lanes]` space as a block, its gradient, and the arrays for pairs."""
    pairs = space[2 * width :]
    four = pairs[:OTHERS], pairs[OTHERS : 2 * OTHERS], pairs[2 * OTHERS : 3 * OTHERS], pairs[3 * OTHERS :]
    return space[:width], space[width : 2 * width], four


@inlined
def _open_block(rows: ndarray, block: ndarray, gradient: ndarray) -> None:
    """Copy a row into each lane of a `[width, lanes]` block, and clear its gradient."""
    for start in range(0, len(block), _COPIED_COLUMNS):
        columns = range(np.uint64(start), np.uint64(min(start + _COPIED_COLUMNS, len(block))))
        for j in columns:
            _put(block, j, _zero(block))
            _put(gradient, j, _zero(block))
        for lane in range(len(rows)):
            for j in columns:
                block[j, lane] = rows[lane, j]


@inlined
def _close_block(gradient: ndarray, magnitudes: Any, first: int, sums: ndarray, gradients: ndarray) -> None:
    """Hand over a block's gradient and magnitudes. The second are made NaN where the first is not finite."""
    for j in range(len(gradient)):
        magnitudes += 0.0 * _get(gradient, j)
    accumulate(sums[2], first, 1.0, magnitudes)
    out = gradients[first : first + _lane_count(gradient)]
    for start in range(0, len(gradient), _COPIED_COLUMNS):
        for lane in range(len(out)):
            for j in range(np.uint64(start), np.uint64(min(start + _COPIED_COLUMNS, len(gradient)))):
                out[lane, j] = gradient[j, lane]


@inlined
def _add_values(sums: ndarray, first: int, counts_twice: bool, weight: float, values: Any, magnitudes: Any) -> Any:
    """Add one other row's weighted values to a block's sums, and return the running sum of their magnitudes."""
    accumulate(sums[1 if counts_twice else 0], first, weight, values)
    return magnitudes + abs(weight) * (2.0 if counts_twice else 1.0) * magnitude(values)


@compiled
def weighted_totals(weights: ndarray, sums: ndarray) -> tuple[float, float]:
    """Σᵢⱼ wᵢ wⱼ k and Σᵢⱼ |wᵢ wⱼ k|, from the rows' sums."""
    total = magnitudes = 0.0
    for i in range(len(weights)):
        total += weights[i] * (sums[0, i] + 2 * sums[1, i])
        magnitudes += abs(weights[i]) * sums[2, i]
    return total, magnitudes


@inlined
def _squared_distances(block: ndarray, others: ndarray, out: ndarray) -> None:
    """Four others at a time, so that no addition waits for the one before. The last may be taken more than once."""
    last = len(others) - 1
    for start in range(0, len(block), 2 * _CACHED_COORDINATES):
        for i in range(0, len(others), 4):
            a, b, c, d = others[i], others[min(i + 1, last)], others[min(i + 2, last)], others[min(i + 3, last)]
            to_a = to_b = to_c = to_d = _zero(block)
            for j in range(np.uint64(start), np.uint64(min(start + 2 * _CACHED_COORDINATES, len(block)))):
                column = _get(block, j)
                to_a += _square(column - a[j])
                to_b += _square(column - b[j])
                to_c += _square(column - c[j])
                to_d += _square(column - d[j])
            for k, total in enumerate((to_a, to_b, to_c, to_d)):
                _put(out, i + k, total + _get(out, i + k) if start > 0 else total)


@inlined
def _square(values: Any) -> Any:
    return values * values


@inlined
def _add_gaps(block: ndarray, others: ndarray, factors: ndarray, gradient: ndarray) -> None:
    """Add Σᵢ factorᵢ (block − otherᵢ) to the gradient, two columns at a time so that additions overlap."""
    for pair in range((len(block) + 1) // 2):
        first = 2 * pair
        second = min(first + 1, len(block) - 1)
        first_column = _get(block, first)
        second_column = _get(block, second)
        first_total = second_total = _zero(block)  # short sums round less than one long one
        for i in range(len(others)):
            factor = _get(factors, i)
            first_total += factor * (first_column - others[i, np.uint64(first)])
            second_total += factor * (second_column - others[i, np.uint64(second)])
        second_total += _get(gradient, second)
        _put(gradient, first, first_total + _get(gradient, first))
        _put(gradient, second, second_total)


@compiled
def radial_sums(
    thread: int,
    shares: ndarray,
    members: ndarray,
    rows: ndarray,
    weights: ndarray,
    spaces: ndarray,
    sums: ndarray,
    gradients: ndarray,
) -> None:
    """For k = Σ scale × φ(metric × ‖z − z′‖²), whose gradient is Σ 2 scale × φ′ × metric × (z − z′). A row is z."""
    block, gradient, (distances, factors, _, _) = _divided(spaces[thread], rows.shape[1])
    lanes = _lane_count(block)
    least_distance = 1e-150 if rows.itemsize == 8 else 1e-19  # about the least whose square does not underflow
    b = claim(thread, shares)
    while b >= 0:
        first = b * lanes
        differentiated = first < len(gradients)
        _open_block(rows[first : first + lanes], block, gradient)
        magnitudes = _zero(block)
        for start in range(0 if differentiated else first, len(rows), OTHERS):
            others = rows[start : start + OTHERS]
            counts_twice = start >= max(len(gradients), first + lanes)
            _squared_distances(block, others, distances)
            for i in range(len(others)):
                weight = weights[start + i]
                values = slopes = _zero(block)
                for member in members:
                    t = member.metric * _get(distances, i)
                    value, slope, _ = built_in_profile(member, t)
                    if member.form == Form.NEGATIVE_DISTANCE:  # whose points may be far smaller than `TINY`
                        slope = 0.5 / lesser(value, -least_distance)
                    values += member.scale * value
                    slopes += 2.0 * member.scale * member.metric * weight * slope
                magnitudes = _add_values(sums, first, counts_twice, weight, values, magnitudes)
                _put(factors, i, slopes)
            if differentiated:
                _add_gaps(block, others, factors, gradient)
        _close_block(gradient, magnitudes, first, sums, gradients)
        b = claim(thread, shares)


@inlined
def _stein_products(isotropic: bool, block: ndarray, others: ndarray, out: Pairs) -> None:
    """Write ‖z − z′‖², ‖u − u′‖², (u − u′)ᵀ(s − s′) and sᵀs′ for each of the others. If `isotropic`, u is z itself."""
    d = len(block) // (2 if isotropic else 3)
    scores = d if isotropic else 2 * d  # where they begin
    for start in range(0, d, _CACHED_COORDINATES):
        for i in range(len(others)):
            other = others[i]
            t = squared_gap = gap_dot_scores = score_product = _zero(block)
            if start > 0:
                t = _get(out[0], i)
                squared_gap = _get(out[1], i)
                gap_dot_scores = _get(out[2], i)
                score_product = _get(out[3], i)
            for j in range(start, min(start + _CACHED_COORDINATES, d)):
                gap = _get(block, j) - other[np.uint64(j)]  # unsigned indices never wrap round
                metric_gap = gap if isotropic else _get(block, d + j) - other[np.uint64(d + j)]
                score = _get(block, scores + j)
                other_score = other[np.uint64(scores + j)]
                t += gap * gap
                squared_gap += metric_gap * metric_gap
                gap_dot_scores += metric_gap * (score - other_score)
                score_product += score * other_score
            _put(out[0], i, squared_gap if isotropic else t)
            _put(out[1], i, squared_gap)
            _put(out[2], i, gap_dot_scores)
            _put(out[3], i, score_product)


@inlined
def _add_stein_gradient(block: ndarray, others: ndarray, partials: Pairs, gradient: ndarray) -> None:
    """The chain rule, from the weighted `partials` of k with respect to the four products, to z, u and s."""
    d = len(block) // 3
    for j in range(d):
        z = _get(block, j)
        u = _get(block, d + j)
        s = _get(block, 2 * d + j)
        by_z = by_u = by_u_with_scores = by_s = _zero(block)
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
def _add_isotropic_gradient(block: ndarray, others: ndarray, partials: Pairs, gradient: ndarray) -> None:
    """`_add_stein_gradient` where z and u are both the point itself, so that their shares are added just once."""
    d = len(block) // 2
    for i in range(len(others)):
        _put(partials[1], i, 2.0 * (_get(partials[0], i) + _get(partials[1], i)))
    for j in range(d):
        x = _get(block, j)
        s = _get(block, d + j)
        by_x = by_x_with_scores = by_s = by_s_with_scores = _zero(block)
        for i in range(len(others)):
            gap = x - others[i, j]
            other_score = others[i, np.uint64(d + j)]
            by_gap_dot_scores = _get(partials[2], i)
            by_x += _get(partials[1], i) * gap
            by_s += by_gap_dot_scores * gap
            by_x_with_scores += by_gap_dot_scores * (s - other_score)
            by_s_with_scores += _get(partials[3], i) * other_score
        _put(gradient, j, _get(gradient, j) + (by_x + by_x_with_scores))
        _put(gradient, d + j, _get(gradient, d + j) + (by_s + by_s_with_scores))


@compiled
def stein_sums(
    thread: int,
    shares: ndarray,
    isotropic: bool,
    members: ndarray,
    rows: ndarray,
    weights: ndarray,
    spaces: ndarray,
    sums: ndarray,
    gradients: ndarray,
) -> None:
    """For `profiles.stein`. A row is z = L⁻¹x, then u = Ax, the score s, and that row's half of tr A.

    If `isotropic`, a member's A is its `metric` times the identity, and a row is just x and s.
    """
    block, gradient, pairs = _divided(spaces[thread], rows.shape[1])
    lanes = _lane_count(block)
    last = len(block) - 1
    b = claim(thread, shares)
    while b >= 0:
        first = b * lanes
        differentiated = first < len(gradients)
        _open_block(rows[first : first + lanes], block, gradient)
        magnitudes = by_trace = _zero(block)
        for start in range(0 if differentiated else first, len(rows), OTHERS):
            others = rows[start : start + OTHERS]
            counts_twice = start >= max(len(gradients), first + lanes)
            if isotropic:  # A constant lets each case be compiled without the branches.
                _stein_products(True, block, others, pairs)
            else:
                _stein_products(False, block, others, pairs)
            for i in range(len(others)):
                trace = _zero(block) + 0.5 * len(block) if isotropic else _get(block, last) + others[i, last]
                values = _replace_by_partials(members, weights[start + i], trace, pairs, i)
                magnitudes = _add_values(sums, first, counts_twice, weights[start + i], values, magnitudes)
                by_trace += _get(pairs[2], i)  # the trace enters just as the gap's product with the scores does
            if differentiated and isotropic:
                _add_isotropic_gradient(block, others, pairs, gradient)
            elif differentiated:
                _add_stein_gradient(block, others, pairs, gradient)
        if not isotropic:
            _put(gradient, last, by_trace)
        _close_block(gradient, magnitudes, first, sums, gradients)
        b = claim(thread, shares)


@inlined
def _replace_by_partials(members: ndarray, weight: float, trace: Any, pairs: Pairs, i: int) -> Any:
    """Return the kernel's values with other i, and replace each of its products by the weighted derivative by it."""
    values = by_t = by_squared_gap = by_gap_dot_scores = by_score_product = _zero(pairs[0])
    for member in members:
        metric = member.metric
        t = metric * _get(pairs[0], i)
        arguments = metric * trace, metric * metric * _get(pairs[1], i), metric * _get(pairs[2], i), _get(pairs[3], i)
        value, slope, curvature = built_in_profile(member, t)
        third = _third_derivative(member, t, curvature)
        values += member.scale * _stein((value, slope, curvature), *arguments)
        factor = weight * member.scale
        by_t += factor * metric * _stein((slope, curvature, third), *arguments)
        by_squared_gap += -4.0 * factor * metric * metric * curvature
        by_gap_dot_scores += -2.0 * factor * metric * slope
        by_score_product += factor * value
    _put(pairs[0], i, by_t)
    _put(pairs[1], i, by_squared_gap)
    _put(pairs[2], i, by_gap_dot_scores)
    _put(pairs[3], i, by_score_product)
    return values
