"""Warnings about the run, and about what a summary of it cannot hold."""

import math

import numpy as np
from torch import Tensor

from torchquant._support.notices import AccuracyWarning, ConvergenceWarning, warn
from torchquant._support.printing import listed
from torchquant.diagnostics.effective_size import kish_size
from torchquant.draws.draws import Draws
from torchquant.thinning.cleaning.burn_in import DEPTH_IN_SPREADS, MIN_DEPTH, MIN_SETTLED, burn_in_length
from torchquant.thinning.recipe import PooledMeasure
from torchquant.thinning.report.pool_error import PoolError
from torchquant.thinning.report.writing import ReportedVariables, describe_convergence

FEW_SURVIVORS = 0.1  # of the draws: below this, the sampler has hardly begun
RARE_DIVERGENCES = 1e-3  # of the transitions. Sound runs often have a few, and those are only reported


def warn_about_run(draws: Draws, measure: PooledMeasure, reported: ReportedVariables, size: int) -> None:
    _few_survivors(int(measure.survivors.kept.sum()), len(draws), size)
    _lost_chains(measure)
    _few_effective_draws(draws, measure, reported.pool_error, size)
    _not_converged(draws, measure, reported)
    if draws.run.divergences > RARE_DIVERGENCES * len(draws):
        warn(
            ConvergenceWarning,
            f"{draws.run.divergences:,} of the sampler's transitions diverged, so it may have missed part of the "
            "target, such as the neck of a funnel. No choice of draws can restore that, and the worth may not show it. "
            "Reparametrise the model, or raise the sampler's target acceptance rate",
        )
    if draws.run.log_densities is not None and draws.density.values is None and draws.weights is None:
        _low_log_density(draws.run.log_densities.numpy(), draws.chain_lengths)


def warn_of_dropped(measure: PooledMeasure, kept: Tensor) -> None:
    if dropped := int((~measure.survivors.kept[kept]).sum()):
        warn(
            AccuracyWarning,
            f"{dropped} of the {len(kept)} draws in keep are burn-in or stuck. They were kept all the same, and will "
            "bias any average; leave them out, or begin afresh",
        )


def warn_of_missed_events(measure: PooledMeasure, reported: ReportedVariables, places: Tensor) -> None:
    """A column of the focus shows an event if most of the target has one value, and all the chosen draws have it."""
    chosen = reported.values[places]
    alike = [reported.wanted[place] for place in (chosen == chosen[0]).all(0)[reported.wanted].nonzero()[:, 0]]
    chances = measure.weights @ (reported.values[: len(measure.pool), alike] != chosen[0, alike]).double()
    missed = {column: chance for column, chance in zip(alike, chances.tolist(), strict=True) if 0 < chance < 0.5}
    if missed:
        rarest = min(missed.values())
        warn(
            AccuracyWarning,
            f"no chosen draw falls in the event of {listed([reported.names[column] for column in missed])}, whose "
            f"probability is {'as low as ' * (len(missed) > 1)}{rarest:.2g}. Put the quantity that defines the event "
            f"in focus and use exceedance, or raise size to about {math.ceil(1 / rarest):,}",
        )


def _not_converged(draws: Draws, measure: PooledMeasure, reported: ReportedVariables) -> None:
    convergence = reported.convergence
    if convergence.draws_read and convergence.ess.isnan().all():
        warn(ConvergenceWarning, "every draw is the same. Check that the sampler accepts any of its proposals")
    if not convergence.failed:
        return
    wanted = convergence._replace(r_hat=convergence.r_hat[reported.wanted], ess=convergence.ess[reported.wanted])
    if not wanted.failed:
        cure = "They do agree on the focus, so its figures hold if the cause is label switching. If not, run for longer"
    elif "modes" in measure.corrections:
        cure = "The modes that they found were weighed, but there may be others. Start more chains, far apart"
    else:
        cure = "The summary is no better than they are, whatever R-hat and ESS say of it. Run the sampler for longer"
    if draws.chains is None:
        cure += "; if the rows are not in the order of sampling, shuffle them"
    warn(
        ConvergenceWarning, f"the draws have not converged: {describe_convergence(convergence, reported.names)}. {cure}"
    )


def _few_survivors(survivors: int, count: int, size: int) -> None:
    if survivors < min(count, max(size, FEW_SURVIVORS * count)):
        warn(
            ConvergenceWarning,
            f"only {survivors} of {count} draws survive the removal of burn-in"
            f"{', fewer than size, so some burn-in is kept' if survivors < size else ''}. "
            "Run the sampler for longer, and check that the scores are of the same target and space as the draws",
        )


def _lost_chains(measure: PooledMeasure) -> None:
    chains = measure.survivors.by_chain()
    lost = [number for number, chain in enumerate(chains) if len(chain) == 0]
    if lost:
        warn(
            ConvergenceWarning,
            f"{len(lost)} of {len(chains)} chains did not converge and had all their draws dropped, beginning with "
            f"chain {lost[0]}, counting from 0. Check how the sampler was started",
        )


def _few_effective_draws(draws: Draws, measure: PooledMeasure, pool_error: PoolError, size: int) -> None:
    """Uneven weights and repeated rows both leave fewer draws to choose among than there seem to be."""
    effective = pool_error.size
    if effective >= min(2 * size, 0.9 * int(measure.survivors.kept.sum())):
        return
    if effective < kish_size(measure.weights) / 2:
        if measure.convergence.failed or effective > measure.convergence.ess.nan_to_num(0).min():
            return  # a chain's effective size already allows for the repeats that rejected proposals leave
        cause = f"many rows are copies, and the {pool_error.distinct:,} distinct ones count as about {effective:.0f}"
    elif draws.weights is not None:
        cause = f"the weights rest on about {effective:.0f} draws"
    elif "bias" in measure.corrections:
        cause = f"the correction collapsed the weights onto about {effective:.0f} draws"
    else:
        return
    warn(AccuracyWarning, f"{cause}, so {size} of equal weight may not match them. Lower size, or draw more")


def _low_log_density(trace: np.ndarray, lengths: list[int]) -> None:
    """The sampler's log density may be of another space, in which masses differ, so nothing is dropped by it."""
    finite = np.isfinite(trace)
    if min(lengths) < MIN_SETTLED or not finite.any():
        return
    trace = np.where(finite, trace, trace[finite].min())
    chains = np.split(trace, np.cumsum(lengths)[:-1])
    low, median = np.quantile(max(chains, key=np.median), [0.16, 0.5])
    cure = "Nothing was dropped, since it may be of another space; remove those draws, or pass log_prob="
    for number, chain in enumerate(chains):
        depth = median - np.median(chain)
        if depth > max(MIN_DEPTH, DEPTH_IN_SPREADS * (median - low)):
            warn(
                ConvergenceWarning,
                f"the sampler's log density is {depth:.0f} lower in chain {number}, which may be stuck. {cure}",
            )
            return
        burn_in = burn_in_length(chain)
        if burn_in > max(5, len(chain) // 100):
            warn(
                ConvergenceWarning,
                f"the sampler's log density shows {burn_in} draws of burn-in in chain {number}. {cure}",
            )
            return
