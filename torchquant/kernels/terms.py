"""A description of a built-in kernel as plain data, from which the engine builds its fused loops."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum

from torch import Tensor


class Form(IntEnum):
    GAUSSIAN = 0
    MULTIQUADRIC = 1
    MATERN = 2
    NEGATIVE_DISTANCE = 3
    NEGATIVE_MANHATTAN = 4
    DOT = 5


@dataclass(frozen=True, eq=False)
class Term:
    """One summand of a kernel: `scale × form(features(x), features(y))`, or the Stein kernel of that."""

    form: Form
    parameter: float = 0.0
    lengthscale: Tensor | None = None
    scale: float = 1.0
    stein: bool = False
    features: Callable[[Tensor], Tensor] | None = None
