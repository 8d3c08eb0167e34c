"""The compiled loops of screening.

A coordinate and its score share one 32-bit word, and words are stored as `[groups, blocks, columns, NARROW_LANES]`. The
whole word, times a scale, is the coordinate. Its lowest bits, times another scale, are the score.
"""

from typing import Any

import numpy as np
from numpy import ndarray

from torchquant._native.compilation import compiled, inlined
from torchquant._native.elementary import inverse_sqrt
from torchquant._native.lanes import (
    LANES,
    NARROW_LANES,
    infinite_where,
    least,
    lesser,
    load_cached,
    load_words,
    magnitude,
    spread,
    store,
)
from torchquant._native.threads import claim_or_wait
from torchquant.engine.fused.sweeps import GROUP, built_in_profile, kernel_values
from torchquant.engine.ties import tie_limit
from torchquant.kernels import profiles
from torchquant.kernels.terms import Form

BLOCKS = GROUP // NARROW_LANES  # in a group, whose candidates share their scales
GROUPS_CLAIMED = 8  # at a time, since a claim stalls the processor for a good part of a narrow group's time

# The coordinate has more bits than the score, because a short lengthscale magnifies its error.
_SCORE_BITS = 14
_SHIFT = 32 - _SCORE_BITS
_SCORE_LEVELS = 2 ** (_SCORE_BITS - 1) - 1
_LARGEST_WORD = 2**31 - 2 ** (_SCORE_BITS + 1)
_ROUNDED_UP = 1.001  # covers storing a bound in float32, and products of two errors
_LEAST_REACH = 2.0**-5  # in lengthscales, so that a group of zeros has a scale like that of the others

_stein = inlined(profiles.stein)
_tie_limit = inlined(tie_limit)


