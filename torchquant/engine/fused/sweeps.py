"""The fused loops. Candidates are stored as `[blocks, width, LANES]`, so one pass reads memory in order."""

from typing import Any

import numpy as np
from numpy import ndarray

from torchquant._native.compilation import compiled, inlined
from torchquant._native.lanes import LANES, infinite_where, least, lesser, load, magnitude, spread, store
from torchquant._native.piecewise import look_up
from torchquant._native.threads import claim
from torchquant.engine.ties import tie_limit
from torchquant.kernels import profiles
from torchquant.kernels.terms import Form

GROUP = 8 * LANES  # candidates that share one running minimum

# A kernel's term reads `size` columns from `start`, and a Stein term as many scores after them.
# A table with products has a second dimension for each term's factors, padded with entries whose `size` is zero.
# A user's profile is read from `tables[term.table]`. Without one, `tables` is `None`, and the loops are compiled apart.
TERM = np.dtype(
    [(name, np.int64) for name in ("form", "stein", "start", "size", "table")]
    + [(name, np.float64) for name in ("parameter", "scale", "trace")]
)
# One of several terms that share their rows. `metric` is the 1 / ℓ² that the rows lack.
MEMBER = np.dtype([("form", np.int64), *((name, np.float64) for name in ("parameter", "metric", "scale"))])

_gaussian = inlined(profiles.gaussian)
_multiquadric = inlined(profiles.multiquadric)
_matern = inlined(profiles.matern)
_negative_distance = inlined(profiles.negative_distance)
_stein = inlined(profiles.stein)
_tie_limit = inlined(tie_limit)


@inlined
def built_in_profile(term: Any, t: Any) -> profiles.Derivatives:
    """A term's profile. The branches are written out, since a chain built from `Form` is slower to compile."""
    if term.form == Form.MULTIQUADRIC:
        return _multiquadric(t, term.parameter)
    if term.form == Form.GAUSSIAN:
        return _gaussian(t, term.parameter)
    if term.form == Form.MATERN:
        return _matern(t, term.parameter)
    if term.form == Form.NEGATIVE_DISTANCE:
        return _negative_distance(t, term.parameter)
    unknown = t * np.nan  # which the engine reports, so that an unknown form is never taken for another
    return unknown, unknown, unknown


@inlined
def _profile(term: Any, tables: ndarray | None, t: Any) -> profiles.Derivatives:
    if tables is None:  # This is settled at compilation.
        return built_in_profile(term, t)
    if term.form == Form.TABULATED:
        return look_up(tables[term.table], t)
    return built_in_profile(term, t)


@inlined
def _column(source: ndarray, j: int) -> Any:
    """Column j of one point, or of a block."""
    if source.ndim == 1:
        return source[j]
    return load(source, j * LANES)


@inlined
def _term_values(term: Any, metric: ndarray, tables: ndarray | None, block: ndarray, other: ndarray) -> Any:
    """One term between a block of candidates and a point or another block. `metric` holds each column's 1 / ℓ²."""
    start = np.uint64(term.start)  # unsigned indices never wrap round
    stop = np.uint64(term.start + term.size)
    total = spread(0.0)
    if term.stein:
        squared_gap = gap_dot_scores = score_product = total
        for j in range(start, stop):
            gap = _column(block, j) - _column(other, j)
            score = _column(block, j + np.uint64(term.size))
            other_score = _column(other, j + np.uint64(term.size))
            metric_gap = gap * metric[j]
            total += metric_gap * gap
            squared_gap += metric_gap * metric_gap
            gap_dot_scores += metric_gap * (score - other_score)
            score_product += score * other_score
        return _stein(_profile(term, tables, total), term.trace, squared_gap, gap_dot_scores, score_product)
    if term.form == Form.DOT:
        for j in range(start, stop):
            total += _column(block, j) * _column(other, j)
        return total
    if term.form == Form.NEGATIVE_MANHATTAN:
        for j in range(start, stop):
            total = total - magnitude(_column(block, j) - _column(other, j))
        return total
    for j in range(start, stop):
        gap = _column(block, j) - _column(other, j)
        total += gap * gap
    return _profile(term, tables, total)[0]


