"""Draws, with what is known of their target's density and of the run that made them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import wraps
from typing import Any, NamedTuple, ParamSpec

from torch import Tensor

from torchquant._support.labels import Labels
from torchquant._support.notices import noting_warnings
from torchquant.candidates import Candidates
from torchquant.draws.sites import Layout
from torchquant.draws.table import Rows, Table

# From `[m, d]` points to their log densities and scores, neither of which need be finite. The second argument holds
# the `[m]` draws that the points are near, whose discrete sites they share.
DensityFunction = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
Arguments = ParamSpec("Arguments")


class Variables(NamedTuple):
    """Named columns of the draws, in the user's own space."""

    names: list[str]
    at: Callable[[Tensor], Tensor]  # from `[m]` indices to `[m, len(names)]` values


class WeightColumn(NamedTuple):
    """A place where a container keeps weights."""

    name: str
    in_index: bool = False
    logarithmic: bool = False
    normalised: bool = False  # whether they sum to one


class NotFinite(NamedTuple):
    """A variable with a NaN or an infinity, which is refused only if it turns out to matter."""

    label: str
    cure: str
    columns: range


@dataclass(frozen=True, eq=False)
class Density:
    """What is known of the target's log density. Any part may be missing."""

    scores: Rows | None = None  # its gradient at each draw
    values: Tensor | None = None  # at each draw, up to a constant
    function: DensityFunction | None = None
    sampled_exactly: bool = False  # whether the sampler is unbiased for the target once converged
    log_ratios: Tensor | None = None  # of the target's density to that of a known guide
    constrain: "Callable[[Tensor], Draws] | None" = None  # from new `[m, d]` rows to unscored draws, if none is held
    held: tuple[str, ...] = ()  # the discrete sites that `function` holds at their draws
    checked: bool = False  # whether `repair` has found the draws to be of the target

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "function": None, "constrain": None}  # these hold the model, which may not pickle


@dataclass(frozen=True, eq=False)
class Run:
    """What the sampler recorded, and what was noticed in reading its output."""

    log_densities: Tensor | None = None  # the sampler's own, perhaps of another space, so good only for a warning
    notes: list[str] = field(default_factory=list)  # for the report
    warnings: list[str] = field(default_factory=list)  # that have been given already, for the report
    record: Callable[[Any, Mapping[str, Any]], None] | None = None  # writes attributes on the restored draws
    divergences: int = 0  # transitions of a Hamiltonian sampler whose energy error blew up
    repeats: Tensor | None = None  # how long the chain stayed at each row, if the weights count repeats
    stored_rows: Tensor | None = None  # the row that each draw is a copy of, once repeats have been expanded
    weight_columns: tuple[WeightColumn, ...] = ()
    not_finite: tuple[NotFinite, ...] = ()  # `usable` removes or refuses these values


@dataclass(eq=False, repr=False)
class Draws(Candidates):
    """Checked `[n, d]` rows, in the order of their container. Nothing here is converted or checked again."""

    table: Rows
    restore: Callable[[Tensor], Any]
    names: list[str] | None = None
    layout: Layout | None = None  # of named variables
    nest: Callable[[dict[str, Any]], Any] | None = None  # from named variables to what the user's functions take
    constrained: Variables | None = None  # if the rows are not in the user's own space
    labels: Labels = field(default_factory=Labels)
    chains: list[int] | None = None  # their lengths, if they are known
    order: Tensor | None = None  # the permutation that puts the rows one chain after another, if any is needed
    weights: Tensor | None = None
    density: Density = field(default_factory=Density)
    run: Run = field(default_factory=Run)
    discrete: tuple[int, ...] = ()  # the columns of `constrained` that are latent, but are not in the table
    model_sites: Callable[[Tensor], dict[str, Tensor]] | None = None  # at `[m]` indices, deterministic ones included

    @property
    def points(self) -> Tensor:
        """All the rows at once, as `Candidates` promise. That copies a table."""
        return _whole(self.table)

    @points.setter
    def points(self, points: Tensor) -> None:
        if len(points) != len(self):
            self.chains = self.order = None
            self.labels = Labels()
            self.run = Run(notes=self.run.notes, warnings=self.run.warnings, record=self.run.record)
        if points.shape[1] != self.table.shape[1]:
            self.names = self.layout = None
        self.table = points
        self.constrained, self.discrete = None, ()
        self.density = Density(self.density.scores, sampled_exactly=self.density.sampled_exactly)  # the rest is stale

    @property
    def scores(self) -> Tensor | None:
        return None if self.density.scores is None else _whole(self.density.scores)

    @scores.setter
    def scores(self, scores: Tensor | None) -> None:
        self.density = Density(scores)  # the old values and function were of another target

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

    def with_density(self, density: Density | None = None, **parts: Any) -> "Draws":
        """The same draws with another density, or with some `parts` of their own replaced."""
        return replace(self, density=replace(density or self.density, **parts))

    def structured(self, points: Any) -> Any:
        """`[..., d]` points, of any library, as the user's functions take them."""
        return points if self.nest is None or self.layout is None else self.nest(self.layout.unflatten(points))

    def in_sampling_order(self) -> "Draws":
        """The same draws, one chain after another."""
        order = self.order
        if order is None:
            return self

        def moved(values: Any) -> Any:
            return None if values is None else values[order]

        constrained = self.constrained
        if constrained is not None:
            names, at = constrained
            constrained = Variables(names, lambda indices: at(order[indices.cpu()]))
        return replace(
            self.with_density(scores=moved(self.density.scores), values=moved(self.density.values)),
            table=moved(self.table),
            weights=moved(self.weights),
            run=replace(self.run, log_densities=moved(self.run.log_densities)),
            constrained=constrained,
            order=None,
            restore=lambda indices: self.restore(order[indices.cpu()]),
        )

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "model_sites": None}  # the function holds the model, which may not pickle

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "score_table" in state:  # a released pickle, which has all three records' fields side by side
            density = Density(state["score_table"], state["log_densities"], None, state["exact_sampler"])
            run = Run(state["samplers_log_densities"], state["notes"], state["warnings"], state["record"])
            state = state | {"density": density, "run": run}
            state["labels"].sample_dims = state["sample_dims"]
        vars(self).update({entry.name: state.get(entry.name, entry.default) for entry in fields(self)})


def _whole(rows: Rows) -> Tensor:
    return rows[:] if isinstance(rows, Table) else rows


def as_draws(candidates: Candidates) -> Draws:
    if isinstance(candidates, Draws):
        return candidates
    density = Density(candidates.scores)
    return Draws(candidates.points, candidates.restore, candidates.names, labels=candidates.labels, density=density)


def keeping_warnings(adapter: Callable[Arguments, Candidates]) -> Callable[Arguments, Candidates]:
    """Makes an adapter's candidates remember the warnings that it gave, for the report that `thin` will write."""

    @wraps(adapter)
    def read(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Candidates:
        with noting_warnings("thin") as given:
            draws = as_draws(adapter(*args, **kwargs))
        return replace(draws, run=replace(draws.run, warnings=list(given)))

    return read
