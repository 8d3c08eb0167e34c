"""The rows and columns that thinning works on, which need not be those of the container."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchquant._support.printing import listed
from torchquant._support.tiles import TILE_ELEMENTS, tiles
from torchquant.draws.contents import refuse_non_finite
from torchquant.draws.draws import Draws, Variables
from torchquant.draws.table import Rows, Table, VariableDraws


class Usable(NamedTuple):
    draws: Draws
    rows: Tensor | None  # of the container, for each of these draws, unless they are the same
    columns: list[int] | None  # the new places of the columns that were needed


def usable(draws: Draws, needed: list[int] | None, as_chain: bool) -> Usable:
    """Finite draws. Only the `needed` columns must be finite, or all if that is `None`, and only where there is weight.

    With `as_chain`, counts of repeats are undone, so that the draws are the chain as it was sampled.
    """
    rows = None
    if draws.run.not_finite:
        flawed_rows, flawed_columns = _flaws(draws, needed)
        if flawed_columns:
            kept = [column for column in range(draws.table.shape[1]) if column not in flawed_columns]
            needed = [kept.index(column) for column in needed or []]
            others = listed([draws.column_names[column] for column in sorted(flawed_columns)])
            note = f"carried along but not compared (not always finite, and not in focus): {others}"
            draws = with_columns(replace(draws, run=replace(draws.run, notes=[*draws.run.notes, note])), kept)
        if flawed_rows.any() and not as_chain:
            rows = _in_order(draws, (~flawed_rows).long())
            draws = _with_rows(draws, rows, (~flawed_rows).long())
    if as_chain:
        assert draws.run.repeats is not None
        rows = _in_order(draws, draws.run.repeats)
        draws = _with_rows(replace(draws, weights=None), rows, draws.run.repeats)
        draws = replace(draws, run=replace(draws.run, stored_rows=rows))
    return Usable(draws, rows, needed)


def _flaws(draws: Draws, needed: list[int] | None) -> tuple[Tensor, set[int]]:
    """A mask of the weightless rows that are not finite, and the columns that are not finite in other rows."""
    weightless = (
        torch.zeros(len(draws), dtype=torch.bool, device="cpu") if draws.weights is None else draws.weights == 0
    )
    rows = torch.zeros_like(weightless)
    columns: set[int] = set()
    for tile in tiles(len(draws), draws.table.shape[1], TILE_ELEMENTS):
        flaws = ~draws.table[tile].isfinite().cpu()
        rows[tile] = flaws.any(1) & weightless[tile]
        columns.update(flaws[~weightless[tile]].any(0).nonzero()[:, 0].tolist())
    refused = columns if needed is None or len(columns) == draws.table.shape[1] else columns & {*needed}
    for label, cure, span in draws.run.not_finite:
        if refused & {*span}:
            values = draws.points[:, span.start : span.stop].cpu().clone()
            values[:, [column - span.start for column in span if column not in refused]] = 0
            if needed is None and draws.density.scores is None and len(columns) < draws.table.shape[1]:
                cure += "; if it is a derived quantity, name the others in focus=, and it will be carried along"
            alone = len(span) == 1 and draws.names is not None
            refuse_non_finite(VariableDraws([values[:, 0] if alone else values]), label, cure, draws.weights)
    return rows, columns


def with_columns(draws: Draws, kept: list[int]) -> Draws:
    names, at = draws.variables
    names = [names[column] for column in kept]
    return replace(
        draws,
        table=draws.points[:, kept],
        names=names,
        layout=None,
        constrained=draws.constrained and Variables(names, lambda indices: at(indices)[:, kept]),
    )


def _in_order(draws: Draws, counts: Tensor) -> Tensor:
    """Each row as often as its count says, one chain after another."""
    order = torch.arange(len(draws), device="cpu") if draws.order is None else draws.order
    return order.repeat_interleave(counts[order])


def _with_rows(draws: Draws, rows: Tensor, counts: Tensor) -> Draws:
    def taken(values: Any) -> Any:
        return None if values is None else values[rows]

    chains = None
    if draws.chains is not None:
        in_order = counts if draws.order is None else counts[draws.order]
        chains = [int(chain.sum()) for chain in in_order.split(draws.chains) if chain.any()]
    constrained, scores = draws.constrained, draws.density.scores
    if constrained is not None:
        names, at = constrained
        constrained = Variables(names, lambda indices: at(rows[indices.cpu()]))
    return replace(
        draws.with_density(
            scores=None if scores is None else _TakenRows(scores, rows), values=taken(draws.density.values)
        ),
        table=_TakenRows(draws.table, rows),
        restore=lambda indices: draws.restore(rows[indices.cpu()].to(indices.device)),
        constrained=constrained,
        chains=chains,
        order=None,
        weights=taken(draws.weights),
        run=replace(draws.run, log_densities=taken(draws.run.log_densities), repeats=None, not_finite=()),
    )


class _TakenRows(Table):
    """Rows that are copied only when asked for, since a chain may be many times as long as its stored form."""

    def __init__(self, source: Rows, rows: Tensor) -> None:
        self._source = source
        self._rows = rows
        self.shape = (len(rows), source.shape[1])
        self.device = source.device

    def __getitem__(self, which: Tensor | slice) -> Tensor:
        return self._source[self._rows[which if isinstance(which, slice) else which.cpu()].to(self.device)]
