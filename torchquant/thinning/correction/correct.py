"""The decision to correct one mode's draws.

Stein weights move the draws until Stein's identity holds for them. That removes bias only if the identity holds for the
target, and it does not where the density has a wall or a jump.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchquant.draws.draws import Draws
from torchquant.thinning.cleaning.screening import implausible_columns
from torchquant.thinning.convergence import standard_errors
from torchquant.thinning.correction.edges import find_edge
from torchquant.thinning.correction.jumps import find_jump
from torchquant.thinning.correction.valleys import rebalanced
from torchquant.thinning.correction.walls import find_wall
from torchquant.thinning.correction.weighting import effective_size, stein_weights
from torchquant.thinning.findings import Findings
from torchquant.thinning.pooling import rows_of
from torchquant.thinning.whitening import Whitening

REWHITEN = 0.8  # effective share below which the weights have changed the covariance enough to matter
FALSE_ALARMS = 1e-3  # the chance that unbiased draws are taken for biased ones
MAX_MOVE = 3.0  # Monte Carlo standard errors, for draws that show no bias
MAX_MOVE_IF_UNBIASED = 2.0  # and for those that can have none
NOTICEABLE = 0.1  # standard deviations: a smaller move within Monte Carlo error is not worth a search for edges
_WALL_CURE = "To have bias corrected, sample and thin in an unconstrained space; to silence this, pass correct=False"


class Correction(NamedTuple):
    weights: Tensor
    outcome: str  # "bias", "noise" or "none"


class _Move(NamedTuple):
    """How far new weights move the draws' means and spreads."""

    deviations: float
    standard_errors: float
    beyond_chance: bool


def correct(
    draws: Draws, pool: Tensor, prior: Tensor, unbiased: bool, findings: Findings, random: np.random.Generator
) -> Correction:
    """Weights for the draws at `pool`. `unbiased` says that they are a converged run of an exact sampler."""
    assert draws.scores is not None
    points = rows_of(draws.points, pool)
    scores = rows_of(draws.scores, pool)
    uncorrected = Correction(prior, "none")
    wall = None if draws.density is None else find_wall(draws.density, points, pool, random)
    if wall is not None:
        findings.warn(
            f"the density {wall} among the draws, where scores mislead, so no bias was corrected. {_WALL_CURE}"
        )
        return uncorrected

    whitening = Whitening(points, prior)
    if not _scores_confine(points, scores, prior, whitening, draws.names, findings):
        return uncorrected
    weights = stein_weights(points, scores, whitening, prior)
    if effective_size(weights) < REWHITEN * len(points):
        weights = stein_weights(points, scores, Whitening(points, weights), prior)
    weights = rebalanced(points, scores, whitening, prior, weights)

    move = _measure(points, whitening, weights - prior)
    pushes = weights / prior.clamp_min(1e-3 / len(prior))
    edge = None
    if move.beyond_chance or (move.deviations > NOTICEABLE and draws.density is None):
        edge = find_edge(points, scores, pushes, draws.column_names)
    if move.beyond_chance and edge is None and draws.density is None:
        edge = find_jump(points, scores, pushes, draws.column_names)
    if edge is not None:
        tell = findings.warn if move.beyond_chance else findings.note
        tell(f"the draws {edge}, as at a wall or a jump in the density, so no bias was corrected. {_WALL_CURE}")
        return uncorrected
    if not move.beyond_chance:
        allowed = MAX_MOVE_IF_UNBIASED if unbiased else MAX_MOVE
        return Correction(prior.lerp(weights, allowed / max(allowed, move.standard_errors)), "noise")
    if unbiased:
        findings.warn(
            f"the scores would move a converged run of an exact sampler by {move.standard_errors:.0f} standard errors, "
            "so no bias was corrected. Check the sampler's divergences, and that the model is as it was when sampled"
        )
        return uncorrected
    return Correction(weights, "bias")


def _scores_confine(
    points: Tensor, scores: Tensor, prior: Tensor, whitening: Whitening, names: list[str] | None, findings: Findings
) -> bool:
    """False if weights from these scores would run off to the edge of the draws. Warns of any implausible score."""
    wrong = implausible_columns(points, scores, prior, whitening)
    if not wrong:
        return True
    column = min(wrong, key=wrong.__getitem__)
    confined = wrong[column] > 1
    findings.warn(
        f"the scores look wrong for the draws in {len(wrong)} of {points.shape[1]} columns"
        f"{'' if confined else ', so no bias was corrected'}: "
        f"in {names[column] if names else f'column {column}'}, −cov(draw, score) is {wrong[column]:.3g} where it "
        "should be 1. Check that draws and scores are in the same unconstrained space, with no wall and with the "
        "Jacobian included, and that the sampler has converged"
    )
    return confined


def _measure(points: Tensor, whitening: Whitening, change: Tensor) -> _Move:
    standard = whitening.standardise(points)[:, whitening.varying].asinh()  # so that no outlier is the whole story
    white = whitening.whiten(points).asinh()
    features = torch.cat([standard, standard.square(), white.square().mean(1, keepdim=True)], dim=1)
    moves = (change @ features).abs()
    errors = standard_errors(features)
    in_errors = float((moves / errors).nan_to_num(0).max())
    limit = -float(torch.special.ndtri(torch.tensor(FALSE_ALARMS / (2 * features.shape[1]))))

    # A bias across a thin direction, or in the correlations, shows in no column. Chance alone gives these norms
    # about √rank and 2√rank standard errors.
    deviations = features.std(0)
    unit = (errors / deviations).nan_to_num(0).max()
    in_mean = (change @ white).norm() / white.std()
    in_covariance = torch.linalg.matrix_norm(white.T @ (change[:, None] * white), 2) / white.var()
    jointly = max(in_mean, in_covariance / 2) > unit * (1.25 * math.sqrt(whitening.rank) + limit)
    return _Move(float((moves / deviations).nan_to_num(0).max()), in_errors, in_errors > limit or bool(jointly))
