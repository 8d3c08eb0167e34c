"""About the fewest draws that are accurate enough."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchquant.thinning.findings import Findings
from torchquant.thinning.normal_scores import quantiles
from torchquant.thinning.report.errors import TAILS, Marginals

FIRST_SIZE = 16
MAX_SIZE = 2048  # choosing more takes minutes, and saves little
CLOSE_ENOUGH = 1.12  # between a size that fails and one that does not
SPARE = 0.7  # of the tolerance, the least that is left to the summary when the draws' own error takes its share
ACCURATE = 1.5  # Monte Carlo standard errors that must fit within the tolerance


def fewest(
    choose: Callable[[int], Tensor],
    values: Tensor,
    weights: Tensor,
    ess: Tensor,
    names: list[str],
    tolerance: float,
    findings: Findings,
) -> Tensor:
    """Places in a pool of `[n, k]` values. `choose(size)` gives some, and `ess` is each column's effective size."""
    target = Marginals(values, weights)
    own_errors = _monte_carlo_errors(target, values, weights, ess)
    if ACCURATE * own_errors.max() > tolerance:
        needed = math.ceil(float(ACCURATE * own_errors.max() / tolerance) ** 2)
        findings.warn(
            f"the draws themselves are not accurate to a tolerance of {tolerance:g}: the Monte Carlo error of "
            f"{names[int(own_errors.argmax())]} is {own_errors.max():.2g} standard deviations. The summary only "
            f"matches them. Draw about {needed:,} times as many, or raise tolerance"
        )
    # The summary's error adds to the draws' own.
    allowed = (tolerance**2 - own_errors.square()).clamp_min((SPARE * tolerance) ** 2).sqrt()
    tried: dict[int, tuple[float, Tensor]] = {}

    def excess(size: int) -> float:
        """The worst error of a summary of this size, as a multiple of what is allowed."""
        places = torch.arange(size) if size == len(values) else choose(size)
        tried[size] = float((_worst_errors(target, values[places]) / allowed).max()), places
        return tried[size][0]

    most = min(len(values), MAX_SIZE)
    fails, size = 0, min(FIRST_SIZE, most)
    while (ratio := excess(size)) > 1 and size < most:
        fails = size
        size = min(most, math.ceil(size * min(max(ratio, 1.5), 4)))
    if ratio > 1:
        if most < len(values):
            excess(len(values))
        least, places = min(tried.values(), key=lambda attempt: attempt[0])
        if least > 1:
            findings.warn(f"no summary met a tolerance of {tolerance:g}, so the closest was returned. Raise tolerance")
        return places
    while size > max(fails + 1, CLOSE_ENOUGH * fails):
        middle = (fails + size) // 2
        fails, size = (middle, size) if excess(middle) > 1 else (fails, middle)
    return tried[size][1]


def _worst_errors(target: Marginals, chosen: Tensor) -> Tensor:
    """For each column. The tails must hold by Hazen's rule, and by the one that NumPy and torch use by default."""
    errors = target.errors_of(chosen)
    ordered = chosen.sort(0).values
    places = chosen.new_tensor(TAILS) * (len(chosen) - 1)
    default_tails = ordered[places.floor().long()].lerp(ordered[places.ceil().long()], places.frac()[:, None])
    by_default_rule = target.in_deviations(default_tails - target.tails).abs().amax(0)
    return torch.stack([errors.mean, errors.sd, errors.quantile, by_default_rule]).amax(0)


def _monte_carlo_errors(target: Marginals, values: Tensor, weights: Tensor, ess: Tensor) -> Tensor:
    """The greater standard error of each column's mean and tail quantiles, in standard deviations."""
    tails = values.new_tensor(TAILS)
    reach = 0.02  # in probability, over which a quantile's slope is measured
    slopes = (quantiles(values, weights, tails + reach) - quantiles(values, weights, tails - reach)) / (2 * reach)
    for_one_draw = target.in_deviations(slopes * (tails * (1 - tails)).sqrt()[:, None]).amax(0).clamp_min(1)
    return torch.where(target.sd > 0, for_one_draw / ess.sqrt(), 0)
