"""Compiled loops for each row's sum Σⱼ weightⱼ k(row, rowⱼ), and for its gradient with respect to that row.

A block of rows, one in each lane, meets `OTHERS` rows at a time, in three steps that each keep their sums in registers:
the distances, the profile, and the gradient. They work on differences, so nothing cancels however close two points are.
They run in the precision of the rows, but add up the kernel values in float64.

The blocks of the `differentiated` rows meet every row. Any other block meets only itself and later rows, since its
pairs with earlier ones are counted twice from there. So a set's `sums` has four arrays: over the rows whose pairs count
once, over those that count twice, of the magnitudes of both, and of each row's value with itself.

For the unbiased form, `split` is the size of the first sample, and `within` has each sample's factor for its own pairs.
"""

from typing import Any

import numpy as np
from numpy import ndarray

from torchquant._native.blocks import COPIED_COLUMNS, fill_block, get, lane_count, put, squared_distances
from torchquant._native.compilation import compiled, inlined
from torchquant._native.elementary import sqrt
from torchquant._native.lanes import accumulate, lesser, magnitude, short_zeros
from torchquant._native.threads import claim
from torchquant.engine.fused.sweeps import built_in_profile
from torchquant.kernels import profiles
from torchquant.kernels.terms import Form, third_derivative

OTHERS = 32
SPARE_ROWS = 4 * OTHERS + 3  # for the four numbers that a loop may keep for each pair, and for `_pair_factors`
SUM_ARRAYS = 4
_CACHED_COORDINATES = 32  # of a block, which then stay in the nearest cache while they meet every other

Pairs = tuple[ndarray, ndarray, ndarray, ndarray]  # each `[OTHERS, lanes]`
Batch = tuple[ndarray, ...]  # members, rows, weights, within, sums and gradients, each with a dimension of sets

_gaussian = inlined(profiles.gaussian)
_stein = inlined(profiles.stein)
_third_derivative = inlined(third_derivative)


@inlined
def _divided(space: ndarray, width: int) -> tuple[ndarray, ndarray, Pairs, ndarray]:
    """One thread's `[rows, lanes]` space as a block, its gradient, the arrays for pairs, and a table of factors."""
    pairs = space[2 * width :]
    four = pairs[:OTHERS], pairs[OTHERS : 2 * OTHERS], pairs[2 * OTHERS : 3 * OTHERS], pairs[3 * OTHERS : 4 * OTHERS]
    return space[:width], space[width : 2 * width], four, pairs[4 * OTHERS :]


@inlined
def _open_block(
    batch: Batch, item: int, split: int, block: ndarray, gradient: ndarray, table: ndarray
) -> tuple[int, ndarray, ndarray, ndarray, ndarray, ndarray]:
    """Fill the block and the table, and clear the gradient. Return the block's first row, and its own set's arrays."""
    members, rows, weights, within, sums, gradients = batch
    lanes = lane_count(block)
    which, first = divmod(item * lanes, sums.shape[2])
    fill_block(rows[which][first : first + lanes], block)
    for j in range(len(block)):
        put(gradient, j, short_zeros(block))
    for lane in range(lanes):
        side = int(first + lane >= split)
        table[side, lane], table[1 - side, lane] = within[which, side], 1.0
    return first, members[which], rows[which], weights[which], sums[which], gradients[which]


@inlined
def _pair_factors(table: ndarray, first: int, other: int, split: int) -> Any:
    """What each lane's pair with one other row counts for. The table has a row for each sample, and one to work in."""
    factors = get(table, int(other >= split))
    if split > 0 and first <= other < first + lane_count(table):
        put(table, 2, factors)
        table[2, other - first] = 0.0
        return get(table, 2)
    return factors


@inlined
def _close_block(gradient: ndarray, magnitudes: Any, first: int, sums: ndarray, gradients: ndarray) -> None:
    """Hand over a block's gradient and magnitudes. The second are made NaN where the first is not finite."""
    for j in range(len(gradient)):
        magnitudes += 0.0 * get(gradient, j)
    accumulate(sums[2], first, 1.0, magnitudes)
    out = gradients[first : first + lane_count(gradient)]
    for start in range(0, len(gradient), COPIED_COLUMNS):
        for lane in range(len(out)):
            for j in range(np.uint64(start), np.uint64(min(start + COPIED_COLUMNS, len(gradient)))):
                out[lane, j] = gradient[j, lane]


