"""A squared MMD and its witness function on the CPU, from the compiled loops. Nothing here records a graph."""

import math

import numpy as np
import torch

from torchquant._native.lanes import LANES, NARROW_LANES, aligned_empty
from torchquant._native.threads import in_parallel
from torchquant._support.tiles import rounded_up
from torchquant.engine.fused.evaluator import PROFILE_WORK
from torchquant.engine.gradients.families import Family
from torchquant.engine.gradients.loops import MEMBER, OTHERS, PAIR_ARRAYS, SUM_ARRAYS, radial_sums, stein_sums
from torchquant.engine.gradients.measures import Rounded, SignedRows, Witness


def squared_mmd_in_loops(family: Family, measures: list[SignedRows]) -> tuple[Rounded, list[Witness]]:
    """For a sample with or without a negated target, in the precision of their columns."""
    columns = np.ascontiguousarray(np.concatenate([measure.columns.numpy(force=True) for measure in measures]))
    weights = np.concatenate([measure.weights.numpy(force=True) for measure in measures])
    count, width = columns.shape
    is_wide = columns.dtype == np.float64
    lanes = LANES if is_wide else NARROW_LANES
    ends = np.cumsum([measure.weights.shape[0] for measure in measures]).tolist()
    differentiated = max(end if measure.requires_grad else 0 for end, measure in zip(ends, measures, strict=True))

    gradients = np.empty((min(count, rounded_up(differentiated, lanes)), width), columns.dtype)
    sums = np.zeros((rounded_up(count, lanes) // lanes, SUM_ARRAYS, lanes))
    threads = torch.get_num_threads()
    spaces = aligned_empty(threads, 2 * width + PAIR_ARRAYS * OTHERS, lanes, dtype=columns.dtype)
    members = np.array([(own.form, own.parameter, metric, own.scale) for own, metric in family.members], MEMBER)
    arguments = members, columns, weights, spaces, sums, gradients
    work = lanes * count * (2 * width + PROFILE_WORK)
    if family.stein:
        in_parallel(stein_sums, len(sums), work, family.lengthscale is None, *arguments)
    else:
        in_parallel(radial_sums, len(sums), work, *arguments)

    once, twice, magnitudes = sums.transpose(1, 0, 2).reshape(SUM_ARRAYS, -1)[:, :count]
    with np.errstate(all="ignore"):
        total = float((weights * (once + 2 * twice)).sum())
        # The sums are in float64, and the gaps are exact. So what rounds is each kernel value, and the sum of squares
        # inside it. In float64 the definition rounds just as much, which leaves no error worth reporting.
        rounding = 0.0 if is_wide else 2.0**-24 * (2 + math.sqrt(width) / 4)
        error = rounding * float((abs(weights) * magnitudes).sum()) + 0 * float(gradients.sum())
        witnesses = [
            Witness(
                torch.from_numpy(once[start:end] + twice[start:end]) if measure.weights.requires_grad else None,
                torch.from_numpy(gradients[start:end]) if measure.columns.requires_grad else None,
            )
            for measure, start, end in zip(measures, [0, *ends], ends, strict=False)
        ]
    return Rounded(torch.tensor(total, dtype=torch.float64, device="cpu"), error, 0.0), witnesses
