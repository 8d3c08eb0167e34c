"""Moving the origin of feature space to one of the points."""

from typing import TypeVar

from numpy import ndarray
from torch import Tensor

Array = TypeVar("Array", ndarray, Tensor)


def anchor_at(gram: Array, linear: Array, total: int, anchor: int) -> tuple[Array, Array, float]:
    """Rewrite ½vᵀKv + cᵀv, for 1ᵀv = `total`, with the point `anchor` as the origin of feature space.

    Returns the new K, the new c, and the constant to add to the new value to get the old one. If K was conditionally
    positive definite, as the energy kernel's is, then the new K is positive semidefinite.
    """
    column = gram[anchor]
    corner = gram[anchor, anchor]
    anchored_gram = gram - column - column[:, None] + corner
    anchored_linear = linear + total * column
    constant = -(total**2) * float(corner) / 2
    return anchored_gram, anchored_linear, constant
