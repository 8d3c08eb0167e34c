"""Radial summands grouped so that those which can share their distances do, and the columns that each group reads."""

from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchquant._support.precision import widen
from torchquant.engine.gradients.derivatives import third_derivative
from torchquant.engine.gradients.summands import RadialSummand
from torchquant.kernels import Kernel, profiles
from torchquant.kernels.base import SumKernel
from torchquant.kernels.lengthscale import divide, metric_trace
from torchquant.kernels.terms import Form

_NEGLIGIBLE = 1e-300  # keeps a metric from being zero


class Member(NamedTuple):
    summand: RadialSummand
    metric: float | Tensor  # the 1 / ℓ² that the columns do not already have


@dataclass(frozen=True, eq=False)
class Family:
    """Either summands whose lengthscales are constant numbers, or one summand with its `lengthscale` in the columns.

    The columns are those of `loops.stein_sums`, or for a plain kernel the points alone.
    """

    members: list[Member]
    lengthscale: Tensor | None = None

    @property
    def stein(self) -> bool:
        return self.members[0].summand.stein

    def columns(self, centred: Tensor) -> Tensor:
        if self.lengthscale is None:
            return centred
        # This is in float64 because a matrix may magnify rounding, and the rows' shares of its gradient cancel.
        points, scores = widen(centred).chunk(2, dim=1) if self.stein else (widen(centred), None)
        z = divide(points, self.lengthscale)
        if scores is None:
            return z.float()
        half_trace = (metric_trace(self.lengthscale, points) / 2).expand(len(z), 1)
        return torch.cat([z, divide(z, self.lengthscale, transposed=True), scores, half_trace], dim=1).float()

    def kernel(self, lengthscale: Tensor) -> Kernel:
        """The members' scaled sum. `lengthscale` stands for the one in the columns, or is one."""
        summands = [summand for summand, _ in self.members]
        bases = [summand.build(lengthscale * metric**-0.5) for summand, metric in self.members]
        return summands[0].applied_to(SumKernel(bases, [summand.scale for summand in summands]))

    @cached_property
    def smooth_within(self) -> float | Tensor:
        """A squared distance between columns, below which no derivative that the gradient needs changes much."""
        for summand, _ in self.members:
            kinked = summand.form == Form.MATERN and summand.parameter < (2 if self.stein else 1)
            if kinked or summand.form == Form.NEGATIVE_DISTANCE:
                return 0.0
        return 1 / sum(metric * max(1.0, -summand.parameter) for summand, metric in self.members)

    def plain_parts(self, squared_distance: Tensor) -> list[Tensor]:
        """k, and its derivative by the squared distance."""
        parts = []
        for summand, metric in self.members:
            value, slope, _ = summand.form.profile(_times(metric, squared_distance), summand.parameter)
            parts.append([_times(summand.scale, value), _times(summand.scale * metric, slope)])
        return _added(parts)

    def stein_parts(self, trace: Any, products: list[Tensor], differentiated: bool) -> list[Tensor]:
        """The Stein kernel and then, if `differentiated`, its derivatives by each of the products.

        Those are ‖δ‖², δᵀ(s − s′) and sᵀs′ for a gap δ, where the members have their own metrics. With a lengthscale
        in the columns, they are t, (Aδ)ᵀ(s − s′), sᵀs′ and ‖Aδ‖², and the derivative by the trace comes last.
        """
        parts = []
        for summand, metric in self.members:
            t = _times(metric, products[0])
            squared_gap = products[3] if len(products) > 3 else _times(metric, t)
            arguments = metric * trace, squared_gap, _times(metric, products[1]), products[2]
            value, slope, curvature = summand.form.profile(t, summand.parameter)
            own = [profiles.stein((value, slope, curvature), *arguments)]
            if differentiated:
                third = third_derivative(summand.form, summand.parameter, t, curvature)
                by_t = _times(metric, profiles.stein((slope, curvature, third), *arguments))
                by_squared_gap = (-4 * metric * metric) * curvature
                own += [by_t, (-2 * metric) * slope, value, by_squared_gap]
                if len(products) == 3:  # the squared gap is then a multiple of the squared distance
                    own[1] += own.pop()
                else:
                    own.append(-2 * slope)
            parts.append([_times(summand.scale, part) for part in own])
        return _added(parts)

    def magnitudes(self, squared_lengths: Tensor, squared_scores: Any, trace: Any) -> Any:
        """For each row, about the size of the terms that make up a kernel value there. Rounding is relative to it."""
        total: Any = 0.0
        for summand, metric in self.members:
            if summand.form == Form.NEGATIVE_DISTANCE:
                total = total + summand.scale * (2 * metric * squared_lengths).sqrt()
            elif self.stein:  # k(x, x), since −2φ′(0) is at most 3 or twice a multiquadric's exponent
                steepness = max(1.0, 2 * abs(summand.parameter))
                total = total + summand.scale * (squared_scores + steepness * metric * trace)
            else:
                total = total + summand.scale
        return total


def families_of(summands: list[RadialSummand]) -> list[Family]:
    families = []
    shared: dict[Any, list[Member]] = {}  # by the features that they read
    for summand in summands:
        lengthscale = summand.lengthscale
        if lengthscale.requires_grad or lengthscale.numel() > 1:
            families.append(Family([Member(summand, 1.0)], widen(lengthscale)))
        else:  # reading a number from a device would be a wait
            metric = widen(lengthscale).reshape(()) ** -2 + _NEGLIGIBLE
            shared.setdefault(summand.features, []).append(Member(summand, metric.item() if metric.is_cpu else metric))
    return families + [Family(members) for members in shared.values()]


def _times(factor: float | Tensor, values: Tensor) -> Tensor:
    return values if isinstance(factor, float) and factor == 1 else factor * values


def _added(parts: list[list[Tensor]]) -> list[Tensor]:
    return [reduce(torch.add, terms) for terms in zip(*parts, strict=True)]
