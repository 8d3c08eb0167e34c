"""From a sampler's draws to the weighted pool that a summary should match."""

import math
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchquant._support.notices import CorrectionWarning, warn
from torchquant._support.points import as_weights
from torchquant.diagnostics.convergence import Convergence, diagnose
from torchquant.diagnostics.importance import pareto_smooth
from torchquant.draws.draws import Draws
from torchquant.thinning.checking.particles import move_particles
from torchquant.thinning.checking.verdict import Verdict
from torchquant.thinning.cleaning.dispersion import point_outwards
from torchquant.thinning.cleaning.modes import Modes, find_modes
from torchquant.thinning.cleaning.shares import weigh_modes
from torchquant.thinning.cleaning.survivors import Survivors
from torchquant.thinning.correction.correct import Correction, correct
from torchquant.thinning.findings import Findings
from torchquant.thinning.pooling import evenly, match_moments, resampled, rows_of, spread_over


@dataclass
class PooledMeasure:
    """The draws at the indices `pool`. With `prior` weights they match all kept draws; with `weights`, the target."""

    survivors: Survivors
    convergence: Convergence  # of the survivors
    pool: Tensor
    prior: Tensor
    weights: Tensor
    corrections: set[str] = field(default_factory=set)  # of "modes", "ratios", "balance", "bias" and "noise"
    verdicts: list[Verdict] = field(default_factory=list)  # one for each mode that was checked
    squared_bias: float = 0.0  # that the checks found or could not rule out, in a typical variable's variances
    pareto_k: float | None = None  # of the importance ratios, if there are any

    def record(self, correction: Correction, share: float) -> Tensor:
        """Note what was done to a mode that has this `share` of the target, and return its weights."""
        weights, outcome, verdict = correction
        self.corrections |= {outcome} - {"none"}
        if verdict is not None:
            self.verdicts.append(verdict)
            # Draws that were biased are known to be right only as far as the check can see.
            biased = outcome == "bias" or "ratios" in self.corrections
            self.squared_bias += share * (verdict.seen if biased else verdict.proved)
        return weights


def uncorrected_pool(draws: Draws, pool_size: int, findings: Findings, random: np.random.Generator) -> PooledMeasure:
    survivors = Survivors(draws)
    if draws.weights is not None:  # such draws are no chain, and their order says nothing
        survivors.badness = -draws.weights
        pool, prior = resampled(draws.weights, pool_size, random)
        unknown = draws.weights.new_full((len(draws.variables.names),), torch.nan)
        return PooledMeasure(survivors, Convergence(unknown, unknown, 0), pool, prior, prior)
    pool, prior = _pooled(draws, survivors, pool_size, findings, random)
    findings.announce("computing R-hat and ESS")
    return PooledMeasure(survivors, diagnose(draws.variables, survivors.by_chain()), pool, prior, prior)


def corrected_pool(draws: Draws, pool_size: int, findings: Findings, random: np.random.Generator) -> PooledMeasure:
    """Drop what is not of the target, weigh the modes, and correct the bias within each."""
    if draws.density.checked:
        return uncorrected_pool(draws, pool_size, findings, random)
    if draws.density.log_ratios is not None and draws.density.scores is not None:
        return _from_a_guide(draws, draws.density.log_ratios, pool_size, findings, random)
    findings.announce("looking for burn-in")
    if draws.density.scores is not None:
        draws = _unless_outwards(draws, evenly(len(draws), pool_size), findings, random)
    if draws.density.scores is None and draws.density.values is None:
        return uncorrected_pool(draws, pool_size, findings, random)
    survivors = Survivors(draws)
    survivors.drop_frozen_ends()
    if draws.density.values is not None:
        survivors.drop_by_density()
    if draws.density.scores is not None:
        survivors.drop_by_scores(draws.density.scores, spread_over(survivors.indices(), pool_size, random))

    pool, prior = _pooled(draws, survivors, pool_size, findings, random)
    modes, shares = _modes(draws, pool, prior, findings)
    if (shares == 0).any():
        survivors.drop_islands(modes, shares == 0)
        pool, prior = _pooled(draws, survivors, pool_size, findings, random)
    findings.announce("computing R-hat and ESS")
    measure = PooledMeasure(survivors, diagnose(draws.variables, survivors.by_chain()), pool, prior, prior.clone())

    unbiased = draws.density.sampled_exactly and not measure.convergence.failed
    labels = modes.labels(rows_of(draws.table, pool), _log_densities(draws, pool))
    for mode in labels.unique().tolist():
        members = labels == mode
        visited = prior[members].sum()
        weights = prior[members] / visited
        if abs(shares[mode] - visited) > 0.01:  # the report gives shares to two decimals
            measure.corrections.add("modes")
        if draws.density.scores is not None:
            within = _confined(draws, modes, mode)
            correction = correct(within, pool[members], weights, unbiased, findings, random)
            weights = measure.record(correction, float(shares[mode]))
        measure.weights[members] = shares[mode] * weights
    measure.weights /= measure.weights.sum()
    return measure


