"""Radial profiles: each maps t = ‖(x − y) / ℓ‖² to φ(t), φ′(t) and φ″(t).

These are the only definitions. Torch runs them as they stand, and the fused loops compile them.
"""

from collections.abc import Callable
from typing import Any

from torchquant._native.elementary import exp, inverse_sqrt, power, sqrt

Derivatives = tuple[Any, Any, Any]
Profile = Callable[[Any, float], Derivatives]

TINY = 1e-18  # keeps 1/r finite at r = 0, where it is multiplied by zero; its square is still a float32


def gaussian(t: Any, _: float) -> Derivatives:
    value = exp(-0.5 * t)
    return value, -0.5 * value, 0.25 * value


def multiquadric(t: Any, exponent: float) -> Derivatives:
    if exponent == -0.5:  # the usual choice needs no general power
        value = inverse_sqrt(1.0 + t)
        inverse = value * value
    else:
        value = power(1.0 + t, exponent)
        inverse = 1.0 / (1.0 + t)
    slope = exponent * value * inverse
    return value, slope, (exponent - 1.0) * slope * inverse


def matern(t: Any, nu: float) -> Derivatives:
    r = sqrt(2.0 * nu * t)
    decay = exp(-1.0 * r)
    if nu == 2.5:
        return (1.0 + r + r * r * (1 / 3)) * decay, (-5 / 6) * (1.0 + r) * decay, (25 / 12) * decay
    inverse = 1.0 / (r + TINY)
    if nu == 1.5:
        return (1.0 + r) * decay, -1.5 * decay, 2.25 * decay * inverse
    return decay, -0.5 * decay * inverse, 0.25 * decay * (1.0 + inverse) * inverse * inverse


def negative_distance(t: Any, _: float) -> Derivatives:
    r = sqrt(t)
    inverse = 1.0 / (r + TINY)
    return -1.0 * r, -0.5 * inverse, 0.25 * inverse * inverse * inverse


def stein(derivatives: Derivatives, trace: Any, squared_gap: Any, gap_dot_scores: Any, score_product: Any) -> Any:
    """The Stein kernel of a radial kernel with t = δᵀAδ, where δ = x − y, A is the metric and s is the score.

    `trace` is tr A, `squared_gap` is ‖Aδ‖², `gap_dot_scores` is (Aδ)ᵀ(s(x) − s(y)) and `score_product` is s(x)ᵀs(y).
    """
    value, slope, curvature = derivatives
    return value * score_product - 2.0 * slope * (trace + gap_dot_scores) - 4.0 * curvature * squared_gap
