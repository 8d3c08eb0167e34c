"""Pictures of a selection. They need the extra `plot`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchquant._support.checks import require
from torchquant._support.points import as_weights
from torchquant._support.precision import widen
from torchquant.candidates import Candidates
from torchquant.draws.contents import draws_from, without_missing
from torchquant.draws.draws import Draws, as_draws
from torchquant.draws.scores import with_scores
from torchquant.draws.usable import with_columns
from torchquant.engine import Pool, Problem
from torchquant.kernels import SteinKernel
from torchquant.kernels.interface import takes_scores
from torchquant.selection import Selection
from torchquant.sources import adapted, read_contents
from torchquant.targets import Empirical
from torchquant.thinning.angles import with_angles_wrapped
from torchquant.thinning.pooling import evenly
from torchquant.thinning.report.report import compared_names

__all__ = ["plot_discrepancy", "plot_points"]

_MAX_COORDINATES = 4  # shown by default; more makes the panels too small
_MAX_BACKGROUND = 5000  # candidates drawn behind the chosen points
_BASELINE_SIZES = 25
_MARKER_AREA = 28  # of a point of average weight
_CHOSEN = "#c2185b"
_OTHERS = "#78909c"


def plot_points(
    selection: Selection,
    source: Any,
    *,
    coordinates: Sequence[int | str] | None = None,
    unconstrained: bool = False,
    group_by_chain: bool = False,
) -> Any:
    """Draw the chosen points over the candidates in `source`, for pairs of coordinates, and return the figure.

    `coordinates` holds column numbers or names, such as `"theta[2]"`; the default is the first four. A model's sites
    are shown in its own space, unless `unconstrained` asks for the space in which they were compared.
    `group_by_chain` is as in `thin`. If weights are unequal, each marker's area is in proportion to its weight.

    >>> draws = {"mu": torch.randn(500), "theta": torch.randn(500, 2)}
    >>> figure = tq.plotting.plot_points(tq.thin(draws, 20), draws)
    >>> figure.axes[-1].get_ylabel(), figure.axes[-1].get_xlabel()
    ('', 'theta[0]')
    """
    pyplot = require("matplotlib.pyplot", "plot", "plot_points")
    draws = _draws(selection, source, group_by_chain)
    names, values_at = replace(draws, constrained=None).variables if unconstrained else draws.variables
    columns = [_column(wanted, names) for wanted in coordinates or range(min(len(names), _MAX_COORDINATES))]
    others = widen(values_at(evenly(len(draws), _MAX_BACKGROUND))[:, columns]).numpy(force=True)
    chosen = widen(values_at(selection.indices)[:, columns]).numpy(force=True)
    areas = _MARKER_AREA * len(selection) * selection.weights.numpy(force=True)

    side = max(1, len(columns) - 1)
    figure, grid = pyplot.subplots(
        side, side, figsize=(2 + 2.2 * side,) * 2, sharex="col", sharey="row", squeeze=False, layout="constrained"
    )
    for (row, column), axes in np.ndenumerate(grid):
        if column > row:
            axes.remove()
            continue
        if len(columns) == 1:
            axes.hist(others[:, 0], bins=50, density=True, color=_OTHERS, alpha=0.5, label="candidates")
            axes.scatter(
                chosen[:, 0],
                np.zeros(len(chosen)),
                s=areas,
                color=_CHOSEN,
                lw=0,
                clip_on=False,
                zorder=3,
                label="chosen",
            )
        else:
            pair = [column, row + 1]
            axes.scatter(*others[:, pair].T, s=4, color=_OTHERS, alpha=0.3, lw=0, rasterized=True, label="candidates")
            axes.scatter(*chosen[:, pair].T, s=areas, color=_CHOSEN, edgecolors="white", lw=0.6, label="chosen")
        if row == side - 1:
            axes.set_xlabel(names[columns[column]], parse_math=False)
        if column == 0:
            axes.set_ylabel(names[columns[row + 1]] if len(columns) > 1 else "density", parse_math=False)
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    return figure


@torch.no_grad()
def plot_discrepancy(
    selection: Selection, source: Any, *, scores: Any = None, ax: Any = None, group_by_chain: bool = False
) -> Any:
    """Draw the discrepancy against the number of points, beside every k-th of `source`, and return the figure.

    Both use the selection's own kernel and target. A Stein kernel needs the `scores` that the selection was made with.
    The selection's curve is its `history`, so unequal weights count.

    >>> draws = torch.randn(500, 2)
    >>> figure = tq.plotting.plot_discrepancy(tq.thin(draws, 20), draws)
    >>> [line.get_label() for line in figure.axes[0].lines]
    ['torchquant', 'every k-th']
    """
    pyplot = require("matplotlib.pyplot", "plot", "plot_discrepancy")
    draws = _draws(selection, source, group_by_chain, scores, scored=takes_scores(selection.kernel))
    if isinstance(selection.target, Empirical) and selection.target.points.shape[1] != draws.table.shape[1]:
        raise ValueError(
            "selection was made on other columns than source has; with focus=, use selection.report.plot()"
        )
    pool = Pool(selection.kernel, draws.points, draws.scores)
    problem = Problem(selection.kernel, pool, selection.target)
    sizes = np.unique(np.geomspace(1, min(len(selection), len(pool)), _BASELINE_SIZES).round().astype(int))
    subsets = (pool.rows(evenly(len(pool), size)) for size in sizes)
    baseline = [float(problem.discrepancy(rows, as_weights(None, rows))) for rows in subsets]

    ax = pyplot.subplots(figsize=(5, 3.6), layout="constrained")[1] if ax is None else ax
    ax.loglog(np.arange(1, len(selection) + 1), selection.history.numpy(force=True), color=_CHOSEN, label="torchquant")
    ax.loglog(sizes, baseline, "o-", color=_OTHERS, markersize=3, label="every k-th")
    ax.set(xlabel="number of points", ylabel="KSD" if isinstance(selection.kernel, SteinKernel) else "MMD")
    ax.legend()
    return ax.figure


def _draws(selection: Selection, source: Any, group_by_chain: bool, scores: Any = None, scored: bool = False) -> Draws:
    compared = None if selection.report is None else compared_names(selection.report)
    source = adapted(source, scored=scored and scores is None)
    contents = None
    if isinstance(source, Candidates):
        draws = as_draws(source)
    else:
        contents = without_missing(read_contents(source, group_by_chain))
        draws = draws_from(contents)
    if compared is not None and draws.constrained is None and draws.density.scores is None:
        # Weights, counters and columns that are not finite may have been left out.
        kept = [column for column, name in enumerate(draws.column_names) if name in compared]
        draws = with_columns(draws, kept) if 0 < len(kept) < draws.table.shape[1] else draws
    draws = with_scores(draws, scores, contents)
    if selection.indices.max() >= len(draws):
        raise ValueError(f"source has only {len(draws)} draws; pass it as it was passed for the selection")
    by_recipe = selection.report is not None and isinstance(selection.target, Empirical)
    return with_angles_wrapped(draws) if by_recipe else draws


def _column(wanted: int | str, names: list[str]) -> int:
    if wanted in names:
        return names.index(str(wanted))
    if isinstance(wanted, str) or not -len(names) <= wanted < len(names):
        raise ValueError(f"coordinates has {wanted!r}; use numbers below {len(names)}, or names such as {names[:5]}")
    return wanted
