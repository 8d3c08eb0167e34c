"""Putting a report together."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchquant._support.printing import MAX_ROWS, shortened
from torchquant.diagnostics.convergence import ADVISED_R_HAT, Convergence, diagnose
from torchquant.diagnostics.effective_size import kish_size
from torchquant.draws.draws import Draws
from torchquant.thinning.cleaning.survivors import Dropped
from torchquant.thinning.findings import Findings
from torchquant.thinning.recipe import PooledMeasure
from torchquant.thinning.report.errors import Marginals, error_in_other_events
from torchquant.thinning.report.pool_error import PoolError
from torchquant.thinning.report.report import CAUTION, Report

MANY_COPIES = 0.9  # the share of the effective size that repeated rows must leave less than, to be worth a mention
_CORRECTIONS = {
    "modes": "the weights of modes, by the log density",
    "ratios": "the guide, by its importance ratios",
    "balance": "the balance of modes that overlap, by the scores",
    "bias": "bias, by the scores",
    "noise": "Monte Carlo error, by the scores",
}


class ReportedVariables(NamedTuple):
    """What is reported on, at draws that begin with the pool: every variable, and then any other focus."""

    names: list[str]
    values: Tensor
    wanted: list[int]  # the columns that the summary was chosen for
    convergence: Convergence  # of the survivors, in every column
    pool_error: PoolError
    tails: Tensor | None = None  # the quantiles of the weighted pool, if they are known

    @property
    def focused(self) -> bool:
        return len(self.wanted) < len(self.names)

    @property
    def wanted_errors(self) -> Tensor:
        """The pool's own squared error in the mean of each wanted column, over that column's variance."""
        return self.pool_error.given(self.convergence.ess[self.wanted], self.focused)


def write_report(
    draws: Draws,
    measure: PooledMeasure,
    reported: ReportedVariables,
    chosen: Tensor,
    findings: Findings,
    weights: Tensor | None = None,
) -> Report:
    """`chosen` holds the reported values of the summary, and `weights` their weights if those are unequal."""
    findings.announce("writing the report")
    variables = draws.variables
    count = len(variables.names)
    pool = reported.values[: len(measure.pool)]
    target = Marginals(pool, measure.weights, reported.tails)
    before = Marginals(pool, measure.prior) if measure.corrections else target
    errors = target.errors_of(chosen, reported.wanted, weights)
    mean_moved = target.in_deviations(target.mean - before.mean)
    sd_moved = target.in_deviations(target.sd - before.sd)

    # The summary's error adds to that of the pool.
    worth = max(1.0, 1 / (1 / errors.worth + float(reported.wanted_errors.max())))
    in_events = error_in_other_events(pool[:, :count], measure.weights, chosen[:, :count], weights)
    other_worth = max(1.0, 1 / (in_events + float(reported.pool_error.given(measure.convergence.ess).max())))

    dropped = len(draws) - int(measure.survivors.kept.sum())
    whole = measure.convergence
    if dropped:
        whole = diagnose(variables, torch.arange(len(draws)).split(draws.chain_lengths))
    r_hat, ess = _worst(whole)
    state = describe_convergence(whole, variables.names)
    if draws.weights is not None:
        ess = kish_size(draws.weights)
        state = f"weighted, with an effective size of {ess:,.0f}"
    if reported.pool_error.size < MANY_COPIES * min(ess, kish_size(measure.weights)):
        state += f"; many rows are copies, which leaves an effective size of {reported.pool_error.size:,.0f}"
    if measure.pareto_k is not None:
        state = f"independent draws of a guide, with a Pareto k of {measure.pareto_k:.2f}"
    if draws.run.divergences:
        state += f"; {draws.run.divergences:,} divergent transition{'s' * (draws.run.divergences > 1)}"

    moves = torch.maximum(mean_moved.abs(), sd_moved.abs())
    corrections = "; ".join(text for kind, text in _CORRECTIONS.items() if kind in measure.corrections)
    furthest = f"{shortened(reported.names[int(moves.argmax())])} moved most, by {moves.max():.2f} sd"
    scope = "the marginals of the focus" if reported.focused else "each variable's mean, sd and 5% and 95% quantiles"
    facts = [
        ("Summary", f"{len(chosen):,} of {len(draws):,} draws, worth about {worth:,.0f} independent ones for {scope}"),
        ("Otherwise", f"worth about {other_worth:,.0f}, as for an event's probability; estimate() gives error bars"),
        ("Input", state),
        *(("Dropped", _describe_dropped(group, draws.chains is not None)) for group in measure.survivors.dropped),
        ("Kept", describe_convergence(measure.convergence, variables.names)) if dropped else ("Dropped", "nothing"),
        ("Corrected", f"{corrections}; {furthest}" if corrections else "nothing"),
        ("Checked", _describe_checks(draws, measure)),
        *(("Note", note) for note in findings.notes),
        *(("Warning", warning) for warning in findings.warnings),
    ]
    headline = [
        *([] if weights is None else ["weighted"]),
        f"worth about {worth:,.0f} independent draws for {'the focus' if reported.focused else 'marginals'}",
        f"{other_worth:,.0f} otherwise",
        f"{dropped:,} of {len(draws):,} dropped",
        f"corrected by up to {moves.max():.2f} sd" if corrections else "not corrected",
        *([] if math.isnan(r_hat) else [f"R-hat {r_hat:.2f}"]),
        *([f"{len(findings.warnings)} WARNING{'S' * (len(findings.warnings) > 1)}"] if findings.warnings else []),
    ]
    table = {
        "r_hat": torch.cat([whole.r_hat, reported.convergence.r_hat[count:]]),
        "ess": torch.cat([whole.ess, reported.convergence.ess[count:]]),
        "mean_moved": mean_moved,
        "sd_moved": sd_moved,
        "mean_error": errors.mean,
        "sd_error": errors.sd,
        "quantile_error": errors.quantile,
    }
    measured, wrong = _measurements(draws, measure, reported.names)
    return Report(
        dropped,
        bool(corrections),
        r_hat,
        ess,
        worth,
        tuple(findings.warnings),
        ", ".join(headline),
        tuple(facts),
        tuple(reported.names),
        {key: values.numpy() for key, values in (table | measured).items()},
        tuple(reported.wanted) if reported.focused else (),
        other_worth,
        measure.pareto_k,
        wrong,
    )


def _describe_checks(draws: Draws, measure: PooledMeasure) -> str:
    if not measure.verdicts:
        unchecked = "no. The draws, and anything done to them, are unchecked and are taken to stand for the target"
        return "by repair, whose chains agreed" if draws.density.checked else unchecked
    worst = max(measure.verdicts, key=lambda verdict: verdict.worst)
    resolution = max(verdict.resolution for verdict in measure.verdicts)
    count, width = len(worst.check.columns), draws.table.shape[1]
    found = f"an error of {worst.worst:.2f} sd" if worst.worst else "no error"
    found = f"errors in {len(worst.wrong):,}" if worst.failed else found
    scope = f"{count:,} of {width:,} columns" if count < width else f"{width:,} column{'s' * (width > 1)}"
    modes = ". That is within each mode, and their weights are unchecked" if len(measure.verdicts) > 1 else ""
    return f"{scope}, by {worst.check.route}. It found {found}, and could have seen one of {resolution:.2f} sd{modes}"


def _measurements(draws: Draws, measure: PooledMeasure, names: list[str]) -> tuple[dict[str, Tensor], tuple[int, ...]]:
    """The check's columns of the table, from the worst mode if there are several, and the rows that it found wrong."""
    if not measure.verdicts:
        return {}, ()
    verdict = max(measure.verdicts, key=lambda verdict: verdict.worst)
    places, columns = {name: row for row, name in enumerate(names)}, draws.column_names
    rows = torch.tensor([places.get(columns[column], -1) for column in verdict.check.columns.tolist()])
    table = torch.full((2, len(names) + 1), math.nan, dtype=torch.float64)  # the last is for columns of no variable
    table[:, rows] = torch.stack([verdict.check.mean_off, verdict.check.sd_ratio])
    wrong = [row for row in rows[verdict.wrong].tolist() if row >= 0]
    return {"mean_off_target": table[0, :-1], "sd_over_target": table[1, :-1]}, tuple(wrong[:MAX_ROWS])


