"""A squared MMD and its witness function on the CPU, from the compiled loops. Nothing here records a graph."""

import math

import numpy as np
import torch

from torchquant._native.lanes import LANES, NARROW_LANES, aligned_empty
from torchquant._native.threads import in_parallel
from torchquant._support.tiles import rounded_up
from torchquant.engine.fused.evaluator import PROFILE_WORK
from torchquant.engine.gradients.families import Family
from torchquant.engine.gradients.measures import Rounded, SignedRows, Witness
from torchquant.engine.gradients.witness_loops import (
    MEMBER,
    OTHERS,
    PAIR_ARRAYS,
    SUM_ARRAYS,
    radial_sums,
    stein_sums,
    weighted_totals,
)


def squared_mmd_in_loops(family: Family, measure: SignedRows) -> tuple[Rounded, Witness]:
    """The measure's rows are the family's columns, and set the precision."""
    columns = np.ascontiguousarray(measure.rows.numpy(force=True))
    weights = measure.weights.numpy(force=True)
    count, width = columns.shape
    is_wide = columns.dtype == np.float64
    lanes = LANES if is_wide else NARROW_LANES

    gradients = np.empty_like(columns)
    differentiated = rounded_up(measure.differentiated, lanes)
    gradients[differentiated:] = 0
    sums = np.zeros((SUM_ARRAYS, rounded_up(count, lanes)))
    blocks = sums.shape[1] // lanes
    threads = min(torch.get_num_threads(), blocks)
    spaces = aligned_empty(threads, 2 * width + PAIR_ARRAYS * OTHERS, lanes, dtype=columns.dtype)
    members = np.array([(own.form, own.parameter, metric, own.scale) for own, metric in family.members], MEMBER)
    arguments = members, columns, weights, spaces, sums, gradients[:differentiated]
    work = LANES * count * (width + PROFILE_WORK) // 2
    if family.stein:
        in_parallel(stein_sums, blocks, work, family.lengthscale is None, *arguments)
    else:
        in_parallel(radial_sums, blocks, work, *arguments)

    total, magnitude = weighted_totals(weights, sums)
    # The sums are in float64, and the gaps are exact. So what rounds is each kernel value, and the sum of squares
    # inside it. In float64 the definition rounds just as much, which leaves no error worth reporting.
    rounding = 0.0 if is_wide else 2.0**-24 * (2 + family.exponent + math.sqrt(width) / 4)
    witness = Witness(
        torch.from_numpy(sums[0, :count] + sums[1, :count]) if measure.weights.requires_grad else None,
        torch.from_numpy(gradients) if measure.rows.requires_grad else None,
    )
    return Rounded(torch.scalar_tensor(total, dtype=torch.float64, device="cpu"), rounding * magnitude, 0.0), witness
