"""About the fewest draws that are accurate enough."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchquant._support.notices import AccuracyWarning, warn
from torchquant.thinning.choosing.polish import Polisher
from torchquant.thinning.findings import Findings
from torchquant.thinning.normal_scores import TAILS, quantiles
from torchquant.thinning.recipe import PooledMeasure
from torchquant.thinning.report.errors import Marginals
from torchquant.thinning.report.writing import ReportedVariables

MIN_SIZE = 10  # fewer have no 5% quantile
MIN_PER_TOLERANCE = 3.0  # divided by the tolerance: fewer draws could meet it, but would get little else right
MAX_SIZE = 2048  # choosing more takes minutes, and saves little
CLOSE_ENOUGH = 1.12  # the ratio of a size that passes to one that fails. Sizes vary by more with the seed
ACCURATE = 1.5  # Monte Carlo standard errors that must fit within the tolerance, so that it is usually met


def fewest(
    choose: Callable[[int], Tensor],
    held: Tensor,
    reported: ReportedVariables,
    measure: PooledMeasure,
    tolerance: float,
    findings: Findings,
    random: np.random.Generator,
) -> Tensor:
    """The places of a small summary that meets the tolerance. `choose(size)` gives any size, with the `held` first."""
    values = reported.values[:, reported.wanted]
    weights = measure.weights
    pool = values[: len(weights)]
    target = Marginals(pool, weights)
    own_errors = _monte_carlo_errors(target, pool, weights, reported.wanted_errors)
    if ACCURATE * own_errors.max() > tolerance:
        needed = math.ceil(float(ACCURATE * own_errors.max() / tolerance) ** 2)
        name = reported.names[reported.wanted[int(own_errors.argmax())]]
        warn(
            AccuracyWarning,
            f"the draws themselves are not accurate to a tolerance of {tolerance:g}: their own error in {name} is "
            f"{own_errors.max():.2g} standard deviations, which leaves too little room. The summary only matches them. "
            f"Draw about {needed:,} times as many, if they are unbiased, or raise tolerance",
        )
    scope = "the focus" if reported.focused else "each variable"
    findings.note(
        f"the tolerance holds for the mean, sd and 5% and 95% quantiles of {scope}, and not for other quantities. "
        "Put any that must meet it in focus="
    )
    # Squared errors add, so the summary is allowed the tolerance less the draws' own Monte Carlo error.
    allowed = (tolerance**2 - own_errors.clamp_max(tolerance / ACCURATE).square()).sqrt()
    if measure.corrections == {"noise"}:  # the draws as they were are an honest estimate too, so stay near both
        before = Marginals(pool, measure.prior)
        moves = torch.cat(
            [(target.mean - before.mean)[None], (target.sd - before.sd)[None], target.tails - before.tails]
        )
        allowed = allowed.minimum(tolerance - target.in_deviations(moves).abs().amax(0)).clamp_min(tolerance / 2)
    polisher = Polisher(target, values, weights, allowed)
    tried: dict[int, tuple[float, Tensor]] = {}

    def excess(size: int) -> float:
        """The worst error of a summary of this size, as a multiple of what is allowed."""
        findings.announce(f"trying {size:,} draws")
        if size == len(values):
            places = torch.cat([held, torch.arange(size)[~torch.isin(torch.arange(size), held)]])
        else:
            places = polisher.polished(choose(size), len(held), random)
        tried[size] = polisher.worst_error(places), places
        return tried[size][0]

    most = min(len(values), len(held) + MAX_SIZE)
    size = min(max(MIN_SIZE, math.ceil(MIN_PER_TOLERANCE / tolerance), len(held)), most)
    fails = size - 1
    while (ratio := excess(size)) > 1 and size < most:
        fails = size
        size = min(most, math.ceil(size * min(max(ratio, 1.5), 4)))
    if ratio > 1:
        if most < len(values):
            excess(len(values))
        least, places = min(tried.values(), key=lambda attempt: attempt[0])
        if least > 1:
            warn(
                AccuracyWarning,
                f"no summary met a tolerance of {tolerance:g}, so the closest was returned. Raise tolerance",
            )
        return places
    while size > max(fails + 1, CLOSE_ENOUGH * fails):
        middle = (fails + size) // 2
        if excess(middle) > 1:
            fails = middle
        else:
            size = middle
    return tried[size][1]


def _monte_carlo_errors(target: Marginals, values: Tensor, weights: Tensor, in_means: Tensor) -> Tensor:
    """The greater standard error of each column's mean and tail quantiles, in standard deviations."""
    tails = values.new_tensor(TAILS)
    reach = 0.02  # in probability, over which a quantile's slope is measured
    slopes = (quantiles(values, weights, tails + reach) - quantiles(values, weights, tails - reach)) / (2 * reach)
    for_one_draw = target.in_deviations(slopes * (tails * (1 - tails)).sqrt()[:, None]).amax(0).clamp_min(1)
    return torch.where(target.sd > 0, for_one_draw * in_means.sqrt(), 0)