def attributes(report: Report, count: int, weights: Tensor | None = None) -> dict[str, Any]:
    """What a container with attributes should remember. All of it can be written to netCDF."""
    return {
        "thinned_by": "torchquant",
        "thinned_from_draws": count,
        "thinning_dropped": report.dropped,
        "thinning_input_r_hat": report.r_hat,
        "thinning_input_ess": report.ess,
        "thinning_worth": report.worth,
        "thinning_other_worth": report.other_worth,
        "thinning_note": CAUTION,
        **({} if weights is None else {"thinning_weights": weights.tolist()}),
    }


def _worst(convergence: Convergence) -> tuple[float, float]:
    known = ~convergence.ess.isnan()
    if not known.any():
        return math.nan, math.nan
    return float(convergence.r_hat[known].max()), float(convergence.ess[known].min())


def describe_convergence(convergence: Convergence, names: list[str]) -> str:
    r_hat, ess = _worst(convergence)
    if math.isnan(ess):
        return "too few distinct draws for R-hat or ESS"
    least_mixed = shortened(names[int(convergence.r_hat.nan_to_num(0).argmax())])
    slowest = shortened(names[int(convergence.ess.nan_to_num(math.inf).argmin())])
    bound = "over " if convergence.strided else ""
    advice = f", above the advised {ADVISED_R_HAT}" if round(r_hat, 2) > ADVISED_R_HAT else ""
    return f"worst R-hat {r_hat:.2f} ({least_mixed}){advice}, least ESS {bound}{ess:,.0f} ({slowest})"


def _describe_dropped(dropped: Dropped, chains_known: bool) -> str:
    text = f"{sum(dropped.by_chain.values()):,} draws: {dropped.reason}"
    if not chains_known:
        return text
    parts = [f"{count:,} from chain {chain}" for chain, count in list(dropped.by_chain.items())[:MAX_ROWS]]
    if len(dropped.by_chain) > MAX_ROWS:
        parts.append(f"the rest from {len(dropped.by_chain) - MAX_ROWS} more")
    return f"{text} ({', '.join(parts)})"
