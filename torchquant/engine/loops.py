"""The fused loops. Candidates are stored as `[blocks, width, LANES]`, so one pass reads memory in order."""

from typing import Any

import numpy as np
from numpy import ndarray

from torchquant.compilation import compiled, inlined
from torchquant.engine.lanes import LANES, least, lesser, load, magnitude, spread, store
from torchquant.kernels import profiles
from torchquant.kernels.terms import Form

GROUP = 8 * LANES  # candidates that share one running minimum

# A kernel's term reads `size` columns from `start`, and a Stein term as many scores after them.
TERM = np.dtype(
    [(name, np.int64) for name in ("form", "stein", "start", "size")]
    + [(name, np.float64) for name in ("parameter", "scale", "trace")]
)

_gaussian = inlined(profiles.gaussian)
_multiquadric = inlined(profiles.multiquadric)
_matern = inlined(profiles.matern)
_negative_distance = inlined(profiles.negative_distance)
_stein = inlined(profiles.stein)


@inlined
def _derivatives(term: Any, t: Any) -> profiles.Derivatives:
    if term.form == Form.MULTIQUADRIC:
        return _multiquadric(t, term.parameter)
    if term.form == Form.GAUSSIAN:
        return _gaussian(t, term.parameter)
    if term.form == Form.MATERN:
        return _matern(t, term.parameter)
    return _negative_distance(t, term.parameter)


@inlined
def _term_values(term: Any, metric: ndarray, block: ndarray, point: ndarray) -> Any:
    """One term between a block of candidates and one point. `metric` holds each column's 1 / ℓ²."""
    start, stop = np.uint64(term.start), np.uint64(term.start + term.size)  # unsigned indices never wrap round
    total = spread(0.0)
    if term.stein:
        pull = drift = agreement = total
        for j in range(start, stop):
            partner = j + np.uint64(term.size)
            gap, score = load(block, j * LANES) - point[j], load(block, partner * LANES)
            pulled = gap * metric[j]
            total += pulled * gap
            pull += pulled * pulled
            drift += pulled * (score - point[partner])
            agreement += score * point[partner]
        return _stein(_derivatives(term, total), term.trace, pull, drift, agreement)
    if term.form == Form.DOT:
        for j in range(start, stop):
            total += load(block, j * LANES) * point[j]
        return total
    if term.form == Form.NEGATIVE_MANHATTAN:
        for j in range(start, stop):
            total = total - magnitude(load(block, j * LANES) - point[j])
        return total
    for j in range(start, stop):
        gap = load(block, j * LANES) - point[j]
        total += gap * gap
    return _derivatives(term, total)[0]


@compiled
def sweep(
    first: int,
    last: int,
    terms: ndarray,
    metric: ndarray,
    blocks: ndarray,
    points: ndarray,
    weights: ndarray,
    totals: ndarray,
    slopes: ndarray,
    factor: float,
    lowest: ndarray,
) -> None:
    """For groups `first` to `last`, add Σᵢ weightᵢ k(pointᵢ, ·) to `totals` and find min(totals − factor × slopes)."""
    for group in range(first, last):
        smallest = spread(np.inf)
        for b in range(group * (GROUP // LANES), min((group + 1) * (GROUP // LANES), len(blocks))):
            total = load(totals, b * LANES)
            for i in range(len(points)):
                for t in range(len(terms)):
                    total += weights[i] * terms[t].scale * _term_values(terms[t], metric, blocks[b], points[i])
            store(totals, b * LANES, total)
            smallest = lesser(smallest, total - factor * load(slopes, b * LANES))
        lowest[group] = least(smallest)


@compiled
def fill_matrix(
    first: int, last: int, terms: ndarray, metric: ndarray, blocks: ndarray, points: ndarray, out: ndarray
) -> None:
    """Write the kernel values of points `first` to `last` into those rows of `out`."""
    for b in range(len(blocks)):
        for i in range(first, last):
            total = spread(0.0)
            for t in range(len(terms)):
                total += terms[t].scale * _term_values(terms[t], metric, blocks[b], points[i])
            store(out[i], b * LANES, total)


@compiled
def interleave(features: ndarray, blocks: ndarray, offset: int) -> None:
    """Copy `[n, width]` features into blocks, from candidate `offset` on."""
    for i in range(len(features)):
        block, lane = blocks[(offset + i) // LANES], np.uint64((offset + i) % LANES)
        for j in range(features.shape[1]):
            block[j, lane] = features[i, j]


@compiled
def rotate(vectors: ndarray, axes: ndarray, out: ndarray) -> None:
    """Add `vectors @ axes` to `out`. Unlike BLAS, this rounds equal rows equally, so ties stay ties."""
    for i in range(len(vectors)):
        for j in range(axes.shape[0]):
            for k in range(axes.shape[1]):
                out[i, k] += vectors[i, j] * axes[j, k]
