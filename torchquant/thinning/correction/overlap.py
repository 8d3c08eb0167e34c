"""The balance between two modes that overlap, which Stein weights cannot see.

The mean score along a direction is the derivative of the log marginal density, so its integral across the valley
between the modes gives their odds.
"""

import torch
from torch import Tensor

from torchquant.diagnostics.effective_size import critical_value, standard_errors
from torchquant.engine.repeats import starts_run
from torchquant.thinning.normal_scores import TAILS

FEW = 100  # effective draws along a direction. So short a chain has more to gain from a shallow valley than to lose
DEPENDENCE = 4.0  # multiplies the integral's variance, since neighbours along a direction are often so in the chain


def rebalanced(
    white: Tensor, white_scores: Tensor, principal_axis: Tensor, prior: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor]:
    """`prior` and `weights`, scaled on each side of a valley if the principal axis or their gap crosses one."""
    distinct = starts_run(white)
    for direction in torch.nn.functional.normalize(torch.stack([principal_axis, (weights - prior) @ white])):
        values = white @ direction
        is_short = bool(values.var() < FEW * standard_errors(values[:, None]).square())
        valley = _valley(values[distinct], (white_scores @ direction)[distinct], is_short)
        if valley is not None:
            bottom, log_odds, variance = valley
            # The scores' estimate of the log odds and the sampler's are averaged by their precisions.
            beyond = values > bottom
            visited = prior[beyond].sum()
            own_variance = (standard_errors(beyond[:, None].to(prior))[0] / (visited * (1 - visited))).square()
            share = visited.logit().lerp(log_odds, own_variance / (own_variance + variance)).sigmoid()
            both = torch.stack([prior, weights])
            both *= torch.where(
                beyond, share / both[:, beyond].sum(1, True), (1 - share) / both[:, ~beyond].sum(1, True)
            )
            return (both[0], both[1]) if both.isfinite().all() else (prior, weights)
    return prior, weights


def _valley(values: Tensor, slopes: Tensor, is_short: bool) -> tuple[Tensor, Tensor, Tensor] | None:
    """The bottom of the deepest significant valley, the log odds of lying beyond it, and the variance of those."""
    margin = int(
        TAILS[0] / (3 if is_short else 1) * len(values)
    )  # in the tails, the draws are too sparse to integrate between
    if not margin:
        return None
    values, order = values.sort()
    log_density = torch.nn.functional.pad(torch.cumulative_trapezoid(slopes[order], values), (1, 0))
    inner = log_density[margin:-margin]
    depths = inner.cummax(0).values.minimum(inner.flip(0).cummax(0).values.flip(0)) - inner
    bottom = margin + int(depths.argmax())
    peaks = margin + int(log_density[margin : bottom + 1].argmax()), bottom + int(log_density[bottom:-margin].argmax())
    variance = DEPENDENCE * (values.diff() * slopes[order].diff())[slice(*peaks)].square().sum() / 2
    if not depths.max() > (0.5 if is_short else critical_value(len(values))) * (variance / 2).sqrt():
        return None
    density = (log_density - log_density.max()).exp()
    odds = torch.trapezoid(density[bottom:], values[bottom:]) / torch.trapezoid(density[:bottom], values[:bottom])
    return values[bottom], odds.log(), variance
