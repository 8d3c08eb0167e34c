"""A family's kernel values in torch, with their partial derivatives by the products of rows that they are made of."""

from typing import Any

import torch
from torch import Tensor

from torchquant.engine.gradients.families import Family
from torchquant.kernels import profiles
from torchquant.kernels.terms import third_derivative


def smooth_within(family: Family) -> Any:
    """A squared distance between columns, below which no derivative that the gradient needs changes much."""
    if family.has_kink:
        return 0.0
    return 1 / sum(metric * max(1.0, -term.parameter) for term, metric in family.members)


def plain_parts(family: Family, squared_distance: Tensor) -> list[Tensor]:
    """k, and its derivative by the squared distance."""
    totals = None
    for term, metric in family.members:
        value, slope, _ = term.form.profile(_times(metric, squared_distance), term.parameter)
        totals = _added(totals, [_times(term.scale, value), _times(term.scale * metric, slope)])
    return totals or []


def stein_parts(family: Family, trace: Any, products: list[Tensor]) -> list[Tensor]:
    """The Stein kernel, then its derivatives by each of the products.

    For a gap δ those are ‖δ‖², δᵀ(s − s′) and sᵀs′. With a lengthscale in the columns they are t, (Aδ)ᵀ(s − s′), sᵀs′
    and ‖Aδ‖², and the derivative by the trace comes last.
    """
    totals = None
    for term, metric in family.members:
        t = _times(metric, products[0])
        squared_gap = _times(metric, t) if family.lengthscale is None else products[3]
        arguments = metric * trace, squared_gap, _times(metric, products[1]), products[2]
        value, slope, curvature = term.form.profile(t, term.parameter)
        # A Matérn profile's third derivative is unbounded at zero, where it would magnify the other products' noise.
        third = third_derivative(term, t.clamp_min(torch.finfo(t.dtype).eps), curvature)
        by_t = _times(metric, profiles.stein((slope, curvature, third), *arguments))
        by_gap_dot_scores = (-2 * metric) * slope
        by_squared_gap = (-4 * metric * metric) * curvature
        parts = [profiles.stein((value, slope, curvature), *arguments), by_t, by_gap_dot_scores, value]
        if family.lengthscale is None:  # the squared gap is then a multiple of the squared distance
            by_t += by_squared_gap
        else:  # the trace enters just as the gap's product with the scores does, but keeps its diagonal
            parts += [by_squared_gap, by_gap_dot_scores.clone()]
        totals = _added(totals, [_times(term.scale, part) for part in parts])
    return totals or []


def _times(factor: float | Tensor, values: Tensor) -> Tensor:
    return values if isinstance(factor, float) and factor == 1 else factor * values


def _added(totals: list[Tensor] | None, parts: list[Tensor]) -> list[Tensor]:
    return parts if totals is None else [total + part for total, part in zip(totals, parts, strict=True)]