@compiled
def round_groups(
    terms: ndarray, metric: ndarray, isotropic: bool, exact: ndarray, words: ndarray, scales: ndarray, rounded: ndarray
) -> None:
    """Round whole groups of `[blocks, width, LANES]` features into words. `rounded` is what `screen` will see.

    Under an `isotropic` metric all of a term's coordinates share one scale, and all its scores another.
    """
    for group in range(len(words)):
        blocks = slice(group * (GROUP // LANES), (group + 1) * (GROUP // LANES))
        for term in terms:
            sharing = term.size if isotropic else 1
            for first in range(term.start, term.start + term.size, sharing):
                length = metric[first] ** -0.5
                reach = max(_reach(exact[blocks], first, sharing), _LEAST_REACH * length)
                score_reach = max(_reach(exact[blocks], first + term.size, sharing), _LEAST_REACH / length)
                # A power of two, so that multiplying or dividing by it is exact.
                scale = 2.0 ** np.ceil(np.log2(reach / _LARGEST_WORD))
                for j in range(first, first + sharing):
                    k = j + term.size
                    scales[group, j] = scale
                    scales[group, k] = score_reach / _SCORE_LEVELS / 2**_SHIFT
                    score_step = np.float64(scales[group, k]) * 2**_SHIFT
                    for b in range(GROUP // LANES):
                        narrow_block, lane = divmod(b * LANES, NARROW_LANES)
                        out = words[group, narrow_block, j - term.start // 2, lane:]
                        before = exact[blocks][b]
                        after = rounded[blocks][b]
                        _round_lanes(before[j], before[k], scale, score_step, out, after[j], after[k])


@inlined
def _reach(blocks: ndarray, first: int, columns: int) -> float:
    """The greatest magnitude in some columns."""
    negated = spread(0.0)
    for block in blocks:
        for j in range(first, first + columns):
            negated = lesser(negated, 0.0 - magnitude(load_cached(block, j * LANES)))
    return -least(negated)


@inlined
def _round_lanes(
    x: ndarray, s: ndarray, scale: float, score_step: float, words: ndarray, rounded_x: ndarray, rounded_s: ndarray
) -> None:
    per_scale = 1 / scale
    per_score_step = 1 / score_step
    for lane in range(LANES):
        level = np.rint(s[lane] * per_score_step)
        low = level + (2.0**_SCORE_BITS if level < 0 else 0.0)  # its two's complement
        word = np.rint((x[lane] * per_scale - low) * 2.0**-_SCORE_BITS) * 2.0**_SCORE_BITS + low
        words[lane] = np.int32(word)
        rounded_x[lane] = np.float32(word) * scale
        rounded_s[lane] = level * score_step


@compiled
def measure(
    at_exact: ndarray,
    between: ndarray,
    at_rounded: ndarray,
    rounding: float,
    halves: ndarray,
    sizes: ndarray,
    group_sizes: ndarray,
) -> None:
    """From k(x, x), k(x, x̃) and k(x̃, x̃), find ½k(x, x) and the sizes that `RoundedCopy` describes."""
    for i in range(len(at_exact)):
        squared_radius = abs(at_exact[i] - 2 * between[i] + at_rounded[i]) + rounding * (at_exact[i] + at_rounded[i])
        halves[i] = at_exact[i] / 2
        sizes[i, 0] = _ROUNDED_UP * np.sqrt(squared_radius)
        sizes[i, 1] = _ROUNDED_UP * np.sqrt(max(at_exact[i], at_rounded[i]))
    for group in range(len(group_sizes)):
        radius = norm = np.float32(0)
        for i in range(group * GROUP, (group + 1) * GROUP):
            radius = max(radius, sizes[i, 0])
            norm = max(norm, sizes[i, 1])
        group_sizes[group, 0] = radius
        group_sizes[group, 1] = norm


@inlined
def _add_term(
    term: Any,
    metric: ndarray,
    isotropic: bool,
    usual: bool,
    words: ndarray,
    scales: ndarray,
    point: ndarray,
    weight: float,
    totals: ndarray,
) -> None:
    """Add one weighted Stein term between a group's words and a point to that group's totals, in float32.

    The `usual` term is an isotropic multiquadric with the exponent −½.
    """
    start = np.uint64(term.start)  # unsigned indices never wrap round
    size = np.uint64(term.size)
    factor = np.float32(weight * term.scale)
    trace = np.float32(term.trace)
    scale, score_scale = scales[start], scales[start + size]
    per_scale, per_score_scale = np.float32(1) / scale, np.float32(1) / score_scale
    inverse_square = metric[start]
    for b in range(BLOCKS):
        t = squared_gap = gap_dot_scores = score_product = spread(np.float32(0))
        if isotropic:  # one scale serves all the columns, so the sums are scaled once, after the loop
            for j in range(start, start + size):
                coordinate, score = _unpacked(words[b], start, j)
                gap = coordinate - point[j] * per_scale
                other_score = point[j + size] * per_score_scale
                t += gap * gap
                gap_dot_scores += gap * (score - other_score)
                score_product += score * other_score
            t = t * (inverse_square * scale * scale)
            squared_gap = t * inverse_square
            gap_dot_scores = gap_dot_scores * (inverse_square * scale * score_scale)
            score_product = score_product * (score_scale * score_scale)
        else:
            for j in range(start, start + size):
                coordinate, score = _unpacked(words[b], start, j)
                gap = coordinate * scales[j] - point[j]
                metric_gap = gap * metric[j]
                t += metric_gap * gap
                squared_gap += metric_gap * metric_gap
                gap_dot_scores += metric_gap * (score * scales[j + size] - point[j + size])
                score_product += score * (scales[j + size] * point[j + size])
        if usual:  # this is `profiles.stein` with its factors gathered
            value = inverse_sqrt(1.0 + t)
            inverse = value * value
            values = value * (score_product + inverse * (trace + gap_dot_scores - 3.0 * squared_gap * inverse))
        else:
            values = _stein(built_in_profile(term, t), trace, squared_gap, gap_dot_scores, score_product)
        store(totals, b * NARROW_LANES, load_cached(totals, b * NARROW_LANES) + factor * values)


@inlined
def _unpacked(block: ndarray, start: Any, j: Any) -> tuple[Any, Any]:
    """Feature j and its score, in units of their scales. A term's words begin at half the `start` of its features."""
    return load_words(block, (j - start // np.uint64(2)) * np.uint64(NARROW_LANES), _SHIFT)


@compiled
def screen(
    thread: int,
    shares: ndarray,
    terms: ndarray,
    metric: ndarray,
    isotropic: bool,
    words: ndarray,
    scales: ndarray,
    points: ndarray,
    weights: ndarray,
    totals: ndarray,
    excluded: ndarray,
    group_minima: ndarray,
) -> None:
    """Add Σᵢ weightᵢ k(pointᵢ, ·) to `totals`, up to the first weight of zero, and find each group's least total."""
    claimed = claim_or_wait(thread, shares)
    while claimed >= 0:
        for group in range(claimed * GROUPS_CLAIMED, min((claimed + 1) * GROUPS_CLAIMED, len(words))):
            own = totals[group * GROUP :]
            i = 0
            while weights[i] != 0:
                for t in range(len(terms)):
                    term = terms[t]
                    operands = words[group], scales[group], points[i], weights[i], own
                    # With its branches settled at compilation, the usual term is a fifth quicker in few dimensions.
                    if isotropic and term.form == Form.MULTIQUADRIC and term.parameter == -0.5:
                        _add_term(term, metric, True, True, *operands)
                    else:
                        _add_term(term, metric, isotropic, False, *operands)
                i += 1
            smallest = spread(np.float32(np.inf))
            for first in range(group * GROUP, (group + 1) * GROUP, NARROW_LANES):
                smallest = lesser(smallest, infinite_where(excluded, first, load_cached(totals, first)))
            group_minima[group] = least(smallest)
        claimed = claim_or_wait(thread, shares)


@inlined
def _error(sizes: ndarray, i: int, norm: float, drift: float, addition_error: float) -> float:
    """The bound in this package's docstring, from row i of radii and √k(x, x)."""
    return norm * sizes[i, 0] + (drift + addition_error * sizes[i, 1] / 2) * sizes[i, 1]


@compiled
def contenders(
    ceiling: float,
    norm: float,
    drift: float,
    addition_error: float,
    totals: ndarray,
    excluded: ndarray,
    sizes: ndarray,
    group_minima: ndarray,
    group_sizes: ndarray,
    places: ndarray,
) -> tuple[int, float]:
    """List the `places` whose exact values might not exceed a ceiling, and return their number and that ceiling.

    A ceiling of NaN asks for a guess just above the least exact value. The count goes on once `places` is full.
    """
    if np.isnan(ceiling):
        best = 0
        for group in range(len(group_minima)):
            if group_minima[group] < group_minima[best]:
                best = group
        if group_minima[best] == np.inf:
            return 0, np.inf
        place = best * GROUP
        while totals[place] != group_minima[best] or excluded[place]:
            place += 1
        # Real errors are far below their bound, and a guess that is too low costs only a second try.
        ceiling = totals[place] + _error(sizes, place, norm, drift, addition_error) / 8
    count = 0
    for group in range(len(group_minima)):
        limit = ceiling + _error(group_sizes, group, norm, drift, addition_error)
        if group_minima[group] <= limit:
            for place in range(group * GROUP, (group + 1) * GROUP):
                if totals[place] > limit or excluded[place]:
                    continue
                if totals[place] - _error(sizes, place, norm, drift, addition_error) <= ceiling:
                    places[min(count, len(places) - 1)] = place
                    count += 1
    return count, ceiling


@compiled
def evaluate(
    terms: ndarray,
    metric: ndarray,
    held: ndarray,
    weights: ndarray,
    points: ndarray,
    values: ndarray,
    narrowed: ndarray,
    out: ndarray,
) -> tuple[float, float, int]:
    """For each point x, write ½k(x, x) + f(x), k(x, x), and ‖k(x, ·) − k(x̃, ·)‖² for its float32 rounding x̃.

    Returns `ties.least_of` those totals. The `held` blocks begin with a lane for each of f's `weights`. The next two
    lanes, `values` and `narrowed` are working space.
    """
    count = len(weights)
    own, rounded = count, count + 1
    best = 0
    for i in range(len(points)):
        for j in range(len(narrowed)):
            narrowed[j] = np.float32(points[i, j])
            held[own // LANES, j, own % LANES] = points[i, j]
            held[rounded // LANES, j, rounded % LANES] = narrowed[j]
        blocks = rounded // LANES + 1
        for b in range(blocks + 1):  # the last turn is x̃'s, so that the kernel is compiled only once
            block, point = (held[b], points[i]) if b < blocks else (held[b - 1], narrowed)
            store(values, b * LANES, kernel_values(terms, metric, None, block, point))
        # This is the order in which `sweep` adds, so that near ties fall the same way.
        total = values[own] / 2
        for k in range(count):
            total += weights[k] * values[k]
        out[i, 0] = total
        out[i, 1] = values[own]
        out[i, 2] = values[own] - 2 * values[rounded] + values[rounded + LANES]
        if total < out[best, 0]:
            best = i
    limit = _tie_limit(out[best, 0], out[best, 0])
    first = 0
    while out[first, 0] > limit:
        first += 1
    return out[best, 0], limit, first
