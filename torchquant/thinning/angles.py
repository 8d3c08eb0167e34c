"""Angles that wander by whole turns, which would look like separate modes and like a failure to mix.

NumPyro's `CircularReparam` makes these. They are known by their names, so they are found in any container.
"""

import math
import re
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchquant._support.precision import floating
from torchquant.draws.draws import DensityFunction, Draws, Variables
from torchquant.thinning.pooling import evenly
from torchquant.thinning.whitening import SAMPLE

_UNWRAPPED = re.compile(r"_unwrapped(?=\[|$)")
_SAME_ANGLE = 0.01  # radians, which allows for draws that were saved with few digits


def with_angles_wrapped(draws: Draws) -> Draws:
    """Each angle is brought within half a turn of its mean. That interval is then unconstrained, as any other is."""
    variables = draws.variables
    centres = _centres(variables, len(draws))
    if not centres:
        return draws
    wrapped = Variables(variables.names, partial(_wrapped_at, variables, centres))
    by_name = {variables.names[column]: centre for column, centre in centres.items()}
    compared = {column: by_name[name] for column, name in enumerate(draws.column_names) if name in by_name}
    columns = list(compared)
    points = floating(draws.points).clone()
    centre = points.new_tensor(list(compared.values()))
    edge = 1 - torch.finfo(torch.float32).resolution  # keeps the inverse of tanh finite
    fractions = (_offsets(points[:, columns], centre) / math.pi).clamp(-edge, edge)
    points[:, columns] = fractions.atanh()
    values, scores, density = draws.density.values, draws.scores, draws.density.function
    draws = draws.with_density(
        values=None if values is None else _values_with_jacobian(values, fractions),
        scores=None if scores is None else _scores_with_jacobian(scores, columns, fractions),
        function=None if density is None else partial(_density, density, columns, centre),
    )
    return replace(draws, table=points, constrained=wrapped)


def _centres(variables: Variables, count: int) -> dict[int, float]:
    """The circular mean of each `x_unwrapped` that differs from an `x` only by whole turns."""
    places = {name: column for column, name in enumerate(variables.names)}
    twins = {column: places.get(_UNWRAPPED.sub("", name)) for name, column in places.items() if _UNWRAPPED.search(name)}
    if not twins:
        return {}
    values = variables.at(evenly(count, SAMPLE)).cpu().double()
    return {
        column: math.atan2(values[:, column].sin().sum(), values[:, column].cos().sum())
        for column, twin in twins.items()
        if twin is not None and _offsets(values[:, column], values[:, twin]).abs().max() < _SAME_ANGLE
    }


def _offsets(angles: Tensor, centre: Tensor) -> Tensor:
    return (angles - centre + math.pi).remainder(2 * math.pi) - math.pi


def _wrapped_at(variables: Variables, centres: dict[int, float], indices: Tensor) -> Tensor:
    values = floating(variables.at(indices)).clone()
    centre = values.new_tensor(list(centres.values()))
    values[:, list(centres)] = centre + _offsets(values[:, list(centres)], centre)
    return values


def _values_with_jacobian(values: Tensor, fractions: Tensor) -> Tensor:
    """An angle is its centre + π tanh(u), and `fractions` are tanh(u)."""
    return values + (1 - fractions.square()).log().sum(1).to(values)


def _scores_with_jacobian(scores: Tensor, columns: list[int], fractions: Tensor) -> Tensor:
    scores = floating(scores).clone()
    fractions = fractions.to(scores)
    scores[:, columns] = scores[:, columns] * math.pi * (1 - fractions.square()) - 2 * fractions
    return scores


def _density(
    density: DensityFunction, columns: list[int], centre: Tensor, points: Tensor, near: Tensor
) -> tuple[Tensor, Tensor]:
    fractions = points[:, columns].tanh()
    angles = points.clone()
    angles[:, columns] = centre.to(points) + math.pi * fractions
    values, scores = density(angles, near)
    return _values_with_jacobian(values, fractions), _scores_with_jacobian(scores, columns, fractions)