@inlined
def _add_values(
    sums: ndarray, table: ndarray, first: int, other: int, once: int, weight: float, values: Any, factors: Any
) -> Any:
    """Add one other row's weighted values to a block's sums, and return their magnitudes. Rows to `once` count once."""
    if first <= other < first + lane_count(table):
        put(table, 2, values)
        sums[3, other] = table[2, other - first]
    accumulate(sums[1 if other >= once else 0], first, weight, factors * values)
    return abs(weight) * (2.0 if other >= once else 1.0) * magnitude(factors * values)


@compiled
def fill_within(weights: ndarray, split: int, within: ndarray) -> None:
    """The inverse of each sample's `distinct_share`, by a running sum that cannot cancel."""
    for which in range(len(weights)):
        for side, own in enumerate((weights[which][:split], weights[which][split:])):
            share = earlier = 0.0
            for weight in own:
                share += 2 * weight * earlier
                earlier += weight
            within[which, side] = 1 / share if len(own) else 1.0


@compiled
def weighted_totals(weights: ndarray, sums: ndarray, totals: ndarray) -> None:
    """Each set's Σᵢⱼ wᵢ wⱼ k, its Σᵢⱼ |wᵢ wⱼ k|, and the size of Σᵢ wᵢ² (kᵢᵢ − the mean of |k|)."""
    for which in range(len(weights)):
        total = magnitudes = own = squares = mass = 0.0
        for i, weight in enumerate(weights[which]):
            total += weight * (sums[which, 0, i] + 2 * sums[which, 1, i])
            magnitudes += abs(weight) * sums[which, 2, i]
            own += weight * weight * sums[which, 3, i]
            squares += weight * weight
            mass += abs(weight)
        # Less than one rounding is noise, and its square root would give a perfect match a gradient.
        totals[which, 0] = 0.0 if abs(total) < 2.0**-52 * magnitudes < np.inf else total
        totals[which, 1] = magnitudes
        totals[which, 2] = abs(own - squares * magnitudes / (mass * mass))


