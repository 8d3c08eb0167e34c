"""Draws, with all that is known of where they came from."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor

from torchquant.candidates import Candidates
from torchquant.draws.sites import Layout

# From `[m, d]` points, and the `[m]` draws that they are near, to log densities and scores. Neither need be finite.
Density = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


class Variables(NamedTuple):
    """The draws in the user's own space."""

    names: list[str]
    at: Callable[[Tensor], Tensor]  # from `[m]` indices to `[m, len(names)]` values


@dataclass(eq=False, repr=False)
class Draws(Candidates):
    """Checked `[n, d]` points, one chain after another. Nothing here is converted or checked again."""

    points: Tensor
    scores: Tensor | None
    restore: Callable[[Tensor], Any]
    names: list[str] | None = None
    chains: list[int] | None = None  # their lengths, if they are known
    layout: Layout | None = None  # if the user's functions take the points by name
    constrained: Variables | None = None  # if the points are not in the user's own space
    log_densities: Tensor | None = None  # of the points, up to a constant
    density: Density | None = None
    samplers_log_densities: Tensor | None = None  # perhaps of another space, so good only for a warning
    exact_sampler: bool = False  # whether a converged run is unbiased by construction
    record: Callable[[Any, Mapping[str, Any]], None] | None = None  # writes attributes on what `restore` returned
    notes: list[str] = field(default_factory=list)  # for the report
    warnings: list[str] = field(default_factory=list)  # that have been given

    @property
    def chain_lengths(self) -> list[int]:
        return self.chains or [len(self)]

    @property
    def column_names(self) -> list[str]:
        return self.names or [f"x[{column}]" for column in range(self.points.shape[1])]

    @property
    def variables(self) -> Variables:
        return self.constrained or Variables(self.column_names, self.points.__getitem__)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "density": None}  # it holds the model, which may not pickle


def as_draws(candidates: Candidates) -> Draws:
    if isinstance(candidates, Draws):
        return candidates
    return Draws(candidates.points, candidates.scores, candidates.restore, candidates.names)
