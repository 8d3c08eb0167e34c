"""Candidates that remember where they came from."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor

from torchquant._support.conversion import as_data
from torchquant._support.labels import Labels, for_each_point, labels_of
from torchquant._support.points import as_points, as_scores


class Candidates:
    """Points to choose from, with the way back to their source's own structure.

    `points` is `[n, d]`, in an unconstrained space, and `scores` is `[n, d]` or `None`. `restore` maps `[m]` indices
    to those draws as the source holds them, and `names` labels the d columns.

    >>> candidates = tq.Candidates([0.0, 1.0, 5.0], restore=lambda indices: ["abc"[i] for i in indices])
    >>> tq.Quantiser(tq.EnergyKernel())(candidates, 1).points
    ['b']
    """

    labels = Labels()  # by which a target and scores that come later are matched

    def __init__(
        self,
        points: Any,
        scores: Any = None,
        *,
        restore: Callable[[Tensor], Any] | None = None,
        names: Sequence[str] | None = None,
    ) -> None:
        original = as_data(points, "candidates").detach()
        self.points = as_points(original, "candidates", source=points)
        self.labels = labels_of(points)
        self.restore = original.__getitem__ if restore is None else restore
        self.names = None if names is None else list(names)
        if self.names is not None and len(self.names) != self.points.shape[1]:
            raise ValueError(
                f"names has {len(self.names)} entries; give one for each of {self.points.shape[1]} columns"
            )
        self.scores = None if scores is None else _matched_scores(scores, self)

    def __len__(self) -> int:
        return len(self.points)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"labels": Labels(columns=state.get("columns", ()))} | state)  # older pickles have only those

    def __repr__(self) -> str:
        scored = "without" if self.scores is None else "with"
        return f"Candidates({len(self)} points of dimension {self.points.shape[1]}, {scored} scores)"


def as_candidates(source: Any, scores: Any = None) -> Candidates:
    """`source` as candidates, with `scores` in place of its own if they are given."""
    if not isinstance(source, Candidates):
        return Candidates(source, scores)
    if scores is None:
        return source
    scored = copy.copy(source)
    scored.scores = _matched_scores(scores, source)
    return scored


def labels_by_name(candidates: Candidates) -> Labels:
    """The candidates' labels, with their `names` for the columns if they have any."""
    return replace(candidates.labels, columns=candidates.names) if candidates.names else candidates.labels


def _matched_scores(scores: Any, candidates: Candidates) -> Tensor:
    return as_scores(for_each_point(scores, labels_by_name(candidates), "scores"), candidates.points).detach()
