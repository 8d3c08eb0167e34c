"""From draws that have been read to a selection with its report."""

from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchquant.draws.draws import Draws
from torchquant.selection import Selection, attach, unequal_weights
from torchquant.thinning.choosing.choice import Chooser, on_offer
from torchquant.thinning.choosing.focus import Focus
from torchquant.thinning.choosing.keep import first_places
from torchquant.thinning.choosing.tolerance import fewest
from torchquant.thinning.estimating.estimator import Estimator
from torchquant.thinning.findings import Findings
from torchquant.thinning.recipe import PooledMeasure, corrected_pool, uncorrected_pool, without_copies
from torchquant.thinning.report.pool_error import PoolError
from torchquant.thinning.report.writing import ReportedVariables, write_report
from torchquant.thinning.run_warnings import warn_about_run, warn_of_dropped, warn_of_missed_events

POOL = 16384  # draws whose own sampling error is far below that of any small summary
POOL_PER_POINT = 4  # draws for each point, if that makes more, so that a large summary still has some choice


class Aim(NamedTuple):
    """What the user asked for. There is a size or a tolerance."""

    size: int | None
    tolerance: float | None
    focus: Focus | None
    correct: bool
    keep: Tensor | None = None  # the draws to begin with


def summarise(draws: Draws, aim: Aim, findings: Findings, seed: int, progress: bool | None) -> Selection:
    positions = torch.arange(len(draws)) if draws.order is None else draws.order  # of each draw, in its container
    draws = draws.in_sampling_order()
    random = np.random.default_rng(seed)
    pool_size = max(POOL, POOL_PER_POINT * (aim.size or 0))
    measure = (
        corrected_pool(draws, pool_size, findings, random)
        if aim.correct
        else uncorrected_pool(draws, pool_size, findings, random)
    )
    if draws.run.stored_rows is not None:
        measure = without_copies(measure, draws.run.stored_rows)

    findings.announce("choosing")
    kept = torch.zeros(0, dtype=torch.int64) if aim.keep is None else first_places(positions, aim.keep)
    offered, held = on_offer(measure, aim.size or 0, kept, draws.run.stored_rows)
    values = _latent_values(draws, offered) if aim.focus is None else aim.focus.at(positions[offered])
    chooser = Chooser(draws, measure, offered, held, values, aim.focus is not None, progress)
    reported = _reported_variables(draws, measure, offered, aim.focus, values)
    if reported.values.equal(chooser.points):
        reported = reported._replace(values=chooser.points, tails=chooser.tail_quantiles)
    if aim.tolerance is None:
        assert aim.size is not None
        places = chooser.choose(aim.size, seed)
    else:
        places = fewest(partial(chooser.choose, seed=seed), held, reported, measure, aim.tolerance, findings, random)
    warn_about_run(draws, measure, reported, len(places))
    warn_of_dropped(measure, kept)
    if aim.focus is not None:
        warn_of_missed_events(measure, reported, places)

    selection = chooser.selection(places)
    del chooser  # Its features are the largest thing held, and the report needs none of them.
    selection.indices = positions[offered[places]].to(selection.indices.device)
    views = [values] if aim.focus is None else [values, _latent_values(draws, offered)]
    estimator = Estimator([(view[: len(measure.pool)], view[places]) for view in views], measure, reported)
    attach(selection, write_report(draws, measure, reported, reported.values[places], findings), estimator)
    return selection


def report_on(selection: Selection, draws: Draws, findings: Findings, seed: int, retargeted: bool) -> None:
    """Give a report to what a user's own quantiser chose, which is `retargeted` if it has a target of its own."""
    chosen = draws.variables.at(selection.indices).cpu().double()
    draws = draws.in_sampling_order().with_density(values=None)
    measure = uncorrected_pool(draws, POOL, findings, np.random.default_rng(seed))
    reported = _reported_variables(draws, measure, measure.pool)
    warn_about_run(draws, measure, reported, len(selection))
    findings.note("your quantiser chose the draws, so any correction that it made is counted here as error")
    weights = unequal_weights(selection)
    if weights is not None:
        weights = weights.cpu().double()
        findings.note("the draws have unequal weights, which these errors allow for; average with selection.weights")
    report = write_report(draws, measure, reported, chosen, findings, weights)
    attach(selection, report, Estimator([(reported.values, chosen)], measure, reported, retargeted))


def _latent_values(draws: Draws, indices: Tensor) -> Tensor:
    """The rows, and after them any discrete sites, which have no scores but are as much a part of a draw."""
    rows = draws.table[indices]
    if not draws.discrete:
        return rows
    return torch.cat([rows, draws.variables.at(indices)[:, list(draws.discrete)].to(rows)], dim=1)


def _reported_variables(
    draws: Draws, measure: PooledMeasure, offered: Tensor, focus: Focus | None = None, focused: Tensor | None = None
) -> ReportedVariables:
    names = draws.variables.names
    values = draws.variables.at(offered).cpu().double()
    pool_error = PoolError(draws, measure, values[: len(measure.pool)])
    known = measure.convergence
    if focus is None or focused is None:
        return ReportedVariables(names, values, list(range(len(names))), known, pool_error)
    if focus.columns is not None:
        return ReportedVariables(names, values, focus.columns, known, pool_error)
    focused = focused.cpu().double()
    own = pool_error.diagnose(focused)
    both = known._replace(r_hat=torch.cat([known.r_hat, own.r_hat]), ess=torch.cat([known.ess, own.ess]))
    extra = [f"focus[{column}]" for column in range(focused.shape[1])]
    wanted = list(range(len(names), len(names) + len(extra)))
    return ReportedVariables([*names, *extra], torch.cat([values, focused], dim=1), wanted, both, pool_error)
