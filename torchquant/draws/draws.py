"""Draws, with all that is known of where they came from."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from torch import Tensor

from torchquant.candidates import Candidates
from torchquant.draws.labels import Labels
from torchquant.draws.sites import Layout
from torchquant.draws.table import Rows, Table

# From `[m, d]` points, and the `[m]` draws that they are near, to log densities and scores. Neither need be finite.
Density = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


class Variables(NamedTuple):
    """Named columns of the draws, in the user's own space."""

    names: list[str]
    at: Callable[[Tensor], Tensor]  # from `[m]` indices to `[m, len(names)]` values


@dataclass(eq=False, repr=False)
class Draws(Candidates):
    """Checked `[n, d]` rows, in the order of their container. Nothing here is converted or checked again."""

    table: Rows
    score_table: Rows | None
    restore: Callable[[Tensor], Any]
    names: list[str] | None = None
    layout: Layout | None = None  # of named variables
    nest: Callable[[dict[str, Any]], Any] | None = None  # from those to what the user's functions take
    constrained: Variables | None = None  # if the rows are not in the user's own space

    chains: list[int] | None = None  # their lengths, if they are known
    order: Tensor | None = None  # that puts the rows one chain after another, if they are not
    sample_dims: tuple[str, ...] = ()  # the names of the dimensions that count draws, if they have any
    labels: Labels = field(default_factory=Labels)
    weights: Tensor | None = None
    exact_sampler: bool = False  # whether a converged run is unbiased by construction

    log_densities: Tensor | None = None  # of the rows, up to a constant
    density: Density | None = None
    samplers_log_densities: Tensor | None = None  # perhaps of another space, so good only for a warning

    record: Callable[[Any, Mapping[str, Any]], None] | None = None  # writes attributes on what `restore` returned
    notes: list[str] = field(default_factory=list)  # for the report
    cautions: list[str] = field(default_factory=list)  # warnings for `thin` to give
    warnings: list[str] = field(default_factory=list)  # that have been given

    @property
    def points(self) -> Tensor:
        """All the rows at once, as `Candidates` promise. That copies a table."""
        return _whole(self.table)

    @points.setter
    def points(self, points: Tensor) -> None:
        if len(points) != len(self):
            self.chains = self.order = self.samplers_log_densities = None
            self.labels = Labels()
        if points.shape[1] != self.table.shape[1]:
            self.names = self.layout = None
        self.table = points
        self.constrained = self.log_densities = self.density = None  # they were of other points

    @property
    def scores(self) -> Tensor | None:
        return None if self.score_table is None else _whole(self.score_table)

    @scores.setter
    def scores(self, scores: Tensor | None) -> None:
        self.score_table = scores
        self.log_densities = self.density = None  # they were of another target
        self.exact_sampler = False

    def __len__(self) -> int:
        return len(self.table)

    @property
    def chain_lengths(self) -> list[int]:
        return self.chains or [len(self)]

    @property
    def column_names(self) -> list[str]:
        return self.names or [f"x[{column}]" for column in range(self.table.shape[1])]

    @property
    def variables(self) -> Variables:
        return self.constrained or Variables(self.column_names, self.table.__getitem__)

    def structured(self, points: Any) -> Any:
        """`[..., d]` points, of any library, as the user's functions take them."""
        return points if self.nest is None or self.layout is None else self.nest(self.layout.unflatten(points))

    def in_sampling_order(self) -> "Draws":
        """The same draws, one chain after another."""
        order = self.order
        if order is None:
            return self
        per_draw = ("table", "score_table", "weights", "log_densities")
        moved: Any = {name: getattr(self, name)[order] for name in per_draw if getattr(self, name) is not None}
        if self.constrained is not None:
            names, at = self.constrained
            moved["constrained"] = Variables(names, lambda indices: at(order[indices.cpu()]))
        return replace(self, **moved, order=None, restore=lambda indices: self.restore(order[indices.cpu()]))

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "density": None}  # it holds the model, which may not pickle


def _whole(rows: Rows) -> Tensor:
    return rows[:] if isinstance(rows, Table) else rows


def as_draws(candidates: Candidates) -> Draws:
    if isinstance(candidates, Draws):
        return candidates
    return Draws(candidates.points, candidates.scores, candidates.restore, candidates.names)
