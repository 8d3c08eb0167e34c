"""Targets given by samples."""

from typing import Any

from torch.distributions import Distribution

from torchquant._support.points import as_points, as_weights


class Empirical:
    """The measure Σᵢ wᵢ δ(xᵢ) on `[n, d]` points, a target for every kernel.

    The `[n]` weights are equal by default. They must not be negative, and are scaled to sum to one.

    >>> tq.Empirical([0.0, 1.0], weights=[1, 3]).weights.tolist()
    [0.25, 0.75]
    """

    def __init__(self, points: Any, weights: Any = None) -> None:
        self.points = as_points(points, "the target's points")
        self.weights = as_weights(weights, self.points)

    def __repr__(self) -> str:
        return f"Empirical({len(self.points)} points of dimension {self.points.shape[1]})"


Target = Distribution | Empirical | None


def as_target(target: Any) -> Target:
    return target if isinstance(target, Target) else Empirical(target)
