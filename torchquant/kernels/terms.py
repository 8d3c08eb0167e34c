"""A description of a built-in kernel as plain data, from which the engine builds its fused loops."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Self

from torch import Tensor

from torchquant.kernels import profiles


class Form(IntEnum):
    """The formulae that the fused loops know. Each row is a code, a radial profile, and whether that is smooth.

    The loops' choice of profile is built from this table. A form with no profile needs its own branch there.
    """

    GAUSSIAN = 0, profiles.gaussian, True
    MULTIQUADRIC = 1, profiles.multiquadric, True
    MATERN = 2, profiles.matern, True
    NEGATIVE_DISTANCE = 3, profiles.negative_distance, False
    NEGATIVE_MANHATTAN = 4, None, False
    DOT = 5, None, False

    profile: profiles.Profile
    supports_stein: bool

    def __new__(cls, code: int, profile: profiles.Profile, supports_stein: bool) -> Self:
        if code != len(cls.__members__):  # a repeated code would silently become another name for that form
            raise ValueError(f"the next Form must have code {len(cls.__members__)}, not {code}")
        form = int.__new__(cls, code)
        form._value_ = code
        form.profile = profile
        form.supports_stein = supports_stein
        return form


@dataclass(frozen=True, eq=False)
class Term:
    """One summand of a kernel: `scale × form(features(x), features(y))`, or the Stein kernel of that."""

    form: Form
    parameter: float = 0.0
    lengthscale: Tensor | None = None
    scale: float = 1.0
    stein: bool = False
    features: Callable[[Tensor], Tensor] | None = None
