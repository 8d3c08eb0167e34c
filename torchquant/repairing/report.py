"""What `repair` did, and whether it can be trusted."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchquant._support.checks import require
from torchquant._support.columns import mean_and_spread
from torchquant._support.notices import AccuracyWarning, ConvergenceWarning, warn
from torchquant._support.points import as_weights
from torchquant._support.printing import Page, listed, shortened, worst_rows
from torchquant.draws.draws import Variables
from torchquant.repairing.agreement import GOAL, agreement
from torchquant.repairing.running import Outcome

_COLUMNS = {
    "mean": ("mean", "{:.4g}"),
    "sd": ("sd", "{:.3g}"),
    "ess": ("ESS", "{:,.0f}"),
    "old_mean_off": ("old mean off", "{:+.2f}"),
    "old_sd_ratio": ("old sd ratio", "{:.3g}"),
}
_FOOTNOTES = (
    "The last two columns compare the old draws with the new, in the new standard deviations.",
    "A mode that none of the old draws was near cannot be found.",
)


@dataclass(frozen=True, repr=False, eq=False)
class RepairReport:
    """What `repair` did. It prints as a short table, in a terminal or a notebook.

    Attributes:
        converged: whether the chains agreed, with no sign of a region that they cannot reach.
        worth: how many independent draws would be as accurate, for the worst variable's mean or spread.
        evaluations: the number of points at which the density was evaluated.
        warnings: the warnings that were given.

    >>> report = tq.repair(torch.randn(500, 2) / 5, log_prob=lambda x: -x.square().sum(1) / 2).report
    >>> report.converged, report.to_frame()["old_sd_ratio"].round(1).tolist()
    (True, [0.2, 0.2])
    """

    converged: bool
    worth: float
    evaluations: int
    warnings: tuple[str, ...]
    _facts: tuple[tuple[str, str], ...]
    _names: tuple[str, ...]
    _table: dict[str, np.ndarray]

    def to_frame(self) -> Any:
        """A pandas frame with a row for every variable, in your own space. It needs the extra `pandas`."""
        pandas = require("pandas", "pandas", "RepairReport.to_frame")
        return pandas.DataFrame(self._table, index=pandas.Index(self._names, name="variable"), copy=True)

    def __repr__(self) -> str:
        return self._page().as_text()

    def _repr_html_(self) -> str:
        return self._page().as_html()

    @np.errstate(divide="ignore")
    def _page(self) -> Page:
        table = self._table
        rows = worst_rows([-table["ess"], abs(table["old_mean_off"]), abs(np.log(table["old_sd_ratio"]))])
        omitted = [f"These {len(rows)} of {len(self._names):,} variables are the worst; to_frame() has them all."]
        columns = {heading: (form, table[key][rows]) for key, (heading, form) in _COLUMNS.items()}
        footnotes = [*omitted * (len(rows) < len(self._names)), *_FOOTNOTES]
        return Page(self._facts, [self._names[row] for row in rows], columns, footnotes)


def warn_of_failures(outcome: Outcome, names: list[str], spent: int) -> None:
    found = outcome.columns

    def named(mask: Tensor, badness: Tensor) -> str:
        order = badness.argsort(descending=True, stable=True)
        return listed([shortened(names[column]) for column in order[mask[order]].tolist()], 5)

    if not outcome.agreed:
        which = named(found.slow, -found.worth) if found.slow.any() else "the log density or a sum of many variables"
        worth = outcome.worth if found.slow.any() else float(outcome.others.worth.min())
        warn(
            ConvergenceWarning,
            f"the chains do not agree on {which} after {spent:,} evaluations, so the samples may be wrong. They are "
            f"worth about {worth:,.0f} draws, not {GOAL:,}. Raise budget. If that does not help, reparametrise "
            "any funnel or heavy tail; separated modes keep the weights that they began with, until thin weighs them",
        )
    if found.narrowing.any():
        warn(
            ConvergenceWarning,
            f"steps are mostly refused in a tail of {named(found.narrowing, found.refused)}, as in the neck of a "
            "funnel, so the samples may miss that tail and be too narrow. Reparametrise the model: write a "
            "hierarchical effect as its scale times a standard normal",
        )
    if (heavy := outcome.heavy & ~found.slow).any():
        warn(
            AccuracyWarning,
            f"there is a heavy tail in {named(heavy, found.sd_error)}, so the samples' deviation rests on a few far "
            "draws, and may be well short of the target's. Summarise by quantiles, or use a prior with lighter tails",
        )


def write_report(
    outcome: Outcome, old: Tensor, new: Variables, refusals: Tensor, spent: int, warnings: list[str]
) -> RepairReport:
    """`old` has some old draws of the `new` variables, whose rows run through the chains one after another."""
    length, chains = refusals.shape
    values = new.at(torch.arange(length * chains)).cpu().double()
    (old_mean, old_sd), (mean, sd) = (mean_and_spread(v, as_weights(None, v), v[0]) for v in (old, values))
    off, ratio = torch.where(sd > 0, (old_mean - mean) / sd, torch.nan), old_sd / sd
    ess = agreement(values.unflatten(0, (chains, length)).transpose(0, 1), refusals).worth
    furthest, narrowest = int(off.abs().nan_to_num(0).argmax()), int(ratio.log().abs().nan_to_num(0).argmax())
    state = "the chains agree" if outcome.converged else "NOT CONVERGED"
    restarts = f"{outcome.restarted} chains were stuck where the target has no mass, and were started again"
    facts = [
        ("Repaired", f"{len(values):,} draws, worth about {outcome.worth:,.0f} independent ones; {state}"),
        ("Cost", f"{spent:,} evaluations of the density, by {chains} Hamiltonian chains"),
        (
            "Old draws",
            f"at worst, the mean of {shortened(new.names[furthest])} was {off[furthest].abs():.2f} sd out, and "
            f"{shortened(new.names[narrowest])} had {ratio[narrowest]:.2g} times its sd",
        ),
        *[("Note", restarts)] * bool(outcome.restarted),
        *(("Warning", warning) for warning in warnings),
    ]
    table = dict(zip(_COLUMNS, (column.numpy() for column in (mean, sd, ess, off, ratio)), strict=True))
    return RepairReport(outcome.converged, outcome.worth, spent, tuple(warnings), tuple(facts), tuple(new.names), table)
