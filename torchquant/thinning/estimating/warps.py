"""Rising maps of values about their median, under which a skewed or bounded function is nearer a Gaussian process.

A warp is (log(1 + a y) − log(1 + b y)) / (a − b), with a > 0 > b. So it has a pole on each side of the values. It is
a logarithm if one pole is near, a logit if both are, and the identity if neither is (Johnson, 1949).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchquant.thinning.estimating.process import Process

# The distances from the last value to a pole, as multiples of that value's distance from the median.
GAPS = (*(2.0**power for power in range(-7, 4)), math.inf)
STRAIGHT = 1e-9  # the a or −b of a pole that is too far away to change anything
MIN_GAIN = 3.0  # in log likelihood, for each pole, since a few values often look skewed or bounded by chance


class Warp(NamedTuple):
    """Of k columns, which are the last dimension of what it maps."""

    a: Tensor
    b: Tensor

    def __call__(self, values: Tensor) -> Tensor:
        return ((self.a * values).log1p() - (self.b * values).log1p()) / (self.a - self.b)

    def inverse(self, warped: Tensor) -> Tensor:
        growth = ((self.a - self.b) * warped).clamp_max(100).expm1()
        return growth / (self.a - self.b - self.b * growth)


def best_warp(values: Tensor, process: Process, doubts: Tensor) -> Warp:
    """Each column's likeliest warp (Snelson et al., 2003), for `[m, k]` values under the process.

    A pole must also gain the column's `doubts`. The search moves both poles together, and then each alone.
    """
    ends = torch.stack(values.aminmax(dim=0))
    ends = torch.where(ends == 0, 1, ends.abs())  # the median may be an atom at one end
    values = values[process.known]

    def warp(gaps: Tensor) -> Warp:
        below, above = (1 / (1 + gaps) / ends).clamp_min(STRAIGHT)
        return Warp(below, -above)

    def gain(gaps: Tensor) -> Tensor:
        trial = warp(gaps)
        # Dividing by the geometric mean of a warp's slopes gives it a Jacobian of one (Box and Cox, 1964).
        unit = ((trial.a * values).log1p() + (trial.b * values).log1p()).mean(0).exp()
        return process.evidence(trial(values) * unit) - torch.where(gaps < GAPS[-1], MIN_GAIN + doubts, 0).sum(0)

    best = torch.full_like(ends, GAPS[-1])
    most = gain(best)
    for sides in ([0], [1], [0, 1], [0], [1]):
        start = best
        for gap in GAPS:
            gaps = start.index_fill(0, torch.tensor(sides), gap)
            found = gain(gaps)
            best, most = torch.where(found > most, gaps, best), found.maximum(most)
    return warp(best)
