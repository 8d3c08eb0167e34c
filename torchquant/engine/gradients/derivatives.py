"""The derivatives of the radial profiles, compiled, with the third that the gradient of a Stein kernel needs."""

from typing import Any

import numpy as np

from torchquant._native.compilation import inlined
from torchquant._native.elementary import sqrt
from torchquant._native.lanes import lesser
from torchquant.kernels import profiles
from torchquant.kernels.profiles import TINY
from torchquant.kernels.terms import Form

_gaussian = inlined(profiles.gaussian)
_multiquadric = inlined(profiles.multiquadric)
_matern = inlined(profiles.matern)


@inlined
def value_and_slope(form: int, parameter: float, t: Any, least_distance: float) -> tuple[Any, Any]:
    """φ(t) and φ′(t). `least_distance` stands for `TINY` in the energy kernel, whose points may be of any size."""
    if form == Form.NEGATIVE_DISTANCE:
        value = -1.0 * sqrt(t)
        return value, 0.5 / lesser(value, -least_distance)
    value, slope, _, _ = up_to_third(form, parameter, t)
    return value, slope


def third_derivative(form: int, parameter: float, t: Any, curvature: Any) -> Any:
    """φ‴(t), from φ″(t). What is not known is NaN, so that it is never taken for something else."""
    if form == Form.GAUSSIAN:
        return -0.5 * curvature
    if form == Form.MULTIQUADRIC:
        return (parameter - 2.0) * curvature / (1.0 + t)
    if form == Form.MATERN and parameter > 1:  # the other is too rough for a Stein kernel
        inverse = 1.0 / (sqrt(2.0 * parameter * t) + TINY)
        if parameter == 2.5:
            return -2.5 * curvature * inverse
        return -1.5 * curvature * (1.0 + inverse) * inverse
    return t * np.nan


_third_derivative = inlined(third_derivative)


@inlined
def up_to_third(form: int, parameter: float, t: Any) -> tuple[Any, Any, Any, Any]:
    """φ(t), φ′(t), φ″(t) and φ‴(t)."""
    if form == Form.GAUSSIAN:
        value, slope, curvature = _gaussian(t, parameter)
    elif form == Form.MULTIQUADRIC:
        value, slope, curvature = _multiquadric(t, parameter)
    elif form == Form.MATERN:
        value, slope, curvature = _matern(t, parameter)
    else:
        value = slope = curvature = t * np.nan
    return value, slope, curvature, _third_derivative(form, parameter, t, curvature)