@inlined
def _add_gaps(block: ndarray, others: ndarray, factors: ndarray, gradient: ndarray) -> None:
    """Add Σᵢ factorᵢ (block − otherᵢ) to the gradient, two columns and two others at a time so that sums overlap."""
    last = len(others) - 1
    if last % 2 == 0:
        put(factors, last + 1, short_zeros(block))
    for pair in range((len(block) + 1) // 2):
        j, k = np.uint64(2 * pair), np.uint64(min(2 * pair + 1, len(block) - 1))
        column_j, column_k = get(block, j), get(block, k)
        even_j = even_k = odd_j = odd_k = short_zeros(block)  # short sums round less than one long one
        for i in range(0, len(others), 2):
            even, odd = others[np.uint64(i)], others[np.uint64(min(i + 1, last))]
            even_j += get(factors, i) * (column_j - even[j])
            even_k += get(factors, i) * (column_k - even[k])
            odd_j += get(factors, i + 1) * (column_j - odd[j])
            odd_k += get(factors, i + 1) * (column_k - odd[k])
        total_k = even_k + odd_k + get(gradient, k)
        put(gradient, j, even_j + odd_j + get(gradient, j))
        put(gradient, k, total_k)


@inlined
def _add_profiles(members: ndarray, distances: ndarray, values: ndarray, slopes: ndarray) -> None:
    """k and its derivative by the squared distance. Each member takes all the pairs, so its constants stay in hand."""
    least_distance = 1e-150 if distances.itemsize == 8 else 1e-19  # about the least whose square does not underflow
    for i in range(len(distances)):
        put(values, i, short_zeros(values))
        put(slopes, i, short_zeros(values))
    for member in members:
        metric, scale = short_zeros(values) + member.metric, short_zeros(values) + member.scale
        if member.form == Form.GAUSSIAN:  # The usual kernel has a loop with no branch in it.
            for i in range(len(distances)):
                value, slope, _ = _gaussian(metric * get(distances, i), 0.0)
                put(values, i, get(values, i) + scale * value)
                put(slopes, i, get(slopes, i) + scale * metric * slope)
            continue
        for i in range(len(distances)):
            t = metric * get(distances, i)
            value, slope, _ = built_in_profile(member, t)
            if member.form == Form.NEGATIVE_DISTANCE:  # At a kink, a gap may be far smaller than `TINY`.
                slope = 0.5 / lesser(value, -least_distance)
            elif member.form == Form.MATERN and member.parameter == 0.5:
                slope = 0.5 * value / lesser(-1.0 * sqrt(t), -least_distance)
            put(values, i, get(values, i) + scale * value)
            put(slopes, i, get(slopes, i) + scale * metric * slope)


@compiled
def radial_sums(thread: int, shares: ndarray, batch: Batch, spaces: ndarray, differentiated: int, split: int) -> None:
    """For k = Σ scale × φ(metric × ‖z − z′‖²), whose gradient is Σ 2 scale × φ′ × metric × (z − z′). A row is z."""
    block, gradient, (distances, values, slopes, _), table = _divided(spaces[thread], batch[-1].shape[2])
    item = claim(thread, shares)
    while item >= 0:
        first, members, rows, weights, sums, gradients = _open_block(batch, item, split, block, gradient, table)
        once = max(differentiated, first + lane_count(block))
        magnitudes = short_zeros(block)
        for start in range(0 if first < differentiated else first, len(rows), OTHERS):
            others = rows[start : start + OTHERS]
            squared_distances(block, others, distances)
            _add_profiles(members, distances[: len(others)], values, slopes)
            for i in range(len(others)):
                weight, counts = weights[start + i], _pair_factors(table, first, start + i, split)
                magnitudes += _add_values(sums, table, first, start + i, once, weight, get(values, i), counts)
                put(slopes, i, 2.0 * weight * counts * get(slopes, i))
            if first < differentiated:
                _add_gaps(block, others, slopes, gradient)
        _close_block(gradient, magnitudes, first, sums, gradients)
        item = claim(thread, shares)


@inlined
def _stein_products(isotropic: bool, block: ndarray, others: ndarray, out: Pairs) -> None:
    """Write ‖z − z′‖², ‖u − u′‖², (u − u′)ᵀ(s − s′) and sᵀs′ for each of the others. If `isotropic`, u is z itself."""
    d = len(block) // (2 if isotropic else 3)
    scores = d if isotropic else 2 * d  # where they begin
    for start in range(0, d, _CACHED_COORDINATES):
        for i in range(len(others)):
            other = others[i]
            t = squared_gap = gap_dot_scores = score_product = short_zeros(block)
            if start > 0:
                t = get(out[0], i)
                squared_gap = get(out[1], i)
                gap_dot_scores = get(out[2], i)
                score_product = get(out[3], i)
            for j in range(start, min(start + _CACHED_COORDINATES, d)):
                gap = get(block, j) - other[np.uint64(j)]  # unsigned indices never wrap round
                metric_gap = gap if isotropic else get(block, d + j) - other[np.uint64(d + j)]
                score = get(block, scores + j)
                other_score = other[np.uint64(scores + j)]
                t += gap * gap
                squared_gap += metric_gap * metric_gap
                gap_dot_scores += metric_gap * (score - other_score)
                score_product += score * other_score
            put(out[0], i, squared_gap if isotropic else t)
            put(out[1], i, squared_gap)
            put(out[2], i, gap_dot_scores)
            put(out[3], i, score_product)


@inlined
def _add_stein_gradient(block: ndarray, others: ndarray, partials: Pairs, gradient: ndarray) -> None:
    """The chain rule, from the weighted `partials` of k with respect to the four products, to z, u and s."""
    d = len(block) // 3
    for j in range(d):
        z = get(block, j)
        u = get(block, d + j)
        s = get(block, 2 * d + j)
        by_z = by_u = by_u_with_scores = by_s = short_zeros(block)
        for i in range(len(others)):
            other_score = others[i, 2 * d + j]
            metric_gap = u - others[i, d + j]
            by_gap_dot_scores = get(partials[2], i)
            by_z += get(partials[0], i) * (z - others[i, j])
            by_u += get(partials[1], i) * metric_gap
            by_u_with_scores += by_gap_dot_scores * (s - other_score)
            by_s += by_gap_dot_scores * metric_gap + get(partials[3], i) * other_score
        put(gradient, j, get(gradient, j) + 2.0 * by_z)
        put(gradient, d + j, get(gradient, d + j) + 2.0 * by_u + by_u_with_scores)
        put(gradient, 2 * d + j, get(gradient, 2 * d + j) + by_s)


@inlined
def _add_isotropic_gradient(block: ndarray, others: ndarray, partials: Pairs, gradient: ndarray) -> None:
    """`_add_stein_gradient` where z and u are both the point itself, so that their shares are added just once."""
    d = len(block) // 2
    for i in range(len(others)):
        put(partials[1], i, 2.0 * (get(partials[0], i) + get(partials[1], i)))
    for j in range(d):
        x = get(block, j)
        s = get(block, d + j)
        by_x = by_x_with_scores = by_s = by_s_with_scores = short_zeros(block)
        for i in range(len(others)):
            gap = x - others[i, j]
            other_score = others[i, np.uint64(d + j)]
            by_gap_dot_scores = get(partials[2], i)
            by_x += get(partials[1], i) * gap
            by_s += by_gap_dot_scores * gap
            by_x_with_scores += by_gap_dot_scores * (s - other_score)
            by_s_with_scores += get(partials[3], i) * other_score
        put(gradient, j, get(gradient, j) + (by_x + by_x_with_scores))
        put(gradient, d + j, get(gradient, d + j) + (by_s + by_s_with_scores))


@compiled
def stein_sums(
    thread: int, shares: ndarray, isotropic: bool, batch: Batch, spaces: ndarray, differentiated: int, split: int
) -> None:
    """For `profiles.stein`. A row is z = L⁻¹x, then u = Ax, the score s, and that row's half of tr A.

    If `isotropic`, a member's A is its `metric` times the identity, and a row is just x and s.
    """
    block, gradient, pairs, table = _divided(spaces[thread], batch[-1].shape[2])
    last = len(block) - 1
    item = claim(thread, shares)
    while item >= 0:
        first, members, rows, weights, sums, gradients = _open_block(batch, item, split, block, gradient, table)
        once = max(differentiated, first + lane_count(block))
        magnitudes = by_trace = short_zeros(block)
        for start in range(0 if first < differentiated else first, len(rows), OTHERS):
            others = rows[start : start + OTHERS]
            if isotropic:  # A constant lets each case be compiled without the branches.
                _stein_products(True, block, others, pairs)
            else:
                _stein_products(False, block, others, pairs)
            for i in range(len(others)):
                trace = short_zeros(block) + 0.5 * len(block) if isotropic else get(block, last) + others[i, last]
                weight, counts = weights[start + i], _pair_factors(table, first, start + i, split)
                values = _replace_by_partials(members, weight * counts, trace, pairs, i)
                magnitudes += _add_values(sums, table, first, start + i, once, weight, values, counts)
                by_trace += get(pairs[2], i)  # the trace enters just as the gap's product with the scores does
            if first < differentiated and isotropic:
                _add_isotropic_gradient(block, others, pairs, gradient)
            elif first < differentiated:
                _add_stein_gradient(block, others, pairs, gradient)
        if not isotropic:
            put(gradient, last, by_trace)
        _close_block(gradient, magnitudes, first, sums, gradients)
        item = claim(thread, shares)


@inlined
def _replace_by_partials(members: ndarray, weight: Any, trace: Any, pairs: Pairs, i: int) -> Any:
    """Return the kernel's values with other i, and replace each of its products by the weighted derivative by it."""
    values = by_t = by_squared_gap = by_gap_dot_scores = by_score_product = short_zeros(pairs[0])
    for member in members:
        metric = member.metric
        t = metric * get(pairs[0], i)
        arguments = metric * trace, metric * metric * get(pairs[1], i), metric * get(pairs[2], i), get(pairs[3], i)
        value, slope, curvature = built_in_profile(member, t)
        third = _third_derivative(member, t, curvature)
        values += member.scale * _stein((value, slope, curvature), *arguments)
        factor = weight * member.scale
        by_t += factor * metric * _stein((slope, curvature, third), *arguments)
        by_squared_gap += -4.0 * factor * metric * metric * curvature
        by_gap_dot_scores += -2.0 * factor * metric * slope
        by_score_product += factor * value
    put(pairs[0], i, by_t)
    put(pairs[1], i, by_squared_gap)
    put(pairs[2], i, by_gap_dot_scores)
    put(pairs[3], i, by_score_product)
    return values
