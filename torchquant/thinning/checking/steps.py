"""Telling a sampler's bias from a wall or a jump in the density, which scores cannot see.

Either one breaks Stein's identity, and weights can restore it. But a sampler's bias is smooth, so it breaks the
identity wherever the weights slope. Draws of a density with a wall or a jump obey it everywhere but at that step.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchquant.diagnostics.effective_size import FALSE_ALARMS, critical_value, standard_errors
from torchquant.thinning.checking.tilt import Tilted

BANDS = 12  # of equally many draws, each with a test function
STEP_WIDTH = 3  # bands. A step touches two, and more when the tilt's contours follow it only roughly


class Step(NamedTuple):
    possible: bool  # the draws match their scores everywhere but in one place
    likely: bool  # and a smooth bias would explain them clearly less well


def find_step(tilted: Tilted) -> Step:
    """Whether the draws differ from what their scores imply by one step.

    Each test function is h(u) ∇u, for the log tilt u and a tent h that is zero outside one band of u. The Stein
    operator on it has mean E[h ∇u · ∇δ], where δ is the log of the scores' density over that of the draws.
    """
    levels = torch.linspace(0, 1, 2 * BANDS + 5, dtype=tilted.values.dtype)[1::2]
    knots = tilted.values.quantile(levels)
    widths = knots.diff()
    ramps = ((tilted.values[:, None] - knots[:-1]) / widths).clamp(0, 1)
    tents = -ramps.diff()
    tent_slopes = -(((ramps > 0) & (ramps < 1)) / widths).diff()
    terms = tent_slopes * tilted.steepness[:, None] + tents * tilted.stein[:, None]
    terms = torch.cat([terms, tilted.stein[:, None]], dim=1)  # h = 1 is the only one that reaches a wall
    if not terms.isfinite().all() or not terms.std(0).all():  # the weights are flat, or the draws are mostly repeats
        return Step(False, False)
    means = terms.mean(0)
    covariance = terms.T.cov() * (standard_errors(terms) / terms.std(0)).median().square()

    # If δ is smooth, ∇δ is close to a multiple of ∇u. The multiple is constant, or a low power of the rank of u.
    multiples = torch.vander(ramps.mean(1), 5)
    expected = torch.nn.functional.pad(tents, (0, 1), value=1).T @ (tilted.steepness[:, None] * multiples)
    directions = torch.linalg.pinv(covariance, hermitian=True) @ expected
    explained = (means @ directions).square() / (expected * directions).sum(0)
    smooth = _chi_squared(means, covariance) - float(explained.max())

    # A step in the first band is not considered, since draws whose tails are too heavy look the same and are commoner.
    elsewhere = [[*range(start), *range(start + STEP_WIDTH, BANDS)] for start in range(1, BANDS - STEP_WIDTH + 1)]
    step = min(_chi_squared(means[kept], covariance[kept][:, kept]) for kept in elsewhere)
    fits = torch.special.gammaincc(torch.tensor((BANDS - STEP_WIDTH) / 2), torch.tensor(step / 2)) > FALSE_ALARMS
    margin = critical_value(len(elsewhere)) ** 2
    possible = bool(fits) and _chi_squared(means, covariance) - step > 2 * margin
    return Step(possible, possible and smooth - step > margin)


def _chi_squared(means: Tensor, covariance: Tensor) -> float:
    return float(means @ torch.linalg.pinv(covariance, hermitian=True) @ means)
