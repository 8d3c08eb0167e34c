"""The report that users read."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchquant._support.checks import require
from torchquant._support.printing import Page, shortened, worst_rows

CAUTION = "ESS, MCSE and R-hat of the chosen draws mean nothing, since they are not a chain"
_COLUMNS = {
    "r_hat": ("R-hat", "{:.2f}"),
    "ess": ("ESS", "{:,.0f}"),
    "mean_moved": ("mean moved", "{:+.2f}"),
    "sd_moved": ("sd moved", "{:+.2f}"),
    "mean_off_target": ("mean off", "{:+.2f}"),
    "sd_over_target": ("sd ratio", "{:.2f}"),
    "mean_error": ("mean error", "{:.3f}"),
    "sd_error": ("sd error", "{:.3f}"),
    "quantile_error": ("5%, 95% error", "{:.3f}"),
}
_UNITS = "Moves and errors are in standard deviations. Errors are against the draws after any correction"
_AGAINST_TARGET = "Mean off and sd ratio compare those draws with the target, in the unconstrained space"


@dataclass(frozen=True, repr=False, eq=False)
class Report:
    """What `thin` did, and what its summary is worth. It prints as a short table, in a terminal or a notebook.

    Attributes:
        dropped: the number of draws set aside as burn-in or stuck.
        corrected: whether the other draws were reweighted.
        r_hat: the input's greatest rank-normalised split R-hat.
        ess: the input's least bulk effective sample size.
        worth: how many independent draws would be as accurate for each variable's mean, deviation and 5% and 95%
            quantiles, or for those of the focus. It counts the input's own error, and any bias that a check found or
            could not rule out.
        other_worth: the same for other quantities, measured on random events that the choice did not aim at.
        pareto_k: for an `SVI`, the tail shape of its importance ratios, which should be under 0.7. Otherwise `None`.
        warnings: the warnings that were given.

    >>> report = tq.thin({"mu": torch.randn(1000), "theta": torch.randn(1000, 2)}, 50).report
    >>> report.dropped, report.corrected, list(report.to_frame().index)
    (0, False, ['mu', 'theta[0]', 'theta[1]'])
    """

    dropped: int
    corrected: bool
    r_hat: float
    ess: float
    worth: float
    warnings: tuple[str, ...]
    _headline: str
    _facts: tuple[tuple[str, str], ...]
    _names: tuple[str, ...]
    _table: dict[str, np.ndarray]
    _focus: tuple[int, ...] = ()  # rows
    other_worth: float = math.nan  # in a report that an earlier release saved
    pareto_k: float | None = None
    _wrong: tuple[int, ...] = ()  # the rows in which the check found an error, the worst first

    def to_frame(self) -> Any:
        """A pandas frame with a row for every variable. It needs the extra `pandas`.

        `r_hat` and `ess` are the input's. `mean_moved` and `sd_moved` are what the correction did. `mean_error`,
        `sd_error` and `quantile_error` (the worse of 5% and 95%) are the summary's. All five are in deviations.
        If the draws were checked, `mean_off_target` and `sd_over_target` compare them with the target.
        """
        pandas = require("pandas", "pandas", "Report.to_frame")
        return pandas.DataFrame(self._table, index=pandas.Index(self._names, name="variable"), copy=True)

    def plot(self) -> Any:
        """Draw the moves and errors of the variables that the table shows, and return the figure. It needs `plot`."""
        pyplot = require("matplotlib.pyplot", "plot", "Report.plot")
        rows = self._shown()
        figure, (moves, errors) = pyplot.subplots(
            1, 2, figsize=(8, 2 + 0.3 * len(rows)), sharey=True, layout="constrained"
        )
        for axes, suffix in ((moves, "moved"), (errors, "error")):
            keys = [key for key in _COLUMNS if key.endswith(suffix)]
            for key, marker in zip(keys, "osD", strict=False):
                axes.plot(self._table[key][rows], range(len(rows)), marker, alpha=0.8, label=_COLUMNS[key][0])
            axes.axvline(0, color="grey", linewidth=0.8)
            axes.set_xlabel("standard deviations")
            axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, fontsize="small")
        moves.set_yticks(range(len(rows)), [shortened(self._names[row]) for row in rows], parse_math=False)
        moves.invert_yaxis()
        figure.suptitle(self._headline, fontsize="medium", parse_math=False)
        return figure

    def __format__(self, specification: str) -> str:
        """`f"{report:line}"` is the report in one line."""
        return self._headline if specification == "line" else format(str(self), specification)

    def __repr__(self) -> str:
        return self._page().as_text()

    def _repr_html_(self) -> str:
        return self._page().as_html()

    def _shown(self) -> list[int]:
        """Of the focus or of every variable: those that the check found wrong, then the worst in other ways."""
        rows = list(self._focus or range(len(self._names)))
        own = {key: values[rows] for key, values in self._table.items() if not key.endswith("target")}
        badness = [-values if key == "ess" else abs(values) for key, values in own.items()]
        return [rows[row] for row in worst_rows(badness, [rows.index(row) for row in self._wrong if row in rows])]

    def _page(self) -> Page:
        rows = self._shown()
        hidden = ("moved",) * (not self.corrected) + ("target",) * (not self._wrong)
        columns = {
            heading: (form, self._table[key][rows])
            for key, (heading, form) in _COLUMNS.items()
            if not key.endswith(hidden)
        }
        which = f"These {len(rows)} of {len(self._names):,} variables are {'in focus' if self._focus else 'the worst'}"
        omitted = [f"{which}; to_frame() has them all."] if len(rows) < len(self._names) else []
        footnotes = [*omitted, f"{_UNITS}.", *([f"{_AGAINST_TARGET}."] if self._wrong else []), f"{CAUTION}."]
        return Page(self._facts, [self._names[row] for row in rows], columns, footnotes)


def compared_names(report: Report) -> set[str]:
    return set(report._names)  # noqa: SLF001
