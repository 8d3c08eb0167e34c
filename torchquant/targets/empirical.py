"""Targets given by samples."""

import copy
from collections.abc import Sequence
from typing import Any

from torch.distributions import Distribution

from torchquant._support.alignment import aligned, column_names, column_places
from torchquant._support.points import as_points, as_weights


class Empirical:
    """The measure Σᵢ wᵢ δ(xᵢ) on `[n, d]` points, a target for every kernel.

    The `[n]` weights are equal by default. They must not be negative, and are scaled to sum to one.

    >>> tq.Empirical([0.0, 1.0], weights=[1, 3]).weights.tolist()
    [0.25, 0.75]
    """

    columns: Sequence[Any] = ()  # of a data frame

    def __init__(self, points: Any, weights: Any = None) -> None:
        self.points = as_points(points, "the target's points")
        self.weights = as_weights(aligned(weights, points, "weights"), self.points)
        self.columns = column_names(points)

    def __repr__(self) -> str:
        return f"Empirical({len(self.points)} points of dimension {self.points.shape[1]})"


Target = Distribution | Empirical | None


def as_target(target: Any, columns: Sequence[Any] = ()) -> Target:
    """If its points came in a data frame with the given `columns`, they are put in that order."""
    target = target if isinstance(target, Target) else Empirical(target)
    if not isinstance(target, Empirical) or (places := column_places(columns, target.columns)) is None:
        return target
    twin = copy.copy(target)
    twin.points = target.points[:, places]
    twin.columns = columns
    return twin
