"""Targets given by samples."""

import copy
from collections.abc import Sequence
from typing import Any

from torch import Tensor
from torch.distributions import Distribution

from torchquant._support.autodiff import has_tangent, needs_graph
from torchquant._support.labels import (
    Labels,
    check_shared_names,
    column_places,
    for_each_point,
    labels_of,
    warn_of_index_weights,
    with_same_columns,
)
from torchquant._support.points import as_points, as_weights


class Empirical:
    """The measure Σᵢ wᵢ δ(xᵢ) on `[n, d]` points, a target for every kernel.

    The `[n]` weights are equal by default. They must not be negative, and are scaled to sum to one.

    >>> tq.Empirical([0.0, 1.0], weights=[1, 3]).weights.tolist()
    [0.25, 0.75]
    """

    columns: Sequence[Any] = ()  # of a data frame
    is_weighted = True  # in a pickle that does not say

    def __init__(self, points: Any, weights: Any = None) -> None:
        labels = labels_of(points)
        if weights is None:
            warn_of_index_weights(points, "the target", "pass Empirical(points, weights) as the target")
        self.points = as_points(points, "the target's points")
        self.weights = as_weights(for_each_point(weights, labels, "weights"), self.points)
        self.columns = labels.columns
        self.is_weighted = weights is not None

    def __repr__(self) -> str:
        return f"Empirical({len(self.points)} points of dimension {self.points.shape[1]})"


Target = Distribution | Empirical | None


def given_weights(target: Empirical) -> Tensor | None:
    """The target's weights, or `None` if it was given none. To compare them would make a device wait."""
    return target.weights if target.is_weighted else None


def rows_that_count(weights: Tensor | None) -> Tensor | None:
    """The indices of the rows that have weight, or `None` for all. A weight of zero still has a gradient."""
    if weights is None or needs_graph(weights) or has_tangent(weights):
        return None
    rows = weights.nonzero()[:, 0]
    return rows if 0 < len(rows) < len(weights) else None


def without_weightless_rows(target: Empirical) -> Empirical:
    """The same measure. Padding would otherwise cost time, and could overflow or move a centre."""
    rows = rows_that_count(given_weights(target))
    if rows is None:
        return target
    twin = copy.copy(target)
    twin.points, twin.weights = target.points[rows], target.weights[rows]
    return twin


def as_target(target: Any, labels: Labels | None = None) -> Target:
    """A sample's labelled columns are put in the order of the points that have these `labels`."""
    labels = labels or Labels()
    names = "the points and the target"
    if not isinstance(target, Target):
        return Empirical(with_same_columns(target, labels, names))
    if not isinstance(target, Empirical):
        return target
    places = column_places(labels.columns, target.columns)
    if places is None:
        check_shared_names(labels.columns, target.columns, names)
        return target
    twin = copy.copy(target)
    twin.points = target.points[:, places]
    twin.columns = labels.columns
    return twin