def without_copies(measure: PooledMeasure, rows: Tensor) -> PooledMeasure:
    """Each stored row is pooled once, with the weight of all its repeats, so that none can be chosen twice."""
    _, groups, counts = rows[measure.pool].unique_consecutive(return_inverse=True, return_counts=True)
    pool = measure.pool[counts.cumsum(0) - counts]
    # A pool that is too small is topped up from the other draws, so their copies must be ruled out too.
    copies = (rows.diff(prepend=rows[:1] - 1) == 0) | torch.isin(rows, rows[pool])
    badness = measure.survivors.badness
    measure.survivors.badness = badness.nan_to_num().masked_fill(copies, math.inf)
    prior, weights = (torch.bincount(groups, values) for values in (measure.prior, measure.weights))
    return replace(measure, pool=pool, prior=prior, weights=weights)


def _from_a_guide(
    draws: Draws, log_ratios: Tensor, pool_size: int, findings: Findings, random: np.random.Generator
) -> PooledMeasure:
    """Independent draws have no burn-in, and their importance ratios weigh the modes. The scores then refine those."""
    measure = uncorrected_pool(draws, pool_size, findings, random)
    whole = pareto_smooth(log_ratios)
    measure.pareto_k, start = whole.pareto_k, measure.prior
    if whole.pareto_k <= whole.limit:
        measure.corrections.add("ratios")
        start = torch.nn.functional.normalize(start * whole.weights[measure.pool], p=1, dim=0, eps=0)
    else:
        warn(
            CorrectionWarning,
            f"the guide is too far from the posterior for weights to be trusted: Pareto k is {whole.pareto_k:.2f}, "
            f"above {whole.limit:.2f}. Move its draws to the posterior with tq.repair, or fit a richer guide",
        )
    measure.weights = measure.record(correct(draws, measure.pool, start, False, findings, random), 1.0)
    return measure


def _confined(draws: Draws, modes: Modes, mode: int) -> Draws:
    """The draws, with a density function that is zero outside one mode, so that a check cannot leave it."""
    function = draws.density.function
    if function is None or not modes.cuts:
        return draws

    def within(points: Tensor, near: Tensor) -> tuple[Tensor, Tensor]:
        values, scores = function(points, near)
        values = values.cpu().double()
        return values.masked_fill(modes.labels(points, values) != mode, -math.inf), scores

    return draws.with_density(function=within)


def _unless_outwards(draws: Draws, sample: Tensor, findings: Findings, random: np.random.Generator) -> Draws:
    """The draws, without their scores if those point away from them, as at a wall or with the wrong sign."""
    assert draws.density.scores is not None
    points, scores = rows_of(draws.table, sample), rows_of(draws.density.scores, sample)
    if not point_outwards(points, scores):
        return draws
    function, equal = draws.density.function, as_weights(None, points)
    particles = None if function is None else move_particles(function, points, scores, sample, equal, random)
    if particles is not None and not particles.check(points, equal, equal).verdict().failed:
        findings.note("the scores point at a wall and were not used, but the density function found the draws right")
        return draws.with_density(scores=None)
    warn(
        CorrectionWarning,
        "the scores look wrong for the draws, so they were ignored: they point outwards. Check their sign, and that "
        "the density has no wall. A score is the gradient of the log density, not of a loss or a potential energy",
    )
    return draws.with_density(scores=None, values=None)


def _pooled(
    draws: Draws, survivors: Survivors, size: int, findings: Findings, random: np.random.Generator
) -> tuple[Tensor, Tensor]:
    findings.announce("pooling")
    pool = spread_over(survivors.indices(), size, random)
    return pool, match_moments(rows_of(draws.table, pool), draws.table, survivors.kept)


def _modes(draws: Draws, pool: Tensor, prior: Tensor, findings: Findings) -> tuple[Modes, Tensor]:
    """The separated modes, and the share of the target that each has."""
    findings.announce("looking for modes")
    points = rows_of(draws.table, pool)
    log_densities = _log_densities(draws, pool)
    modes = find_modes(points, log_densities)
    if not modes.cuts:
        return modes, torch.ones(1, dtype=prior.dtype)
    labels = modes.labels(points, log_densities)
    shares = weigh_modes(
        points, log_densities, labels, prior, draws.density.function is not None, draws.density.sampled_exactly
    )
    if shares.note is not None:
        (partial(warn, CorrectionWarning) if shares.doubtful else findings.note)(shares.note)
    return modes, shares.values


def _log_densities(draws: Draws, pool: Tensor) -> Tensor | None:
    return None if draws.density.values is None else draws.density.values[pool]
