"""Correcting one mode's draws.

The rule: weights are kept if a check finds them nearer the target, and whatever error is left is reported.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchquant._support.notices import ConvergenceWarning, CorrectionWarning, warn
from torchquant.diagnostics.effective_size import critical_value, kish_size
from torchquant.draws.draws import Draws
from torchquant.thinning.checking.held_out import hold_out, stein_terms
from torchquant.thinning.checking.particles import move_particles
from torchquant.thinning.checking.statistics import Statistics, columns_to_check
from torchquant.thinning.checking.steps import find_step
from torchquant.thinning.checking.verdict import MATERIAL, Check, Verdict, compared
from torchquant.thinning.cleaning.dispersion import dispersions
from torchquant.thinning.correction.weighting import corrected_weights
from torchquant.thinning.findings import Findings
from torchquant.thinning.pooling import rows_of

MIN_DRAWS = 64  # fewer cannot be split in two and checked, so they are not corrected
SECOND_EFFORT = 3  # times as many particles, which only biased draws pay for
CONFIRMED = 2.0  # standard errors. The test is one-sided, and of a direction that was fixed beforehand
DISTORTION = 1 / 16  # of the worst squared error, so a new error may be a quarter of the one that was removed
IMPLAUSIBLE = 5.0  # times the variance that the scores imply. A mistake in them is then likelier than such a sampler
_SPACE_CURE = "Check that draws and scores are in the same unconstrained space, with the Jacobian included"
_STEIN = "Stein's identity on held-out draws"
_REPAIR = "Weights cannot mend that, but tq.repair moves draws to the target"
_AT_A_STEP = (
    "the draws match their scores but for a sharp edge, so they were not reweighted by them. Scores alone cannot tell "
    "a wall or a jump in the density from bias; a function as log_prob= can"
)
_NOT_BORNE_OUT = (
    "the scores look wrong or noisy, or the draws are too far from the target or meet a wall, so they were not "
    f"reweighted by the scores. {_SPACE_CURE}. If they are, pass a function as log_prob= to thin or to tq.repair"
)
_OF_AN_EXACT_SAMPLER = (
    "the scores would move a converged run of an exact sampler, so it was not reweighted by them. Check the sampler's "
    "divergences, and that the model is as it was when sampled"
)


class Correction(NamedTuple):
    weights: Tensor
    outcome: str  # "bias", "noise", "balance" or "none"
    verdict: Verdict | None = None  # on these weights


def correct(
    draws: Draws, pool: Tensor, prior: Tensor, unbiased: bool, findings: Findings, random: np.random.Generator
) -> Correction:
    """Weights for the draws at `pool`. An `unbiased` run, of an exact sampler, may lose only Monte Carlo error."""
    assert draws.density.scores is not None
    points, scores = rows_of(draws.table, pool), rows_of(draws.density.scores, pool)
    _warn_of_implausible_scores(points, scores, draws)
    if len(points) < MIN_DRAWS or (points == points[0]).all():
        return Correction(prior, "none")

    findings.announce("correcting bias")
    strong, mild, balanced = corrected_weights(points, scores, prior)
    plain = Statistics(points, prior, columns_to_check(points, prior, mild))
    # Uneven weights leave fewer draws' worth, and more to chance.
    biased = plain.shift(mild) * (kish_size(prior) / len(prior)) ** 0.5 > critical_value(plain.at_pool.shape[1])
    weights = strong if biased else mild

    findings.announce("checking the correction")
    function = draws.density.function
    particles = None if function is None else move_particles(function, points, scores, pool, prior, random)
    if particles is None:
        check, doubt = _check_by_scores(points, scores, prior, weights, plain.columns, biased)
    else:
        check, doubt = particles.check(points, prior, weights), None
        # Slow particles stop part of the way, and so flatter weights that do too. A bias is measured again from there.
        if biased and not unbiased and _nearer(check, biased):
            assert function is not None
            again = move_particles(function, points, scores, pool, weights, random, effort=SECOND_EFFORT)
            check = check if again is None else again.check(points, prior, weights)
    doubt = _OF_AN_EXACT_SAMPLER if biased and unbiased else doubt
    if doubt is None and _nearer(check, biased):
        correction = Correction(weights, "bias" if biased else "noise", check.verdict())
    elif particles is None:
        # The balance of two modes rests only on the scores in the valley between them, so no wall can mislead it.
        weights, outcome = (prior, "none") if unbiased or balanced is prior else (balanced, "balance")
        doubt = doubt if outcome == "none" else None
        check = compared(_STEIN, plain, stein_terms(points, scores, weights, plain), prior, weights)
        correction = Correction(weights, outcome, check.verdict())
    else:
        correction = Correction(prior, "none", particles.check(points, prior, prior).verdict())

    assert correction.verdict is not None
    if correction.verdict.failed:
        faults = correction.verdict.described(draws.column_names)
        cure = _REPAIR if function is not None else f"{_REPAIR}, given its log density as a function"
        fault = f"{doubt}. By the scores' account, {faults}" if doubt and particles is None else None
        warn(CorrectionWarning, fault or f"the draws are too far from the target: {faults}. {_sentence(doubt or cure)}")
    elif biased and doubt and particles is None:  # nothing has shown that the draws are right as they are
        warn(CorrectionWarning, doubt)
    elif biased and correction.outcome == "none":
        findings.note("the scores would have moved the draws, but they passed the check as they are")
    return correction


def _nearer(check: Check, biased: bool) -> bool:
    """Whether the check finds the weights nearer the target. The more they do, the more it must show."""
    errors, plain = check.errors.square().mean(1), check.plain_errors.square().mean(1)
    if _may_be_wrong(check, biased):
        # Such weights must lower the worst squared error in what users read, which is all but the last kind. Scores and
        # slow, noisy particles both understate what is left, so by their account the weights must do more.
        gain = float(plain[:-1].max().sqrt() - errors.max().sqrt())
        precise = check.noise.square().mean(1).max().sqrt() < max(MATERIAL, gain / CONFIRMED)
        return bool(errors.max() < plain[:-1].max() / (2 if check.route == _STEIN else 1.2 if precise else 4))
    if biased:
        return bool(errors.sum() < plain.sum()) and check.pull(check.plain_errors, check.errors) > CONFIRMED
    return bool(errors.sum() < plain.sum()) or check.pull(check.errors, check.plain_errors) < critical_value(1)


def _may_be_wrong(check: Check, biased: bool) -> bool:
    verdict = check.verdict()
    return verdict.failed or (biased and verdict.seen**0.5 > 2 * MATERIAL)


def _check_by_scores(
    points: Tensor, scores: Tensor, prior: Tensor, weights: Tensor, columns: Tensor, biased: bool
) -> tuple[Check, str | None]:
    """The check, and any reason to refuse the weights. Scores are blind to a wall, so its signs are looked for."""
    statistics = Statistics(points, weights, columns)
    held_out = hold_out(points, scores, prior, weights, statistics)
    check = compared(_STEIN, statistics, stein_terms(points, scores, held_out.weights, statistics), prior, weights)
    # At a wall, reweighting seems to mend the worst kind of statistic, but it distorts some other kind.
    errors, plain = (each.square().mean(1)[:-1] for each in (check.errors, check.plain_errors))
    distorted = _may_be_wrong(check, biased) and not (errors < plain.clamp_min(DISTORTION * plain.max())).all()
    refused, step = distorted or not _nearer(check, biased), find_step(held_out.tilted)
    if step.likely or (step.possible and (refused or check.verdict().failed)):
        return check, _AT_A_STEP
    return check, _NOT_BORNE_OUT if refused else None


def _sentence(text: str) -> str:
    return text[0].upper() + text[1:]


def _warn_of_implausible_scores(points: Tensor, scores: Tensor, draws: Draws) -> None:
    """A check tests the draws against the scores, so it cannot tell that the scores are of another target."""
    constant = points.amax(0) == points.amin(0)
    frozen = constant & (scores.mean(0).abs() > torch.finfo(torch.float32).resolution)
    if frozen.any():
        name = draws.column_names[int(frozen.nonzero()[0])]
        warn(
            ConvergenceWarning,
            f"{name} never moved, though its score is not zero. Unless you fixed it, check the sampler",
        )
    means, errors = dispersions(points, scores)
    least = means - critical_value(len(means)) * errors
    if draws.density.function is None and least.max() > IMPLAUSIBLE:
        warn(
            CorrectionWarning,
            f"the scores look wrong for the draws: in {draws.column_names[int(least.argmax())]}, −cov(draw, score) is "
            f"{means[least.argmax()]:.3g} where it should be 1. {_SPACE_CURE}, and that the sampler has converged",
        )