@inlined
def kernel_values(terms: ndarray, metric: ndarray, tables: ndarray | None, block: ndarray, other: ndarray) -> Any:
    total = spread(0.0)
    # This is settled at compilation. One loop for both would make the plain kernels up to 80% slower.
    if terms.ndim == 1:
        for t in range(len(terms)):
            total += terms[t].scale * _term_values(terms[t], metric, tables, block, other)
        return total
    for t in range(len(terms)):
        product = spread(terms[t, 0].scale)
        for f in range(terms.shape[1]):
            if terms[t, f].size > 0:
                product = product * _term_values(terms[t, f], metric, tables, block, other)
        total += product
    return total


@compiled
def sweep(
    thread: int,
    shares: ndarray,
    terms: ndarray,
    metric: ndarray,
    tables: ndarray | None,
    blocks: ndarray,
    points: ndarray,
    weights: ndarray,
    factor: float,
    totals: ndarray,
    slopes: ndarray,
    excluded: ndarray,
    group_minima: ndarray,
) -> None:
    """By group, add Σᵢ weightᵢ k(pointᵢ, ·) to `totals` and find min(totals − factor × slopes) unless excluded."""
    group = claim(thread, shares)
    while group >= 0:
        smallest = spread(np.inf)
        for b in range(group * (GROUP // LANES), min((group + 1) * (GROUP // LANES), len(blocks))):
            total = load(totals, b * LANES)
            for i in range(len(points)):
                total += weights[i] * kernel_values(terms, metric, tables, blocks[b], points[i])
            store(totals, b * LANES, total)
            value = total - factor * load(slopes, b * LANES)
            smallest = lesser(smallest, infinite_where(excluded, b * LANES, value))
        group_minima[group] = least(smallest)
        group = claim(thread, shares)


@compiled
def first_least(
    factor: float, totals: ndarray, slopes: ndarray, excluded: ndarray, group_minima: ndarray
) -> tuple[float, float, int]:
    """`ties.least_of` after a sweep, reading only the groups that could hold the answer."""
    best_group = 0
    for group in range(len(group_minima)):
        if group_minima[group] < group_minima[best_group]:
            best_group = group
    value = np.inf
    place = -1
    for j in range(best_group * GROUP, min((best_group + 1) * GROUP, len(totals))):
        if totals[j] - factor * slopes[j] < value and not excluded[j]:
            value = totals[j] - factor * slopes[j]
            place = j
    if place < 0:
        return value, value, place
    limit = _tie_limit(value, totals[place])
    for group in range(best_group + 1):
        if group_minima[group] <= limit or group == best_group:
            for j in range(group * GROUP, (group + 1) * GROUP):
                if totals[j] - factor * slopes[j] <= limit and not excluded[j]:
                    return value, limit, j
    return value, limit, place


@compiled
def fill_matrix(
    thread: int,
    shares: ndarray,
    terms: ndarray,
    metric: ndarray,
    tables: ndarray | None,
    blocks: ndarray,
    points: ndarray,
    out: ndarray,
) -> None:
    """Write each block's kernel values with every point into its columns of `out`."""
    b = claim(thread, shares)
    while b >= 0:
        for i in range(len(points)):
            store(out[i], b * LANES, kernel_values(terms, metric, tables, blocks[b], points[i]))
        b = claim(thread, shares)


@compiled
def fill_matched(
    terms: ndarray, metric: ndarray, tables: ndarray | None, blocks: ndarray, others: ndarray, out: ndarray
) -> None:
    for b in range(len(blocks)):
        store(out, b * LANES, kernel_values(terms, metric, tables, blocks[b], others[b]))


@compiled
def interleave(features: ndarray, blocks: ndarray) -> None:
    """Copy `[n, width]` features into blocks."""
    for i in range(len(features)):
        block = blocks[i // LANES]
        lane = np.uint64(i % LANES)
        for j in range(features.shape[1]):
            block[j, lane] = features[i, j]


@compiled
def rotate(vectors: ndarray, axes: ndarray, out: ndarray) -> None:
    """Add `vectors @ axes` to `out`. Unlike BLAS, this rounds equal rows equally, so ties stay ties."""
    for i in range(len(vectors)):
        for j in range(axes.shape[0]):
            for k in range(axes.shape[1]):
                out[i, k] += vectors[i, j] * axes[j, k]


@compiled
def add_squared_distances(term: Any, metric: ndarray, points: ndarray, others: ndarray, out: ndarray) -> None:
    """Add a radial term's t for each point and each other to `out`."""
    for i in range(len(points)):
        for k in range(len(others)):
            for j in range(term.start, term.start + term.size):
                gap = points[i, j] - others[k, j]
                out[i, k] += gap * (metric[j] if term.stein else 1.0) * gap
