"""How far new weights move the draws, and how far from the target they leave them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchquant.thinning.convergence import standard_errors
from torchquant.thinning.whitening import Whitening

FALSE_ALARMS = 1e-3  # the chance that unbiased draws are taken for biased ones
SIGNIFICANT = 4.0  # standard errors


class Move(NamedTuple):
    """The greatest change in any mean or spread."""

    deviations: float
    standard_errors: float
    beyond_chance: bool


def measure_move(points: Tensor, whitening: Whitening, change: Tensor) -> Move:
    standard = whitening.standardise(points)[:, whitening.varying].asinh()  # so that no outlier is the whole story
    white = whitening.whiten(points).asinh()
    features = torch.cat([standard, standard.square(), white.square().mean(1, keepdim=True)], dim=1)
    moves = (change @ features).abs()
    deviations = features.std(0)
    # Each estimate is noisy, and the luckiest of many would make a false alarm, so none counts as below the median.
    relative_errors = (standard_errors(features) / deviations).nan_to_num(0)
    relative_errors = relative_errors.clamp_min(relative_errors[: max(1, standard.shape[1])].median())
    in_errors = float((moves / (relative_errors * deviations)).nan_to_num(0).max())
    limit = -float(torch.special.ndtri(torch.tensor(FALSE_ALARMS / (2 * features.shape[1]))))

    # A bias across a thin direction, or in the correlations, shows in no column. Chance alone gives these norms
    # about √rank and 2√rank standard errors.
    unit = relative_errors.max()
    in_mean = (change @ white).norm() / white.std()
    in_covariance = torch.linalg.matrix_norm(white.T @ (change[:, None] * white), 2) / white.var()
    jointly = max(in_mean, in_covariance / 2) > unit * (1.25 * math.sqrt(whitening.rank) + limit)
    return Move(float((moves / deviations).nan_to_num(0).max()), in_errors, in_errors > limit or bool(jointly))


def remaining_bias(points: Tensor, scores: Tensor, weights: Tensor) -> float:
    """By about how many standard deviations weighted draws still break Stein's identity, beyond what chance would.

    In whitened coordinates the identity says that E[s] = 0 and I + E[z sᵀ] = 0.
    """
    whitening = Whitening(points, weights)
    if whitening.rank < whitening.varying.sum():
        return 0.0  # it need not hold in a subspace
    white = whitening.whiten(points)
    white_scores = whitening.whiten_scores(scores)
    excess = -white.T @ (weights[:, None] * white_scores) - torch.eye(whitening.rank, dtype=white.dtype)
    relative_error = float((standard_errors(white) / white.std(0)).median())
    noise = relative_error * float((weights @ white_scores.square()).mean().sqrt())
    root_rank = math.sqrt(whitening.rank)
    in_mean = float((weights @ white_scores).norm()) - noise * (root_rank + SIGNIFICANT)
    in_spread = (float(torch.linalg.matrix_norm(excess + excess.T, 2)) / 2 - noise * (2 * root_rank + SIGNIFICANT)) / 2
    in_radius = abs(float(excess.trace())) / (math.sqrt(2) * root_rank) - noise * SIGNIFICANT
    return max(0.0, in_mean, in_spread, in_radius)
