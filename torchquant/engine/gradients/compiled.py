"""A squared MMD and its witness function on the CPU, from the compiled loops. Nothing here records a graph."""

import math

import numpy as np
import torch

from torchquant._native.lanes import SHORT_BYTES, aligned_empty
from torchquant._native.threads import in_parallel, most_threads
from torchquant._support.tiles import rounded_up
from torchquant.engine.fused.evaluator import PROFILE_WORK
from torchquant.engine.fused.sweeps import MEMBER
from torchquant.engine.gradients.families import Family
from torchquant.engine.gradients.measures import Rounded, SignedRows, Witness
from torchquant.engine.gradients.witness_loops import (
    SPARE_ROWS,
    SUM_ARRAYS,
    fill_within,
    radial_sums,
    stein_sums,
    weighted_totals,
)

_CACHE_PERIOD = 1024  # bytes: rows a multiple of this apart compete for the same few places in the nearest cache


@np.errstate(all="ignore")  # An overflow shows in the error.
def squared_mmd_in_loops(family: Family, measure: SignedRows) -> tuple[Rounded, Witness]:
    """The measure's rows are the family's columns, and set the precision."""
    *batch, count, width = measure.rows.shape
    columns = np.ascontiguousarray(measure.rows.numpy(force=True)).reshape(-1, count, width)
    weights = measure.weights.numpy(force=True).reshape(-1, count)
    sets, lanes, split = len(columns), SHORT_BYTES // columns.itemsize, measure.unbiased_split

    members = np.empty((sets, len(family.members)), MEMBER)
    members[:] = [(own.form, own.parameter, metric, own.scale) for own, metric in family.members]
    if family.set_metrics is not None:
        members["metric"] *= family.set_metrics[:, None]
    within = np.ones((sets, 2), columns.dtype)
    if split:
        fill_within(weights, split, within)

    gradients = np.empty_like(columns)
    differentiated = rounded_up(measure.differentiated, lanes)
    gradients[:, differentiated:] = 0
    sums = np.zeros((sets, SUM_ARRAYS, rounded_up(count, lanes)))
    blocks = sets * sums.shape[2] // lanes
    spaces = aligned_empty(most_threads(blocks), 2 * width + SPARE_ROWS, lanes, dtype=columns.dtype)
    arguments = (members, _staggered(columns), weights, within, sums, gradients), spaces, differentiated, split
    work = SHORT_BYTES // 8 * count * (width + PROFILE_WORK * len(family.members)) // 2
    if family.stein:
        in_parallel(stein_sums, blocks, work, family.lengthscale is None, *arguments)
    else:
        in_parallel(radial_sums, blocks, work, *arguments)

    totals = np.empty((sets, 3))
    weighted_totals(weights, sums, totals)
    total, magnitude, bias = totals.T if batch else totals[0].tolist()
    # The sums are in float64, and the gaps are exact. So what rounds is each kernel value, and the sum of squares
    # inside it. In float64 the definition rounds just as much, which leaves no error worth reporting.
    rounding = 0.0 if columns.itemsize == 8 else 2.0**-24 * (2 + family.exponent + math.sqrt(width) / 4)
    values = (sums[:, 0] + sums[:, 1])[:, :count].reshape(*batch, count) if measure.weights.requires_grad else None
    witness = Witness(
        None if values is None else torch.from_numpy(values),
        torch.from_numpy(gradients.reshape(*batch, count, width)) if measure.rows.requires_grad else None,
    )
    return Rounded(torch.from_numpy(np.array(total)), rounding * magnitude, 0.0, bias if split else 0.0), witness


def _staggered(columns: np.ndarray) -> np.ndarray:
    """The rows, with unused columns after each if a loop down a column would otherwise miss the cache at every step."""
    *shape, width = columns.shape
    if width * columns.itemsize % _CACHE_PERIOD:
        return columns
    padded = np.empty((*shape, width + 64 // columns.itemsize), columns.dtype)
    padded[..., :width] = columns
    return padded
